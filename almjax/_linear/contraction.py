"""Sums and maxima of products by groups, which is all that a sparse matrix does to a vector."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .tables import Indices, ranks, with_zero

_LONGEST_UNROLLED = 12
_MOST_SLOTS = 1.5  # For each term. A slot of a padded table costs half as much as a scattered term.


class Terms(NamedTuple):
    """Term t is a[left[t]] · b[right[t]], and is in groups[t]. `sizes` bound these three."""

    groups: np.ndarray
    left: np.ndarray
    right: np.ndarray
    sizes: tuple[int, int, int]


class Padded:
    """For short groups of like length: a table with a column for each, and a row for each term."""

    def __init__(self, terms: Terms, rank: np.ndarray) -> None:
        count, *ends = terms.sizes
        left, right = (np.full((rank.max(initial=0) + 1, count), end) for end in ends)
        left[rank, terms.groups], right[rank, terms.groups] = terms.left, terms.right
        self._left, self._right = Indices(left), list(map(Indices, right))

    def arrange(self, a: Array) -> Array:
        return self._left.of(_stored(with_zero(a)))

    def sum(self, arranged: Array, b: Array) -> Array:
        return self._reduce(lax.add, arranged, b)

    def max(self, arranged: Array, b: Array) -> Array:
        return self._reduce(lax.max, arranged, b)

    def _reduce(self, combine: Any, arranged: Array, b: Array) -> Array:
        b = _stored(with_zero(b))
        return functools.reduce(combine, (arranged[k] * v.of(b) for k, v in enumerate(self._right)))


class Scattered:
    """For any groups. Terms in a row go to different groups, so that none waits for the last."""

    def __init__(self, terms: Terms, rank: np.ndarray) -> None:
        order, self._count = np.lexsort((terms.groups, rank)), terms.sizes[0]
        self._groups, self._left, self._right = (Indices(v[order]) for v in terms[:3])

    def arrange(self, a: Array) -> Array:
        return self._left.of(_stored(a))

    def sum(self, arranged: Array, b: Array) -> Array:
        return self._reduce("add", arranged, b)

    def max(self, arranged: Array, b: Array) -> Array:
        return self._reduce("max", arranged, b)

    def _reduce(self, combine: str, arranged: Array, b: Array) -> Array:
        places = jnp.zeros(self._count, arranged.dtype).at[self._groups.read()]
        terms = arranged * self._right.of(_stored(b))
        return getattr(places, combine)(
            terms, mode="promise_in_bounds", wrap_negative_indices=False
        )


Contraction = Padded | Scattered
"""`sum` and `max` take `arrange(a)` and b. `max` is for a, b ≥ 0, and passes on a NaN."""


def contraction(terms: Terms) -> Contraction:
    rank, lengths = ranks(terms.groups, terms.sizes[0])
    longest = lengths.max(initial=0)
    fits = longest <= _LONGEST_UNROLLED and longest * lengths.size <= _MOST_SLOTS * rank.size
    return (Padded if fits else Scattered)(terms, rank)


def _stored(v: Array) -> Array:
    """XLA would otherwise work out an element anew for each term that reads it."""
    return lax.optimization_barrier(v)
