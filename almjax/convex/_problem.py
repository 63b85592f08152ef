"""The flat problem, with its variables scaled and its equalities factored."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.norms import finite, largest
from ._product import Product

Function = Callable[[Array], Array]

_EQUILIBRATION_SWEEPS = 8
_DUST = 1e-15


class Equalities(NamedTuple):
    """A x = b, by a singular value decomposition, so that redundant rows do no harm."""

    matrix: Array
    offset: Array  # b
    inverse: Array  # A right inverse on the range of A.
    basis: Array  # Orthonormal columns that span the null space, and then columns of zeros.
    scales: Array  # The user's variables are x * scales.

    def residual(self, x: Array) -> Array:
        return self.matrix @ x - self.offset

    def project(self, x: Array) -> Array:
        return x - self.inverse @ self.residual(x)

    def magnitudes(self, x: Array, unit: Array) -> Array:
        """|x| with a floor that is at most 1 in the user's units, so scaling loosens no test."""
        return jnp.maximum(abs(x), jnp.minimum(unit, 1 / self.scales))

    def violation(self, x: Array, unit: Array) -> Array:
        """The largest residual, relative to its row's terms and less what rounding explains."""
        sizes = abs(self.matrix)
        terms = sizes @ self.magnitudes(x, unit) + abs(self.offset)
        in_scaled = sizes.sum(axis=1) * largest(x)
        in_original = (sizes / self.scales).sum(axis=1) * largest(x * self.scales)
        rounding = 10 * jnp.finfo(x.dtype).eps * jnp.minimum(in_scaled, in_original)
        excess = jnp.maximum(abs(self.residual(x)) - rounding, 0)
        return largest(excess / jnp.where(terms > 0, terms, 1))


class Problem(NamedTuple):
    """Minimise f(x) subject to A x = b and g(x) in the cone."""

    f: Function
    g: Function
    cone: Product
    equalities: Equalities
    unit: Array  # A length in x below which errors are judged absolutely.

    def is_feasible(self, x: Array, tol: Array) -> Array:
        """Whether every constraint holds to `tol`, relative to the size of its own terms."""
        slack, magnitudes = self.g(x), self.equalities.magnitudes(x, self.unit)
        terms = abs(jacobian(self.g, x)) @ magnitudes + abs(slack)
        inside = self.cone.contains(slack + tol * self.cone.inward(terms))
        return inside & (self.equalities.violation(x, self.unit) <= tol)

    def row_sizes(self, x: Array) -> Array:
        """How much each row of g changes over a unit step; for a constant row, its value."""
        slopes = finite(jnp.max(abs(jacobian(self.g, x)), axis=1))
        return jnp.where(slopes > 0, slopes, abs(self.g(x)) / jnp.maximum(self.unit, largest(x)))

    def inward(self, x: Array) -> Array:
        """The direction along which the cone is relaxed, in units of a step in x."""
        return self.cone.inward(self.row_sizes(x))


def jacobian(function: Function, x: Array) -> Array:
    rows = jax.eval_shape(function, x).size
    if not rows:
        return jnp.zeros((0, x.size), x.dtype)
    return (jax.jacrev if rows < x.size else jax.jacfwd)(function)(x)


def is_curved(function: Function, x: Array) -> Array:
    """Which rows have a second derivative at x, along a direction with no special structure."""
    direction = jnp.asarray(np.random.default_rng(0).uniform(1, 2, x.size), x.dtype)
    slope = lambda x: jax.jvp(function, (x,), (direction,))[1]
    here, curvature = jax.jvp(slope, (x,), (direction,))
    change = abs(slope(x + direction) - here)
    return (curvature != 0) | ~(change <= jnp.finfo(x.dtype).eps ** 0.5 * abs(here))


