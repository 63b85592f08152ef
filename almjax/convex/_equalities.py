"""The equalities A x = b, factored so that the methods can move within them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.norms import finite
from .._core.rounded_data import EXPLAINED, unit_of_rounding
from ._cones import Product

# Each width is compiled apart, which only pays if it saves much of a costly factorisation.
_LEAST_NARROWED, _NARROW = 64, 0.8


class Equalities(NamedTuple):
    """By a singular value decomposition, so that redundant rows do no harm."""

    matrix: Array
    offset: Array  # b
    inverse: Array  # A right inverse on the range of A.
    basis: Array  # Orthonormal columns that span the null space, and then columns of zeros.
    widths: tuple[int, ...]  # Likely dimensions of the null space, rising to that of x.
    narrowest: Array  # The first of them that is enough. The columns beyond it cost no work.

    def residual(self, x: Array) -> Array:
        return self.matrix @ x - self.offset

    def project(self, x: Array) -> Array:
        return x - self.inverse @ self.residual(x) if self.offset.size else x

    def reduce(self, rows: Array) -> Array:
        """Slopes with respect to x, as slopes along the basis."""
        return rows @ self.basis if self.offset.size else rows

    def expand(self, step: Array) -> Array:
        """A step along the basis, as a step in x."""
        return self.basis @ step if self.offset.size else step

    def conflict(self, x: Array) -> Array:
        """At a projected x, the part of b outside the range of A: a proof that no x will do."""
        return -self.residual(x) / _row_norms(self.matrix) ** 2


def factor_equalities(
    matrix: Array, offset: Array, symmetries: int, change: Array | None
) -> Equalities:
    """The last `symmetries` rows come from `symmetry_rows`, and are often all zero.

    `change` is that in the matrix if its data are rounded further. A singular value that the first
    rounding explains counts as zero.
    """
    p, n = matrix.shape
    if not p:
        return Equalities(
            matrix, offset, matrix.T, jnp.eye(n, dtype=matrix.dtype), (n,), jnp.int32(0)
        )
    norms = _row_norms(matrix)
    u, sigma, vt = jnp.linalg.svd(finite(matrix / norms[:, None]), full_matrices=p < n)
    kept = sigma > 10 * max(p, n) ** 0.5 * jnp.finfo(matrix.dtype).eps * sigma[0]
    if change is not None:
        kept &= sigma > EXPLAINED * jnp.linalg.norm(u.T @ finite(change / norms[:, None]), axis=1)
        kept = jnp.cumsum(~kept) == 0
    inverse = jnp.where(kept[:, None], vt[: len(sigma)] / sigma[:, None], 0).T @ (u.T / norms[None])
    basis = jnp.where(jnp.arange(n)[:, None] >= kept.sum(), vt, 0)[::-1].T
    likely = {n - p, n - p + symmetries} if n >= _LEAST_NARROWED else set()
    widths = (*sorted(width for width in likely if 0 < width <= _NARROW * n), n)
    narrowest = jnp.sum(np.array(widths, np.int32) < n - kept.sum(dtype=jnp.int32))
    return Equalities(matrix, offset, inverse, basis, widths, narrowest)


def _row_norms(matrix: Array) -> Array:
    norms = jnp.max(abs(matrix), axis=1)
    return jnp.where(norms > 0, norms, 1)


def symmetry_rows(
    cone: Product, slopes: Array, values: Array, error: Array | float
) -> tuple[Array, Array]:
    """The equalities that make g's matrices symmetric, given g's Jacobian and its value at 0."""
    i, j = cone.mirrored_pairs()
    affine = jnp.column_stack([slopes, -values])
    rows = affine[i] - affine[j]
    # A matrix that is symmetric but for rounding must not be constrained by that rounding.
    eps = unit_of_rounding(error, slopes.dtype)
    rounding = 100 * eps * jnp.max(abs(affine), axis=0, initial=0, keepdims=True)
    own = eps**0.25 * (abs(affine[i]) + abs(affine[j]))
    noise = (abs(rows) <= rounding) & ((abs(rows) <= own) | (affine[i] * affine[j] != 0))
    rows = jnp.where(noise, 0, rows)
    return rows[:, :-1], rows[:, -1]
