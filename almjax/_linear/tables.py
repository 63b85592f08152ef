"""Sparse operations as gathers through fixed tables of indices, which XLA compiles well."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LARGEST_FOLDED = 4096  # Elements. XLA's interpreter is too slow to fold larger constants.
_FLAT = lax.GatherDimensionNumbers((), (0,), (0,))


class Table:
    """A constant that the compiled program holds once, and does not try to precompute with."""

    def __init__(self, array: np.ndarray) -> None:
        with jax.core.eval_context():
            self._array = jax.device_put(array)

    def read(self) -> Array:
        large = self._array.size > _LARGEST_FOLDED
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


def ranks(groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each item's number within its group, and the size of each group."""
    sizes = np.bincount(groups, minlength=count)
    order = np.argsort(groups, kind="stable")
    rank = np.empty(groups.size, int)
    rank[order] = np.arange(groups.size) - (np.cumsum(sizes) - sizes)[groups[order]]
    return rank, sizes


class Contraction:
    """result[g] = Σ a[left[t]] · b[right[t]] over the terms t with groups[t] = g.

    Groups of like size share a padded table, one column a group, so a few long groups do not
    inflate the rest.
    """

    def __init__(
        self, groups: np.ndarray, count: int, left: np.ndarray, right: np.ndarray, sizes: Any
    ) -> None:
        """`sizes` are the lengths of a and b."""
        rank, lengths = ranks(groups, count)
        self._tables = []
        place, filled = np.full(count, -1), 0
        for members in _buckets(lengths):
            place[members] = filled + np.arange(members.size)
            terms = place[groups] >= filled
            tables = np.empty((2, lengths[members].max(), members.size), np.int32)
            for table, indices, size in zip(tables, (left, right), sizes, strict=True):
                table[:] = size
                table[rank[terms], place[groups[terms]] - filled] = indices[terms]
            self._tables.append((Indices(tables[0]), Indices(tables[1])))
            filled += members.size
        in_order = count > 0 and np.array_equal(place, np.arange(count))
        self._places = None if in_order else Indices(np.where(place < 0, filled, place))

    def sum(self, a: Array, b: Array) -> Array:
        return self._reduce(a, b, lambda terms: terms.sum(0))

    def max(self, a: Array, b: Array) -> Array:
        """The greatest term in place of the sum, for a, b ≥ 0. NaN if any term is."""
        # A vectorised maximum may drop NaN, so NaN travels as infinity.
        return self._reduce(a, b, lambda terms: jnp.where(terms == terms, terms, jnp.inf).max(0))

    def _reduce(self, a: Array, b: Array, reduce: Callable[[Array], Array]) -> Array:
        a, b = with_zero(a), with_zero(b)
        parts = [reduce(left.of(a) * right.of(b)) for left, right in self._tables]
        if self._places is None:
            return jnp.concatenate(parts)
        return self._places.of(jnp.concatenate([*parts, jnp.zeros(1, a.dtype)]))


def _buckets(lengths: np.ndarray) -> list[np.ndarray]:
    """Split the groups, longest first, so that each table is at least a third full."""
    if not lengths.any():
        return []
    fits = lambda slots, terms: slots <= 3 * terms + 1024
    if fits(lengths.max() * lengths.size, lengths.sum()):
        return [np.arange(lengths.size)]
    rest = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    buckets = []
    while rest.size:
        slots = lengths[rest[0]] * np.arange(1, rest.size + 1)
        end = np.count_nonzero(fits(slots, np.cumsum(lengths[rest])))
        buckets.append(np.sort(rest[:end]))
        rest = rest[end:]
    return buckets
