"""LDLᵀ factorisation of a band plus a matrix of low rank, K = A + U Σ Uᵀ, in one pass.

A dense row of J is one column of U. A dense column a of K, at variable t, is two: it adds
a eₜᵀ + eₜ aᵀ. After j eliminations, what has changed in the rest of K lies in the span of U and of
the next few unit vectors, so a small matrix of coefficients, the `front`, describes it. The pivots
are those of K itself: A may be singular or indefinite, and all are positive exactly when K is
positive definite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._sparsity import ordering
from .._sparsity.patterns import Pattern
from .tables import Indices, with_zero


class BandFactor(NamedTuple):
    columns: Array
    """Row j holds 1/dⱼ, then column j of L as coefficients of the next unit vectors and of U."""
    low_rank: Array
    """U."""


class Band:
    """The plan for one pattern. `graph` joins the variables outside the border."""

    def __init__(self, graph: Pattern, in_border: np.ndarray, dense_rows: int) -> None:
        orders = np.arange(graph.shape[0]), ordering.sweep(graph)
        width, best = min((ordering.bandwidth(graph, order), k) for k, order in enumerate(orders))
        (self._border,) = np.nonzero(in_border)
        self._order = np.append(np.flatnonzero(~in_border)[orders[best]], self._border)
        self._window = width + 1
        self.front_size = self._window + dense_rows + 2 * self._border.size
        self.storage = (in_border.size + self.front_size) * self.front_size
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
        return BandFactor(_factor(front, self._band.of(entries), low_rank), low_rank)

    def solve(self, factor: BandFactor, rhs: Array) -> Array:
        return self._restore.of(_substitute(factor, self._permute.of(rhs)))


def _advance(array: Array, window: int, axis: int = 0) -> Array:
    """Move the window on by one variable. The coefficients of U stay where they are."""
    gone, kept, low_rank = jnp.split(array, [1, window], axis)
    return jnp.concatenate([kept, jnp.zeros_like(gone), low_rank], axis)


def _factor(front: Array, band: Array, low_rank: Array) -> Array:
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


def _substitute(factor: BandFactor, rhs: Array) -> Array:
    size = factor.columns.shape[1]
    window = size - factor.low_rank.shape[1]

    def forward(owed: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        column, u, b = row
        z = b - owed[0] - (owed[window:] * u).sum()
        return _advance(owed + column * z, window), z * column[0]

    def backward(later: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """`later` holds the next few elements of x, then Uᵀx over all the later ones."""
        column, u, z = row
        x = z - (column[1:] * later).sum()
        recent = jnp.concatenate([x[None], later[: window - 1]])[:-1]
        return jnp.concatenate([recent, later[window - 1 :] + u * x]), x

    _, scaled = lax.scan(forward, jnp.zeros(size, rhs.dtype), (*factor, rhs))
    return lax.scan(backward, jnp.zeros(size - 1, rhs.dtype), (*factor, scaled), reverse=True)[1]
