"""Sparse operations as gathers through fixed tables of indices, which XLA compiles well."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.internals import eval_context

SMALL = 4096  # Elements. XLA's interpreter is too slow to fold larger constants.
_FLAT = lax.GatherDimensionNumbers((), (0,), (0,))


class Table:
    """A constant that the compiled program holds once, and does not try to precompute with."""

    def __init__(self, array: np.ndarray) -> None:
        with eval_context():
            self._array = jax.device_put(array)

    def read(self) -> Array:
        large = self._array.size > SMALL
        return lax.optimization_barrier(self._array) if large else self._array


class Indices(Table):
    """Places in a vector."""

    def __init__(self, places: np.ndarray) -> None:
        super().__init__(np.asarray(places, np.int32))

    def of(self, vector: Array) -> Array:
        return take(vector, self.read())


def take(vector: Array, places: Array) -> Array:
    """`vector[places]`, without the checks for negative places."""
    if not places.size:
        return jnp.zeros(places.shape, vector.dtype)
    return lax.gather(vector, places[..., None], _FLAT, (1,), mode="promise_in_bounds")


def with_zero(vector: Array) -> Array:
    """The vector and one more element, zero, for the padding of a table to point at."""
    return lax.pad(vector, jnp.zeros((), vector.dtype), [(0, 1, 0)])


def in_blocks(array: Array, size: int) -> Array:
    """Return the array cut into blocks of `size` rows, of which the last is filled with zeros."""
    padded = jnp.pad(array, [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1))
    return padded.reshape(len(padded) // size, size, *array.shape[1:])


def ranks(groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each item's number within its group, and the size of each group."""
    sizes = np.bincount(groups, minlength=count)
    order = np.argsort(groups, kind="stable")
    rank = np.empty(groups.size, int)
    rank[order] = np.arange(groups.size) - (np.cumsum(sizes) - sizes)[groups[order]]
    return rank, sizes
