"""Dense least squares by orthogonal factors, which do not square the condition number.

A matrix is given by its columns, as the rows of an array.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

_UNROLLED = 4  # Columns. So few are worth code of their own, which skips the finished ones.
_LOOP_LIMIT = 32  # Columns. Up to here plain loops beat LAPACK, and let a batch run in lanes.


class Square(NamedTuple):
    """A problem min |Rp + b| with as many rows as unknowns."""

    columns: Array
    target: Array


def compress(columns: Array, target: Array, error: Array | float = 0.0) -> Square:
    """A square problem with the same minimisers. Each column's largest entry should be near 1.

    A direction that only rounding tells from the others is dropped. That includes a relative
    `error` in the entries.
    """
    n, eps = len(columns), float(jnp.finfo(columns.dtype).eps)
    least = jnp.maximum(eps**0.8, error * columns.shape[1] ** 0.5)
    if n <= _LOOP_LIMIT:
        triangle = _gram_schmidt(jnp.vstack([columns, target]), n, least)[1]
        return Square(triangle.T[:n], triangle.T[n])
    triangle = _triangle(jnp.vstack([columns, target]))
    left, values, right = jnp.linalg.svd(triangle[:n, :n])
    kept = values > least * jnp.maximum(values[0], 1)
    return Square(right.T * (kept * values), kept * (triangle[:n, n] @ left))


def damped(problem: Square, root: Array) -> tuple[Array, Array]:
    """The p that minimises |Rp + b|² + λ|p|², and a W with WᵀW = (RᵀR + λI)⁻¹. `root` is √λ > 0."""
    n = len(problem.columns)
    identity = jnp.eye(n + 1, n, dtype=root.dtype)
    stacked = jnp.hstack([jnp.vstack(problem), root * identity])
    if n <= _LOOP_LIMIT:
        # The operations on the columns leave their record in the part that was √λ I.
        record = _gram_schmidt(stacked, n, 0.0)[0][:, n:] / root
        return record[n], record[:n]
    triangle = _triangle(stacked)
    inverse = solve_triangular(triangle[:n, :n], identity[:n])
    return -solve_triangular(triangle[:n, :n], triangle[:n, n]), inverse.T


def orthonormal(columns: Array, least: float) -> Array:
    """An orthonormal basis of the span, with zeros for columns within `least` of the others."""
    basis, triangle = _gram_schmidt(columns, len(columns), least)
    return jnp.where(jnp.diagonal(triangle)[:, None] > 0, basis, 0)


def inverse_factor(columns: Array, least: float) -> tuple[Array, Array]:
    """A matrix W, and which columns of A are further than `least` from the ones before them.

    The rows of W for those give WᵀW = (AᵀA)⁻¹. The other rows span the null space of A.
    """
    n, length = columns.shape
    stacked = jnp.hstack([columns, jnp.eye(n, dtype=columns.dtype)])
    record, triangle = _gram_schmidt(stacked, n, least, length)
    return record[:, length:], jnp.diagonal(triangle) > 0


def _triangle(columns: Array) -> Array:
    count, length = columns.shape
    return jnp.linalg.qr(jnp.pad(columns, ((0, 0), (0, max(count - length, 0)))).T, mode="r")


def _gram_schmidt(
    columns: Array, count: int, least: Any, length: int | None = None
) -> tuple[Array, Array]:
    """The modified process, on the first `count` columns: all columns afterwards, and R.

    Only the first `length` entries count in inner products. A dependent column is not normalised.
    """
    if 0 < count <= _UNROLLED:
        return _unrolled(columns, count, least, length)
    index = jnp.arange(len(columns))[:, None]

    def eliminate(columns: Array, j: Array) -> tuple[Array, Array]:
        pivot = lax.dynamic_index_in_dim(columns, j, keepdims=False, allow_negative_indices=False)
        products = (columns[:, :length] @ pivot[:length])[:, None]
        square = lax.dynamic_index_in_dim(products, j, allow_negative_indices=False)
        inverse = _inverse_length(square, least)
        row, unit = jnp.where(index >= j, products * inverse, 0), pivot * inverse
        return jnp.where((index == j) & (inverse > 0), unit, columns - row * unit), row[:, 0]

    return lax.scan(eliminate, columns, jnp.arange(count))


def _unrolled(columns: Array, count: int, least: Any, length: int | None) -> tuple[Array, Array]:
    done, rows = [], []
    for j in range(count):
        products = columns[:, :length] @ columns[0, :length]
        inverse = _inverse_length(products[0], least)
        done.append(columns[0] * jnp.where(inverse > 0, inverse, 1))
        rows.append(jnp.pad(products * inverse, (j, 0)))
        columns = columns[1:] - (products[1:] * inverse * inverse)[:, None] * columns[0]
    return jnp.vstack([*done, columns]), jnp.stack(rows)


def _inverse_length(square: Array, least: Any) -> Array:
    kept = square > least**2
    return jnp.where(kept, lax.rsqrt(jnp.where(kept, square, 1)), 0)
