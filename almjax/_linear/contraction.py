"""Sums and maxima of products by groups, which is all that a sparse matrix does to a vector."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .tables import Indices, ranks, with_zero

_LONGEST_UNROLLED = 12
_MOST_STRETCHES = 16  # Each is compiled anew for every product in the program.
_STRETCH = 1000  # Their least mean length. Short vectors are gathered fast enough.
_MOST_SLOTS = 1.5  # For each term. A slot of a padded table costs half as much as a scattered term.

Entrywise = Callable[[Array], Array]


def unchanged(a: Array) -> Array:
    return a


class Products(NamedTuple):
    """Term t is a[left[t]] · b[right[t]], and is in groups[t]. `sizes` bound these three."""

    groups: np.ndarray
    left: np.ndarray
    right: np.ndarray
    sizes: tuple[int, int, int]


class Contraction:
    """The terms, laid out for speed. The layouts of `contraction` all give the same results."""

    def arrange(self, a: Array) -> Array:
        """`a` as `sum` and `max` want it."""
        raise NotImplementedError

    def sum(self, arranged: Array, b: Array, of: Entrywise = unchanged) -> Array:
        """Of the terms of(a) · b in each group."""
        return self._reduce(lax.add, of, arranged, b)

    def max(self, arranged: Array, b: Array, of: Entrywise = abs) -> Array:
        """Likewise, for terms that are not negative. It passes on a NaN."""
        return self._reduce(lax.max, of, arranged, b)

    def _reduce(self, combine: Any, of: Entrywise, arranged: Array, b: Array) -> Array:
        raise NotImplementedError


class Sliced(Contraction):
    """For groups in a few long stretches, along which the terms read consecutive elements.

    A stencil on a line gives these. They need no tables, and so use the vector units.
    """

    def __init__(self, table: np.ndarray, starts: np.ndarray) -> None:
        self._stretches = [
            (end - start, [(i, j) for i, j in table[..., start].T if i >= 0])
            for start, end in itertools.pairwise([*starts, table.shape[-1]])
        ]

    def arrange(self, a: Array) -> Array:
        return a

    def _reduce(self, combine: Any, of: Entrywise, arranged: Array, b: Array) -> Array:
        # With a apart from b, XLA would store the slices that several products have in common.
        (arranged, b), parts = stored((arranged, b)), []
        for count, places in self._stretches:
            terms = [of(arranged[i : i + count]) * b[j : j + count] for i, j in places]
            parts.append(functools.reduce(combine, terms or [jnp.zeros(count, b.dtype)]))
        return stored(jnp.concatenate(parts))


class Padded(Contraction):
    """For short groups of like length: a table with a column for each, and a row for each term."""

    def __init__(self, table: np.ndarray, ends: list[int]) -> None:
        left, right = np.where(table < 0, np.reshape(ends, (2, 1, 1)), table)
        self._left, self._right = Indices(left), list(map(Indices, right))

    def arrange(self, a: Array) -> Array:
        return self._left.of(stored(with_zero(a)))

    def _reduce(self, combine: Any, of: Entrywise, arranged: Array, b: Array) -> Array:
        b = stored(with_zero(b))
        terms = (of(arranged[k]) * right.of(b) for k, right in enumerate(self._right))
        return functools.reduce(combine, terms)


class Scattered(Contraction):
    """For any groups. Terms in a row go to different groups, so that none waits for the last."""

    def __init__(self, terms: Products, rank: np.ndarray) -> None:
        order, self._count = np.lexsort((terms.groups, rank)), terms.sizes[0]
        self._groups, self._left, self._right = (Indices(v[order]) for v in terms[:3])

    def arrange(self, a: Array) -> Array:
        return self._left.of(stored(a))

    def _reduce(self, combine: Any, of: Entrywise, arranged: Array, b: Array) -> Array:
        places = jnp.zeros(self._count, arranged.dtype).at[self._groups.read()]
        terms = of(arranged) * self._right.of(stored(b))
        scatter = places.add if combine is lax.add else places.max
        return scatter(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def contraction(terms: Products) -> Contraction:
    count, *ends = terms.sizes
    rank, lengths = ranks(terms.groups, count)
    longest = lengths.max(initial=0)
    if longest > _LONGEST_UNROLLED:
        return Scattered(terms, rank)
    table = np.full((2, max(longest, 1), count), -1)
    table[:, rank, terms.groups] = terms.left, terms.right
    follows = table[..., 1:] == np.where(table[..., :-1] < 0, -1, table[..., :-1] + 1)
    starts = np.flatnonzero(np.append(True, ~follows.all(axis=(0, 1))))
    if starts.size <= min(_MOST_STRETCHES, count / _STRETCH):
        return Sliced(table, starts)
    fits = longest * count <= _MOST_SLOTS * rank.size
    return Padded(table, ends) if fits else Scattered(terms, rank)


def stored(v: Any) -> Any:
    """XLA would otherwise work out an element anew for each term that reads it."""
    return lax.optimization_barrier(v)
