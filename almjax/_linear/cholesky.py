"""Cholesky factorisation of one dense matrix. NaN in a solution means: not positive definite."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

# Up to here plain loops beat a LAPACK call, and let a batch run in lanes.
_LOOP_LIMIT = 64


def factor(matrix: Array) -> Array:
    """U with UᵀU = `matrix`, of which only the upper triangle counts, in a form for `solve`."""
    n = len(matrix)
    if n > _LOOP_LIMIT:
        # LAPACK is column-major, so the transposes spare copies.
        return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T
    index = np.arange(n, dtype=np.int32)

    def add_row(j: Array, upper: Array) -> Array:
        """The diagonal is stored inverted, so that `solve` need not divide."""
        row = matrix[j] - upper[:, j] @ upper
        root = jnp.sqrt(jnp.where(row[j] > 0, row[j], jnp.nan))
        row = jnp.where(j < index, row, j == index) / root
        return lax.dynamic_update_index_in_dim(upper, row, j, 0)

    return lax.fori_loop(0, n, add_row, jnp.zeros_like(matrix))


def solve(factored: Array, rhs: Array) -> Array:
    """Solve for one right-hand side."""
    n = len(rhs)
    if n > _LOOP_LIMIT:
        return cho_solve((factored.T, True), rhs)
    index = np.arange(n, dtype=np.int32)

    def eliminate(k: Array, v: Array) -> Array:
        """Forward substitution for k < n, and then backward."""
        j = jnp.minimum(k, 2 * n - 1 - k)
        column = jnp.where(k < n, factored[j], factored[:, j])
        value = v[j] * factored[j, j]
        return jnp.where(j == index, value, v - value * column)

    return lax.fori_loop(0, 2 * n, eliminate, rhs)
