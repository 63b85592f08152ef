"""Cholesky factorisation of one dense matrix. NaN in a solution means: not positive definite."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

# Up to here plain loops beat a LAPACK call, and let a batch run in lanes.
_LOOP_LIMIT = 64


def factor(matrix: Array) -> Array:
    """U with UᵀU = `matrix`, of which only the upper triangle counts."""
    n = len(matrix)
    if n > _LOOP_LIMIT:
        # LAPACK is column-major, so the transposes spare copies.
        return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T
    index = jnp.arange(n)

    def add_row(j: Array, upper: Array) -> Array:
        row = matrix[j] - upper[:, j] @ upper
        return lax.dynamic_update_index_in_dim(
            upper, jnp.where(index >= j, row, 0) / jnp.sqrt(row[j]), j, 0
        )

    return lax.fori_loop(0, n, add_row, jnp.zeros_like(matrix))


def solve(factored: Array, rhs: Array) -> Array:
    """Solve for one right-hand side."""
    n = len(rhs)
    if n > _LOOP_LIMIT:
        return cho_solve((factored.T, True), rhs)
    index = jnp.arange(n)

    def eliminate(j: Array, v: Array, column: Array) -> Array:
        value = v[j] / column[j]
        return jnp.where(index == j, value, v - value * column)

    rhs = lax.fori_loop(0, n, lambda j, v: eliminate(j, v, factored[j]), rhs)
    return lax.fori_loop(0, n, lambda k, v: eliminate(n - 1 - k, v, factored[:, n - 1 - k]), rhs)
