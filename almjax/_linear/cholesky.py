"""Cholesky factorisation of one dense matrix. NaN in a solution means: not positive definite."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from .._core.platforms import with_accelerator_version
from .products import times, transpose_times

# Up to here plain loops beat a LAPACK call, and let a batch run in lanes.
_LOOP_LIMIT = 64


def factor(matrix: Array) -> Array:
    """Factor `matrix` = UᵀU, of which only the upper triangle counts, in a form for `solve`.

    For a small one that is U⁻ᵀ, so that a solve is two products and no loop.
    """
    n = len(matrix)
    if n > _LOOP_LIMIT:
        # LAPACK is column-major, so the transposes spare copies.
        return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T
    versions = (lambda a: [_by_rows(a)]), (lambda a: [by_rank_one_updates(a)])
    return with_accelerator_version(*versions)(matrix)[0]


def by_rank_one_updates(matrix: Array) -> Array:
    """Return U⁻ᵀ by elimination. Each column takes one kernel, which suits an accelerator."""
    index = np.arange(len(matrix), dtype=np.int32)

    def eliminate(both: Array, j: Array) -> tuple[Array, None]:
        """From column j on, `both` holds what is left of the matrix, and before it U⁻ᵀ."""
        given = lax.dynamic_index_in_dim(both, j, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(given, j, keepdims=False, allow_negative_indices=False)
        scale = lax.rsqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        row = jnp.where(index == j, 1, given) * scale
        below = jnp.where(index == j, 0, both) - (given * scale)[:, None] * row
        done = jnp.where(index[:, None] == j, jnp.where(index <= j, row, 0), both)
        return jnp.where(index[:, None] > j, below, done), None

    return lax.scan(eliminate, matrix, jnp.asarray(index))[0]


def _by_rows(matrix: Array) -> Array:
    """Return U⁻ᵀ one row at a time. That writes each entry once, which suits a CPU."""
    n = len(matrix)
    index, zeros = np.arange(n, dtype=np.int32), jnp.zeros_like(matrix)

    def add_row(j: Array, both: Array) -> Array:
        """`both` holds U above its diagonal from column j on, and U⁻ᵀ on and below it."""
        place = {"index": j, "allow_negative_indices": False}
        at = lambda v, axis=0: lax.dynamic_index_in_dim(v, axis=axis, keepdims=False, **place)
        row, given = transpose_times(both, at(both, 1)), at(matrix)
        pivot = at(given - row)
        root = jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        row = jnp.where(j < index, given - row, jnp.where(j == index, 1, -row)) / root
        # With its used columns of U cleared, the product needs no mask.
        both = lax.dynamic_update_index_in_dim(both, zeros[0], axis=1, **place)
        return lax.dynamic_update_index_in_dim(both, row, axis=0, **place)

    return lax.fori_loop(0, n, add_row, zeros)


def solve(factored: Array, rhs: Array) -> Array:
    """Solve for one right-hand side."""
    if len(rhs) > _LOOP_LIMIT:
        return cho_solve((factored.T, True), rhs)
    return transpose_times(factored, times(factored, rhs))
