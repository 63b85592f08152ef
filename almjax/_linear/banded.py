"""LDLᵀ factorisation of a band plus a matrix of low rank, K = A + U Σ Uᵀ, in one pass.

A dense row of J is one column of U. A dense column a of K, at variable t, is two: it adds
a eₜᵀ + eₜ aᵀ. After j eliminations, what has changed in the rest of K lies in the span of U and of
the next few unit vectors, so a small matrix of coefficients, the `front`, describes it. The pivots
are those of K itself: A may be singular or indefinite, and all are positive exactly when K is
positive definite.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.platforms import with_accelerator_version
from .._sparsity import ordering
from .._sparsity.patterns import Pattern
from . import banded_blocks, cyclic_reduction
from .products import transpose_times
from .tables import Indices, take, with_zero

_LONGEST_UNROLLED = 32
_WIDE = 10  # From this window on, a CPU factors a plain band faster by products than by updates.
_WIDEST_REDUCED = 33  # The widest window that an accelerator factors by cyclic reduction.


class BandFactor(NamedTuple):
    columns: Array
    """Row j holds 1/dⱼ, then column j of L as coefficients of the next unit vectors and of U."""
    rows: Array
    """The band of L by rows."""
    low_rank: Array
    """U."""
    reduced: Array
    """The factor of `cyclic_reduction`. A platform fills in either this or the first two."""


class Band:
    """The plan for one pattern. `graph` joins the variables outside the border."""

    def __init__(self, graph: Pattern, in_border: np.ndarray, dense_rows: int) -> None:
        orders = np.arange(graph.shape[0]), ordering.sweep(graph)
        width, best = min((ordering.bandwidth(graph, order), k) for k, order in enumerate(orders))
        (self._border,) = np.nonzero(in_border)
        self._order = np.append(np.flatnonzero(~in_border)[orders[best]], self._border)
        self._window = width + 1
        self.front_size = self._window + dense_rows + 2 * self._border.size
        self.storage = (2 * in_border.size + self.front_size) * self.front_size
        self.work = in_border.size * self.front_size**2

    def place(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Prepare to receive these entries of one triangle."""
        n, border = self._order.size, self._border.size
        rank = np.argsort(self._order)
        i, j = np.maximum(rank[rows], rank[columns]), np.minimum(rank[rows], rank[columns])
        outer = (i >= n - border) & (i != j)
        table = np.full((n, self._window + border), rows.size, np.int32)
        table[j, np.where(outer, self._window + i - (n - border), i - j)] = np.arange(rows.size)
        self._band = Indices(table[:, : self._window])
        self._edge = Indices(table[:, self._window :])
        self._permute, self._restore = Indices(self._order), Indices(rank)

    def factor(self, entries: Array, dense_rows: Array) -> BandFactor:
        """Factor the matrix of `entries` plus dense_rowsᵀ dense_rows."""
        (rows, n), border = dense_rows.shape, self._border.size
        entries = with_zero(entries)
        units = jnp.eye(n, border, border - n, entries.dtype)
        dense_rows = dense_rows.T[self._permute.read()]
        low_rank = jnp.concatenate([dense_rows, self._edge.of(entries), units], axis=1)
        # The front starts as Σ: each dense row pairs with itself, each column with its unit.
        first = self._window + rows
        pairs = np.roll(np.arange(first, self.front_size), border)
        partners = np.concatenate(
            [np.full(self._window, -1), np.arange(self._window, first), pairs]
        )
        front = jax.nn.one_hot(partners, self.front_size, dtype=entries.dtype)
        eliminate = with_accelerator_version(_factor, _factor_on_accelerator)
        columns, reduced = eliminate(front, self._band.of(entries), low_rank)
        return BandFactor(columns, _by_rows(columns, self._window), low_rank, reduced)

    def solve(self, factor: BandFactor, rhs: Array) -> Array:
        substitute = with_accelerator_version(_substitute, _substitute_on_accelerator)
        return self._restore.of(substitute(*factor, self._permute.of(rhs))[0])


def _reduced_shape(band: Array, low_rank: Array) -> tuple[int, ...]:
    """Return (0,) unless cyclic reduction applies. A part of low rank would couple all blocks."""
    applies = not low_rank.size and band.shape[1] <= _WIDEST_REDUCED
    return cyclic_reduction.factor_shape(*band.shape) if applies else (0,)


def _factor_on_accelerator(front: Array, band: Array, low_rank: Array) -> list[Array]:
    if _reduced_shape(band, low_rank) == (0,):
        return [banded_blocks.factor(front, band, low_rank), jnp.zeros(0, band.dtype)]
    return [jnp.zeros_like(band), cyclic_reduction.factor(band)]


def _substitute_on_accelerator(
    columns: Array, rows: Array, u: Array, reduced: Array, rhs: Array
) -> list[Array]:
    if reduced.size:
        return [cyclic_reduction.solve(reduced, rhs)]
    return [banded_blocks.substitute(columns, rows, u, rhs)]