def column_scales(matrix: Array, offset: Array) -> Array:
    """Powers of two that even out the columns, with the rows kept at size 1."""

    def normalised(sizes: Array) -> Array:
        peaks = jnp.max(sizes, axis=1, keepdims=True, initial=0)
        return sizes / jnp.where(peaks > 0, peaks, 1)

    # Rounding dust, such as cos(π/2), is no sign of a large variable.
    sizes = jnp.where(normalised(abs(matrix)) > _DUST, abs(matrix), 0)
    # A bound fits any scale, but one that is not zero shows how large its variable is meant to be.
    is_bound = jnp.sum(sizes > 0, axis=1, keepdims=True) == 1
    bounds = jnp.max(finite(is_bound * abs(offset)[:, None] / sizes), axis=0, initial=0)
    limits = jnp.where(bounds > 0, jnp.maximum(bounds, 1), jnp.inf)
    sizes = jnp.where(is_bound, 0, sizes)

    def sweep(_: Array, scales: Array) -> Array:
        peaks = jnp.max(normalised(sizes * scales), axis=0, initial=0)
        return jnp.minimum(scales / jnp.sqrt(jnp.where(peaks > 0, peaks, 1)), limits)

    ones = jnp.ones(matrix.shape[1], matrix.dtype)
    scales = lax.fori_loop(0, _EQUILIBRATION_SWEEPS, sweep, ones)
    return jnp.ldexp(ones, jnp.round(jnp.log2(scales)).astype(jnp.int32))


def factor_equalities(matrix: Array, offset: Array, scales: Array) -> Equalities:
    (p, n), matrix = matrix.shape, matrix * scales
    if not p:
        return Equalities(matrix, offset, matrix.T, jnp.eye(n, dtype=matrix.dtype), scales)
    norms = jnp.max(abs(matrix), axis=1)
    norms = jnp.where(norms > 0, norms, 1)
    u, sigma, vt = jnp.linalg.svd(finite(matrix / norms[:, None]), full_matrices=p < n)
    kept = sigma > 10 * max(p, n) ** 0.5 * jnp.finfo(matrix.dtype).eps * sigma[0]
    inverse = (vt[: len(sigma)].T * jnp.where(kept, 1 / sigma, 0)) @ u.T / norms
    basis = (vt.T * (jnp.arange(n) >= kept.sum()))[:, ::-1]
    return Equalities(matrix, offset, inverse, basis, scales)


def symmetry_rows(cone: Product, slopes: Array, values: Array) -> tuple[Array, Array]:
    """The equalities that make g's matrices symmetric, given g's Jacobian and its value at 0."""
    i, j = cone.mirrored_pairs()
    affine = jnp.column_stack([slopes, -values])
    rows = affine[i] - affine[j]
    # A matrix that is symmetric but for rounding must not be constrained by that rounding.
    rounding = 100 * jnp.finfo(slopes.dtype).eps * jnp.max(abs(affine), axis=0, initial=0)
    own = jnp.finfo(slopes.dtype).eps ** 0.25 * (abs(affine[i]) + abs(affine[j]))
    noise = (abs(rows) <= rounding) & ((abs(rows) <= own) | (affine[i] * affine[j] != 0))
    rows = jnp.where(noise, 0, rows)
    return rows[:, :-1], rows[:, -1]


def prepare(
    f: Function, c: Function, g: Function, cone: Product, x: Array
) -> tuple[Problem, Array]:
    """The problem in the variables x / scales, and those scales."""
    origin = jnp.zeros_like(x)
    slopes = jacobian(g, x)
    mirror, mirror_offset = symmetry_rows(cone, slopes, g(origin))
    matrix = jnp.concatenate([jacobian(c, origin), mirror])
    offset = jnp.concatenate([-c(origin), mirror_offset])

    # A curved row's slope at one point is no guide to the scale of the variables.
    curved = is_curved(g, x)
    linear = finite(jnp.concatenate([matrix, jnp.where(curved[:, None], 0, slopes)]))
    constants = jnp.concatenate([offset, g(origin)])
    scales = column_scales(linear, constants)
    norms = jnp.max(abs(linear * scales), axis=1)
    reach = largest(finite(constants / norms))
    unit = jnp.where((reach > 0) & ~curved.any(), jnp.minimum(reach, 1), 1)

    equalities = factor_equalities(matrix, offset, scales)
    scaled = lambda function: lambda x: function(x * scales)
    return Problem(scaled(f), scaled(g), cone, equalities, unit), scales
