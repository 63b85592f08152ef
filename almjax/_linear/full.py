"""One dense factorisation of a sparse matrix. Up to a few hundred variables, nothing is faster."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import cholesky
from .tables import Indices

_ASSEMBLY = 1e6  # What the tables of a sparse problem cost at the least, in operations.


class Full:
    """The plan for any pattern of n variables."""

    def __init__(self, n: int, dense_rows: int) -> None:
        self._n, self.storage = n, 3 * n * n
        self.work = n * n * (n / 3 + dense_rows) + _ASSEMBLY

    def place(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Prepare to receive these entries of one triangle."""
        self._places = Indices(np.minimum(rows, columns) * self._n + np.maximum(rows, columns))

    def factor(self, entries: Array, dense_rows: Array) -> Array:
        """Factor the matrix of `entries` plus dense_rowsᵀ dense_rows."""
        places = (dense_rows.T @ dense_rows).ravel().at[self._places.read()]
        upper = places.add(entries, unique_indices=True, wrap_negative_indices=False)
        return cholesky.factor(jnp.reshape(upper, (self._n, self._n)))

    def solve(self, factor: Array, rhs: Array) -> Array:
        return cholesky.solve(factor, rhs)