def _advance(array: Array, window: int, axis: int = 0) -> Array:
    """Move the window on by one variable. The coefficients of U stay where they are."""
    gone, kept, low_rank = jnp.split(array, [1, window], axis)
    return jnp.concatenate([kept, jnp.zeros_like(gone), low_rank], axis)


def _factor(front: Array, band: Array, low_rank: Array) -> list[Array]:
    is_wide = not low_rank.size and band.shape[1] >= _WIDE
    columns = _left_looking(band) if is_wide else _right_looking(front, band, low_rank)
    return [columns, jnp.zeros(_reduced_shape(band, low_rank), band.dtype)]


def _left_looking(band: Array) -> Array:
    """Find each column from those before it, by one product, for which XLA has vector code.

    Row and column i of the matrix have the place i mod `window` in a ring, so nothing is shifted.
    """
    n, window = band.shape
    unchecked = {"allow_negative_indices": False}
    put = functools.partial(lax.dynamic_update_index_in_dim, **unchecked)
    rotated = lambda v, first: lax.dynamic_slice_in_dim(
        jnp.append(v, v), first, window, **unchecked
    )

    def eliminate(last: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, Array]:
        (ring, inverses), (a, place) = last, row
        multipliers = _at(ring, place, axis=1) * inverses
        column = lax.optimization_barrier(
            rotated(a, window - place) - transpose_times(ring, multipliers)
        )
        pivot = _at(column, place)
        inverse = jnp.where(pivot > 0, 1 / pivot, jnp.nan)
        # The place passes to a later row, in which the columns so far have no entry.
        ring = put(put(ring, column, place, 0), jnp.zeros_like(a), place, 1)
        found = jnp.where(np.arange(window) == 0, 1, rotated(column, place)) * inverse
        return (ring, put(inverses, inverse, place, 0)), found

    blank = jnp.zeros((window, window), band.dtype), jnp.zeros(window, band.dtype)
    return lax.scan(eliminate, blank, (band, jnp.arange(n, dtype=jnp.int32) % window))[1]


def _right_looking(front: Array, band: Array, low_rank: Array) -> Array:
    """Subtract each column's part from the front, which holds all that later columns need."""
    window = band.shape[1]

    def eliminate(front: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        a, u = row
        column = front[0] + (front[:, window:] * u).sum(1) + jnp.pad(a, (0, u.size))
        pivot = column[0] + (column[window:] * u).sum()
        inverse = jnp.where(pivot > 0, 1 / pivot, jnp.nan)
        multipliers = column * inverse
        front = front - column[:, None] * multipliers
        front = _advance(_advance(front, window, 0), window, 1)
        return front, jnp.where(jnp.arange(column.size) == 0, inverse, multipliers)

    return lax.scan(eliminate, front, (band, low_rank))[1]


def _by_rows(columns: Array, window: int) -> Array:
    """L's band again, so that row j holds what multiplies the elements before j."""
    n, size = columns.shape
    back = jnp.arange(window - 1, 0, -1, dtype=jnp.int32)
    column = jnp.maximum(jnp.arange(n, dtype=jnp.int32)[:, None] - back, 0)
    return take(columns.ravel(), column * size + back)


def _substitute(columns: Array, rows: Array, u: Array, _: Array, rhs: Array) -> list[Array]:
    width = rows.shape[1]
    inverse, far = columns[:, 0], columns[:, width + 1 :]
    halfway = _sweep(rows, slice(width), u, far, rhs, reverse=False)
    return [_sweep(columns, slice(1, width + 1), far, u, inverse * halfway, reverse=True)]


def _at(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def _sweep(
    table: Array, band: slice, left: Array, right: Array, rhs: Array, reverse: bool
) -> Array:
    """Solve with one triangle of: the identity, plus a band, plus left · rightᵀ.

    The `band` is those columns of the `table`. The recent elements are read from the solution
    itself. Shifting a window of them along takes more than twice as long.
    """
    n, width = table[:, band].shape

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, sums), j = carry, n - 1 - k if reverse else k
        recent = lax.dynamic_slice_in_dim(x, j + reverse, width, allow_negative_indices=False)
        terms = _at(table, j)[band] * recent
        # The term that waits for the last element comes last.
        parts = (
            list(terms)[:: -1 if reverse else 1] if width <= _LONGEST_UNROLLED else [terms.sum()]
        )
        new = functools.reduce(lax.sub, parts, _at(rhs, j) - (_at(left, j) * sums).sum())
        place = j if reverse else j + width
        x = lax.dynamic_update_index_in_dim(x, new, place, 0, allow_negative_indices=False)
        # Given `new` itself here, XLA would copy all of x, to work it out a second time.
        return x, sums + _at(right, j) * _at(x, place)

    zeros = jnp.zeros(n + width, rhs.dtype), jnp.zeros(left.shape[1], rhs.dtype)
    x, _ = lax.fori_loop(0, n, step, zeros)
    return x[:n] if reverse else x[width:]
