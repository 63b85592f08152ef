"""The problem as the methods see it: in scaled variables, with its equalities factored."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.checks import tolerance
from .._core.norms import ROUNDING, all_finite, finite, largest, largest_each, probe
from .._core.rounded_data import DATA_ERROR, unit_of_rounding
from .._sparsity.degree import has_degree
from ._cones import Product
from ._equalities import Equalities, factor_equalities, symmetry_rows
from ._model import Function, Model
from ._structure import is_curved, jacobian
from ._units import variable_units

LEAST_FLOOR = 1e-4  # A unit read from the data may be too large by the reciprocal of this.


class Expansion(NamedTuple):
    """The functions and their derivatives at one point."""

    value: Array
    gradient: Array
    rows: Array  # g(x)
    jacobian: Array
    reduced: Array  # The Jacobian along the equalities' basis.
    hessian: Array | None  # Of the Lagrangian. None for a linear program over the cone.

    def is_finite(self) -> Array:
        return all_finite(self.value, self.gradient, self.rows, self.jacobian, self.hessian)


class Problem(NamedTuple):
    """Minimise f(x) subject to A x = b and g(x) in the cone. The user's x is x * units."""

    f: Function
    g: Function
    cone: Product
    equalities: Equalities
    units: Array
    curved: Array | None  # Which rows of g are not affine, if any can be.
    origin: Expansion | None
    """If f is at most quadratic and g affine, their expansion at 0, which holds everywhere."""
    error: Array | float
    """As in `Model`."""
    curvature_eps: Array
    """The unit of rounding in f's Hessian: float32's, if that rounding may hide its rank."""

    @property
    def floors(self) -> Array:
        """Below these, x is judged absolutely: the lesser of the user's unit and ours."""
        return jnp.clip(1 / self.units, LEAST_FLOOR, 1)

    def expand(self, x: Array, multipliers: Array, last: Expansion | None = None) -> Expansion:
        """What cannot change is taken from `last`, so that a loop need not copy it."""
        value, gradient = jax.value_and_grad(self.f)(x)
        if self.origin is not None:
            return (last or self.origin)._replace(value=value, gradient=gradient, rows=self.g(x))
        hessian = jax.hessian(lambda x: self.f(x) - multipliers @ self.g(x))(x)
        slopes = jacobian(self.g, x)
        return Expansion(
            value, gradient, self.g(x), slopes, self.equalities.reduce(slopes), hessian
        )

    def drift(self, x: Array) -> Array:
        """The largest error in A x = b, relative to its row's terms and beyond rounding."""
        sizes, units = abs(self.equalities.matrix), self.units
        terms = sizes @ jnp.maximum(abs(x), self.floors) + abs(self.equalities.offset)
        ours, theirs = largest_each(x, x * units)
        reach = sizes @ jnp.maximum(abs(x), jnp.minimum(rounding_scale(ours), theirs / units))
        noise = ROUNDING * jnp.finfo(x.dtype).eps * reach + self.error * terms
        excess = abs(self.equalities.residual(x)) - noise
        return largest(jnp.maximum(excess, 0) / jnp.where(terms > 0, terms, 1))

    def without_drift(self, x: Array) -> Array:
        """Undo the error that long steps leave. Any less stays, lest a small x lose its digits."""
        return jnp.where(self.drift(x) > 0, self.equalities.project(x), x)

    def unless(self, ignored: Array) -> "Problem":
        """The problem with f = 0 if `ignored`, even where f and its derivatives are NaN."""
        keep: Callable[[Any], Any] = lambda v: None if v is None else jnp.where(ignored, 0, v)
        f = lambda x: keep(self.f(jnp.where(ignored, lax.stop_gradient(x), x)))
        at = self.origin
        origin = at and at._replace(gradient=keep(at.gradient), hessian=keep(at.hessian))
        return self._replace(f=f, origin=origin)

    def inward(self, rows: Array, slopes: Array, length: Array) -> Array:
        """An interior point as large as g's change over this length; for a constant row, as g."""
        changes = finite(jnp.max(abs(slopes), axis=1)) * length
        return self.cone.inward(jnp.where(changes > 0, changes, abs(rows)))


