"""The residuals and their Jacobian at one point, scaled so that no square overflows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.fusion import sharing_work
from .._core.norms import ROUNDING, norm, reciprocal, sum_each
from .._engine.optimality import stationarity
from .._engine.scaling import resolution, variable_scales
from .._linear.dense import DenseBackend
from .._linear.gauss_newton import GaussNewton
from .._problem import Problem

_CANCELLING = 1e3  # Terms that cancel to this many times the data's error are worth a test.


def residuals(problem: Problem, x: Array) -> Array:
    assert isinstance(problem.backend, GaussNewton)
    return problem.backend.stacked(x)[1]


def jacobian_columns(problem: Problem, x: Array) -> Array:
    """Return Jᵀ, which has a row for each variable."""
    as_rows = lambda x: (x, residuals(problem, x))
    return sharing_work(lambda: DenseBackend().jacobian(as_rows, x).entries).T


def parameter_scales(problem: Problem, x: Array, slopes: Array, size: Array) -> Array:
    """Return the engine's scales, for columns of J and residuals of these sizes."""
    one = problem.user_units
    rows = norm(jnp.maximum(slopes * jnp.minimum(abs(x), one.x), size))
    return variable_scales(problem, x, slopes / jnp.maximum(rows, one.objective**0.5))


class LinearModel(NamedTuple):
    """r(x + d) ≈ size · b + Σ dⱼ · slopesⱼ · columnsⱼ. No entry of b or of a column exceeds 1."""

    problem: Problem
    x: Array
    size: Array
    b: Array
    slopes: Array
    columns: Array
    terms: Array
    """The sizes of the terms that cancel in b."""
    square: Array
    """|b|²."""
    rounding: Array
    """That of |b|²."""
    terms_square: Array
    scale: Array
    """The engine's scale for each variable, with the residuals as rows of one size."""
    finite: Array

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "LinearModel":
        r = residuals(problem, x)
        columns = jacobian_columns(problem, x)
        slopes, size = problem.movable(jnp.max(abs(columns), axis=1, initial=0)), norm(r)
        finite = jnp.isfinite(size + slopes.sum())
        # Residuals far below their terms, or of zero, would make the squares of `terms` overflow.
        size = jnp.maximum(size, problem.eps**2 * norm(abs(x) * slopes))
        size = jnp.where(size > 0, size, float(jnp.finfo(x.dtype).tiny) ** 0.5)
        b, columns = r * (1 / size), columns * reciprocal(slopes)[:, None]
        terms = abs(b) + (abs(x) * slopes / size) @ abs(columns)
        rounded = ROUNDING * problem.eps * abs(b) * terms
        square, rounding, bulk = sum_each(b * b, rounded, terms * terms)
        scale = parameter_scales(problem, x, slopes, size)
        sums = square, rounding, bulk
        return cls(problem, x, size, b, slopes, columns, terms, *sums, scale, finite)

    @property
    def cost(self) -> Array:
        return self.square * self.size * self.size / 2

    @property
    def gradient(self) -> Array:
        return (self.columns @ self.b) * self.slopes * self.size

    @property
    def is_exact(self) -> Array:
        """Whether the residuals are zero but for their rounding."""
        return self.square <= (ROUNDING * self.problem.eps) ** 2 * self.terms_square

    @property
    def noticed(self) -> Array:
        """The move of each variable that changes the residuals by their own size."""
        return self.size * reciprocal(self.slopes)

    @property
    def lengths(self) -> Array:
        """The length beside which each variable is wanted: its size, or a noticed move."""
        return jnp.maximum(self.noticed, jnp.minimum(abs(self.x), self.scale))

    def scaled_columns(self, scale: Array) -> Array:
        """Return the derivatives of b in the variables x / scale, with a row for each."""
        return self.columns * (self.slopes * scale / self.size)[:, None]

    def follows_rounding(self, step: Array, wanted: Array) -> Array:
        """Whether a step runs along columns that were dependent before their data were rounded.

        Its terms then nearly cancel, and rounding the data further swamps what is left.
        """
        rounded, moves = self.problem.rounded, step * self.slopes / self.size
        assert rounded is not None
        effect = moves @ self.columns

        def is_swamped() -> Array:
            coarse = jax.jvp(lambda x: residuals(rounded.coarse(), x), (self.x,), (step,))[1]
            return norm(coarse / self.size - effect) > norm(effect)

        suspect = wanted & (norm(effect) < _CANCELLING * rounded.error * abs(moves).sum())
        return lax.cond(suspect, is_swamped, lambda: suspect)

    def stationarity(self, length: Array, error: Array) -> tuple[Array, Array]:
        """Return each entry of the gradient beside its terms, and those terms.

        Each variable is wanted beside its `length`. `error` is the relative one in J's data.
        """
        terms = abs(self.columns) @ self.terms * self.slopes * self.size
        noise = ROUNDING * self.problem.eps * terms
        if self.problem.rounded is not None:
            noise += error * abs(self.b).sum() * self.slopes * self.size
        # The terms count only as far as `length` reaches, so that an offset in x is only rounding.
        change = jnp.maximum(norm(self.slopes * length), self.size)
        terms = resolution(terms, change * self.slopes)
        return stationarity(self.problem, self.x, self.gradient, noise, length, terms), terms
