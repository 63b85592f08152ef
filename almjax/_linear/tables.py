"""Sparse operations as gathers through fixed tables of indices, which XLA compiles well."""

import functools
from collections.abc import Callable
from itertools import starmap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

SMALL = 4096  # Elements. XLA's interpreter is too slow to fold larger constants.
_LONGEST_UNROLLED = 8
_PADDING = -1  # XLA moves a place outside the vector to its nearest end.
_FLAT = lax.GatherDimensionNumbers((), (0,), (0,))


class Table:
    """A constant that the compiled program holds once, and does not try to precompute with."""

    def __init__(self, array: np.ndarray) -> None:
        with jax.core.eval_context():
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

    def __init__(self, groups: np.ndarray, count: int, left: np.ndarray, right: np.ndarray) -> None:
        rank, lengths = ranks(groups, count)
        self._buckets: list[list[tuple[Indices, Indices]]] = []
        place, filled = np.full(count, -1), 0
        for members in _buckets(lengths):
            place[members] = filled + np.arange(members.size)
            terms = place[groups] >= filled
            tables = np.full((2, lengths[members].max(), members.size), _PADDING, np.int32)
            tables[:, rank[terms], place[groups[terms]] - filled] = left[terms], right[terms]
            # A short sum written out term by term is one pass; a reduction stores every term.
            parts = tables.swapaxes(0, 1) if tables.shape[1] <= _LONGEST_UNROLLED else [tables]
            self._buckets.append([(Indices(part[0]), Indices(part[1])) for part in parts])
            filled += members.size
        in_order = count > 0 and np.array_equal(place, np.arange(count))
        self._places = None if in_order else Indices(np.where(place < 0, filled, place))

    def sum(self, a: Array, b: Array) -> Array:
        return self._reduce(a, b, lax.add, lambda terms: terms.sum(0))

    def max(self, a: Array, b: Array) -> Array:
        """The greatest term in place of the sum, for a, b ≥ 0. Not finite if any term is not."""
        return self._reduce(a, b, lax.max, lambda terms: greatest(terms, 0))

    def _reduce(self, a: Array, b: Array, combine: Any, reduce: Callable[[Array], Array]) -> Array:
        # XLA would otherwise work out an element of a or b anew for each term that reads it.
        a, b = lax.optimization_barrier((a, b))

        def total(left: Indices, right: Indices) -> Array:
            places = left.read()
            terms = jnp.where(places == _PADDING, 0, take(a, places) * right.of(b))
            return terms if terms.ndim == 1 else reduce(terms)

        parts = [functools.reduce(combine, starmap(total, bucket)) for bucket in self._buckets]
        if self._places is None:
            return jnp.concatenate(parts)
        return self._places.of(jnp.concatenate([*parts, jnp.zeros(1, a.dtype)]))


def greatest(sizes: Array, axis: int) -> Array:
    """The maximum of nonnegative numbers. NaN counts as infinity, as a library may drop it."""
    return jnp.where(jnp.isnan(sizes), jnp.inf, sizes).max(axis, initial=0)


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
