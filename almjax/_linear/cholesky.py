"""Cholesky factorisation of one dense matrix. NaN in a solution means: not positive definite."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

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
    index = np.arange(n, dtype=np.int32)
    above = index[:, None] < index

    def add_row(j: Array, both: Array) -> Array:
        """`both` holds U above its diagonal, and U⁻ᵀ in the rest."""
        at = lambda v, axis=0: lax.dynamic_index_in_dim(v, j, axis, allow_negative_indices=False)
        row = (at(both, 1) * jnp.where(above & (index < j), 0, both)).sum(0)
        given = at(matrix)[0]
        pivot = at(given - row)
        root = jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        row = jnp.where(j < index, given - row, jnp.where(j == index, 1, -row)) / root
        return lax.dynamic_update_index_in_dim(both, row, j, 0, allow_negative_indices=False)

    return jnp.where(above, 0, lax.fori_loop(0, n, add_row, jnp.zeros_like(matrix)))


def solve(factored: Array, rhs: Array) -> Array:
    """Solve for one right-hand side."""
    if len(rhs) > _LOOP_LIMIT:
        return cho_solve((factored.T, True), rhs)
    return ((factored * rhs).sum(1)[:, None] * factored).sum(0)
