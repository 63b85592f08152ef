"""The flat problem, with its variables scaled and its equalities factored."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._common import finite, largest
from ._product import Product

Function = Callable[[Array], Array]

_EQUILIBRATION_SWEEPS = 8


class Equalities(NamedTuple):
    """A x = b, by a singular value decomposition, so that redundant rows do no harm."""

    matrix: Array
    offset: Array  # b
    inverse: Array  # A right inverse on the range of A.
    basis: Array  # Orthonormal columns that span the null space, and then columns of zeros.

    def residual(self, x: Array) -> Array:
        return self.matrix @ x - self.offset

    def project(self, x: Array) -> Array:
        return x - self.inverse @ self.residual(x)

    def violation(self, x: Array, unit: Array) -> Array:
        """The largest residual, relative to its row's terms and less what rounding explains."""
        terms = abs(self.matrix) @ jnp.maximum(abs(x), unit) + abs(self.offset)
        rounding = 10 * jnp.finfo(x.dtype).eps * abs(self.matrix).sum(axis=1) * largest(x)
        excess = jnp.maximum(abs(self.residual(x)) - rounding, 0)
        return largest(excess / jnp.where(terms > 0, terms, 1))


class Problem(NamedTuple):
    """Minimise f(x) subject to A x = b and g(x) in the cone."""

    f: Function
    g: Function
    cone: Product
    equalities: Equalities
    unit: Array  # A length in x below which errors are judged absolutely.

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


def column_scales(matrix: Array) -> Array:
    """Powers of two that even out the columns, with the rows kept at size 1."""

    def normalised(sizes: Array) -> Array:
        peaks = jnp.max(sizes, axis=1, keepdims=True, initial=0)
        return sizes / jnp.where(peaks > 0, peaks, 1)

    # A row with one entry, such as a bound, fits any scale and so says nothing about it.
    sizes = abs(matrix) * (jnp.sum(matrix != 0, axis=1, keepdims=True) > 1)

    def sweep(_: Array, scales: Array) -> Array:
        peaks = jnp.max(normalised(sizes * scales), axis=0, initial=0)
        return scales / jnp.sqrt(jnp.where(peaks > 0, peaks, 1))

    ones = jnp.ones(matrix.shape[1], matrix.dtype)
    scales = lax.fori_loop(0, _EQUILIBRATION_SWEEPS, sweep, ones)
    return jnp.ldexp(ones, jnp.round(jnp.log2(scales)).astype(jnp.int32))


def factor_equalities(matrix: Array, offset: Array) -> Equalities:
    p, n = matrix.shape
    if not p:
        return Equalities(matrix, offset, matrix.T, jnp.eye(n, dtype=matrix.dtype))
    norms = jnp.max(abs(matrix), axis=1)
    norms = jnp.where(norms > 0, norms, 1)
    u, sigma, vt = jnp.linalg.svd(finite(matrix / norms[:, None]), full_matrices=p < n)
    kept = sigma > 10 * max(p, n) ** 0.5 * jnp.finfo(matrix.dtype).eps * sigma[0]
    inverse = (vt[: len(sigma)].T * jnp.where(kept, 1 / sigma, 0)) @ u.T / norms
    basis = (vt.T * (jnp.arange(n) >= kept.sum()))[:, ::-1]
    return Equalities(matrix, offset, inverse, basis)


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
    scales = column_scales(linear)
    norms = jnp.max(abs(linear * scales), axis=1)
    reach = largest(finite(jnp.concatenate([offset, g(origin)]) / norms))
    unit = jnp.where((reach > 0) & ~curved.any(), jnp.minimum(reach, 1), 1)

    equalities = factor_equalities(matrix * scales, offset)
    scaled = lambda function: lambda x: function(x * scales)
    return Problem(scaled(f), scaled(g), cone, equalities, unit), scales
