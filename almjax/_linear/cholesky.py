"""Cholesky factorisation of one dense matrix. NaN in a solution means: not positive definite."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

# Up to here plain loops beat a LAPACK call, and let a solve compile into one kernel.
_LOOP_LIMIT = 64


def factor(matrix: Array) -> Array:
    """Factor a symmetric matrix, in a form that only `solve` reads."""
    n = len(matrix)
    if n > _LOOP_LIMIT:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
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
        return cho_solve((factored, True), rhs)
    index = jnp.arange(n)

    def eliminate(j: Array, v: Array, column: Array) -> Array:
        value = v[j] / column[j]
        return jnp.where(index == j, value, v - value * column)

    rhs = lax.fori_loop(0, n, lambda j, v: eliminate(j, v, factored[j]), rhs)
    return lax.fori_loop(0, n, lambda k, v: eliminate(n - 1 - k, v, factored[:, n - 1 - k]), rhs)
