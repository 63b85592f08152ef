"""Products of a dense matrix and a vector, in the form that runs best at each size.

As a sum, a small product shares a kernel with the work that leads to it.
"""

from jax import Array

_SMALL = 256  # Entries.


def times(matrix: Array, v: Array) -> Array:
    return (matrix * v).sum(1) if matrix.size <= _SMALL else matrix @ v


def transpose_times(matrix: Array, v: Array) -> Array:
    return (v[:, None] * matrix).sum(0) if matrix.size <= _SMALL else v @ matrix