def rounding_scale(span: Array) -> Array:
    """The size whose rounding any variable can pick up from the largest, if that is tolerable."""
    return jnp.minimum(span, tolerance(None, span.dtype) / jnp.finfo(span.dtype).eps)


def prepare(model: Model, x: Array) -> Problem:
    """Scale and factor the model. Only curved rows of g need x, where they must be finite."""
    f, c, g, cone, *_ = model
    zero = jnp.zeros_like(x)
    slopes, constants, curved = jacobian(g, x), g(zero), is_curved(g, x)
    mirror, mirror_offset = symmetry_rows(cone, slopes, constants, model.error)
    matrix = jnp.concatenate([jacobian(c, zero), mirror])
    offset = jnp.concatenate([-c(zero), mirror_offset])

    # A curved function's slope at one point is no guide to the scale of the variables.
    affine = jnp.where(curved[:, None], 0, jnp.column_stack([slopes, constants]))
    rows = [jnp.column_stack([matrix, offset]), jax.vmap(cone.pooled, 1, 1)(abs(affine))]
    # A row that says 0 ≥ 0, such as padding, would leave no interior. It is given room.
    room = jnp.where(rows[1].any(axis=1) | curved, 0, cone.identity(x.dtype))
    binding = [offset != 0, constants < 0]
    gradient = hessian = None
    if has_degree(f, x, 2):
        gradient = jax.grad(f)(zero)
        hessian = None if has_degree(f, x, 1) else jax.hessian(f)(zero)
        rows.append(_objective_rows(gradient, hessian))
        binding.append(jnp.zeros(len(rows[-1]), bool))
    table = jnp.concatenate(rows)
    units = variable_units(table[:, :-1], table[:, -1], jnp.concatenate(binding))

    change, eps = None, jnp.asarray(jnp.finfo(x.dtype).eps)
    if model.coarse is not None:
        coarse = model.coarse()
        change = (jnp.concatenate([jacobian(coarse.c, zero), mirror]) - matrix) * units[None]
        eps = unit_of_rounding(model.error * _is_singular_to_rounding(f, coarse.f, x), x.dtype)
    equalities = factor_equalities(matrix * units[None], offset, len(mirror), change)
    origin, is_affine = None, has_degree(g, x, 1)
    if gradient is not None and is_affine:
        hessian = None if hessian is None else units[:, None] * hessian * units[None]
        slopes *= units[None]
        reduced = equalities.reduce(slopes)
        origin = Expansion(f(zero), gradient * units, constants + room, slopes, reduced, hessian)
    scaled = lambda function: lambda x: function(x * units)
    return Problem(
        scaled(f),
        scaled(lambda x: g(x) + room),
        cone,
        equalities,
        units,
        None if is_affine else curved,
        origin,
        model.error,
        eps,
    )


def _is_singular_to_rounding(f: Function, coarse: Function, x: Array) -> Array:
    """Whether f's Hessian at x reads rounded data, and is not definite by more than their error."""
    if has_degree(f, x, 1):
        return jnp.bool_(False)
    hessian, way = jax.hessian(f)(x), probe(x)
    change = jax.jvp(jax.grad(coarse), (x,), (way,))[1] - hessian @ way
    sizes = abs(hessian) @ abs(way)
    margin = jnp.where(sizes > 0, DATA_ERROR * x.size * jnp.diag(hessian), -1)
    is_definite = jnp.isfinite(lax.linalg.cholesky(hessian - jnp.diag(margin))[-1, -1])
    return (abs(change) > DATA_ERROR * sizes).any() & ~is_definite


def _objective_rows(gradient: Array, hessian: Array | None) -> Array:
    """A quadratic's terms as rows with constants: its slopes, and the root of its curvature."""
    slopes = jnp.append(gradient, 0)[None]
    if hessian is None:
        return slopes
    roots = jnp.sqrt(abs(jnp.diag(hessian)))
    return jnp.concatenate([slopes, jnp.append(roots, largest(finite(gradient / roots)))[None]])
