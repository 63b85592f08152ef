"""Sparse Jacobians and Hessians, evaluated with one product for each colour."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.norms import largest
from .._sparsity import patterns
from .._sparsity.colouring import colour_columns, outliers
from .._sparsity.patterns import Pattern, TooDense
from .._sparsity.products import Product
from .contraction import Contraction, Entrywise, Products, Sliced, contraction, stored, unchanged
from .tables import Indices, Table, ranks, with_zero

_MOST_VALUES = 2**28
_MOST_AT_ONCE = 2**22  # Elements in one batch of products.


class Layout:
    """Where the entries of a matrix sit in a vector of `size` values, and products with it."""

    def __init__(self, pattern: Pattern, places: np.ndarray, size: int) -> None:
        self.shape, self.places, self.size = pattern.shape, places, size
        self.rows, self.columns = patterns.pairs(pattern)
        self._sources: Indices | None = None

    @classmethod
    def best(cls, pattern: Pattern, places: np.ndarray, size: int) -> "Layout":
        """For values that come in these places. Colours alternate along a stencil, so its values
        are moved: first each row's first entry, then each row's second, and so on."""
        (m, _), (rows, _) = pattern.shape, patterns.pairs(pattern)
        rank, lengths = ranks(rows, m)
        moved = cls(pattern, rank * m + rows, lengths.max(initial=0) * m)
        if not isinstance(moved.by_row, Sliced):
            return cls(pattern, places, size)
        sources = np.zeros(moved.size, int)
        sources[moved.places] = places
        moved._sources = Indices(sources)
        return moved

    def place(self, values: Array) -> Array:
        """The vector of values, from those that `best` was told of."""
        flat = stored(values).ravel()
        return flat if self._sources is None else self._sources.of(flat)

    @functools.cached_property
    def by_row(self) -> Contraction:
        m, n = self.shape
        return contraction(Products(self.rows, self.places, self.columns, (m, self.size, n)))

    @functools.cached_property
    def by_column(self) -> Contraction:
        m, n = self.shape
        return contraction(Products(self.columns, self.places, self.rows, (n, self.size, m)))

    @functools.cached_property
    def on_diagonal(self) -> Indices:
        table, diagonal = np.full(self.shape[0], self.size), self.rows == self.columns
        table[self.rows[diagonal]] = self.places[diagonal]
        return Indices(table)


class SparseMatrix(NamedTuple):
    """Scattered entries, and for a Jacobian the few rows that are held in full."""

    layout: Layout
    values: Array
    by_row: Array
    """The values as the layout's contraction of that name wants them, as is the next."""
    by_column: Array
    dense_rows: np.ndarray
    dense: Array

    @classmethod
    def of(
        cls, layout: Layout, values: Array, dense_rows: np.ndarray, dense: Array
    ) -> "SparseMatrix":
        values = layout.place(values)
        by_row, by_column = layout.by_row.arrange(values), layout.by_column.arrange(values)
        return cls(layout, values, by_row, by_column, dense_rows, dense)

    def times(self, v: Array, of: Entrywise = unchanged) -> Array:
        return self._with_dense_rows(self.layout.by_row.sum(self.by_row, v, of), of(self.dense) @ v)

    def transpose_times(self, y: Array, of: Entrywise = unchanged) -> Array:
        by_dense_rows = y[self.dense_rows] @ of(self.dense)
        return self.layout.by_column.sum(self.by_column, y, of) + by_dense_rows

    def row_sizes(self, v: Array) -> Array:
        sizes = largest(abs(self.dense) * v, axis=1)
        return self._with_dense_rows(self.layout.by_row.max(self.by_row, v), sizes)

    def column_sizes(self, y: Array) -> Array:
        sizes = largest(abs(self.dense) * y[self.dense_rows, None], axis=0)
        return jnp.maximum(self.layout.by_column.max(self.by_column, y), sizes)

    def row_sums(self, v: Array) -> Array:
        return self.times(v, of=abs)

    def column_sums(self, y: Array) -> Array:
        return self.transpose_times(y, of=abs)

    def diagonal(self) -> Array:
        return self.layout.on_diagonal.of(with_zero(self.values))

    def _with_dense_rows(self, result: Array, dense: Array) -> Array:
        return result.at[self.dense_rows].set(dense) if dense.size else result


class _Seeds:
    """The indicator vector of each colour."""

    def __init__(self, colours: np.ndarray, length: int) -> None:
        """`length` is that of one product."""
        self.count, self._length = int(colours.max(initial=-1)) + 1, length
        if self.count * length > _MOST_VALUES:
            raise TooDense(f"a derivative needs {self.count} passes of {length} values")
        self._colours = Table(colours.astype(np.int32))

    def products(self, product: Product, dtype: jnp.dtype) -> Array:
        """One row for each colour."""
        if self.count == 0:
            return jnp.zeros((0, self._length), dtype)
        colours = self._colours.read()
        one = lambda colour: product((colours == colour).astype(dtype))
        each = jnp.arange(self.count, dtype=jnp.int32)
        at_once = max(_MOST_AT_ONCE // max(self._length, colours.size), 1)
        return jax.vmap(one)(each) if self.count <= at_once else lax.map(one, each)


class CompressedJacobian:
    """Forward mode for the columns, by colour, and reverse mode for each dense row."""

    def __init__(self, pattern: Pattern, is_dense: np.ndarray) -> None:
        m, n = pattern.shape
        self.pattern = patterns.masked(pattern, ~is_dense)
        (self.dense_rows,) = np.nonzero(is_dense)
        colours = colour_columns(self.pattern)
        self._forward = _Seeds(colours, m)
        self._reverse = _Seeds(np.where(is_dense, np.cumsum(is_dense) - 1, -1), n)
        self.products = self._forward.count + self._reverse.count
        rows, columns = patterns.pairs(self.pattern)
        self.layout = Layout.best(
            self.pattern, colours[columns] * m + rows, self._forward.count * m
        )

    def evaluate(self, times: Product, transpose_times: Product, dtype: jnp.dtype) -> SparseMatrix:
        values = self._forward.products(times, dtype)
        dense = self._reverse.products(transpose_times, dtype)
        return SparseMatrix.of(self.layout, values, self.dense_rows, dense)


class CompressedHessian:
    """Columns by colour. A dense column has a colour to itself, and by symmetry gives its row."""

    def __init__(self, pattern: Pattern) -> None:
        n, _ = pattern.shape
        is_dense = outliers(patterns.lengths(pattern), cost=1)
        rows, columns = patterns.pairs(pattern)
        plain = ~is_dense[rows] & ~is_dense[columns]
        colours = colour_columns(patterns.from_pairs(rows[plain], columns[plain], (n, n)))
        colours[is_dense] = colours.max() + 1 + np.arange(is_dense.sum())
        self._seeds = _Seeds(colours, n)
        self.products = self._seeds.count
        mirrored = is_dense[rows] & ~is_dense[columns]
        places = np.where(mirrored, colours[rows] * n + columns, colours[columns] * n + rows)
        self.layout = Layout.best(pattern, places, self._seeds.count * n)

    def evaluate(self, times: Product, dtype: jnp.dtype) -> SparseMatrix:
        n, _ = self.layout.shape
        values = self._seeds.products(times, dtype)
        none = np.zeros(0, int), jnp.zeros((0, n), dtype)
        return SparseMatrix.of(self.layout, values, *none)


class Condensation:
    """The lower triangle of H + diag(diagonal) + Jᵀ diag(weights) J, without J's dense rows."""

    def __init__(self, hessian: Layout, jacobian: Layout) -> None:
        _, n = jacobian.shape
        # Each entry of J pairs with itself and with those before it in its row.
        partners = np.arange(jacobian.rows.size) - np.searchsorted(jacobian.rows, jacobian.rows) + 1
        first = np.repeat(np.arange(partners.size), partners)
        second = first - (
            np.arange(first.size) - np.repeat(np.cumsum(partners) - partners, partners)
        )
        (lower,) = np.nonzero(hessian.rows >= hessian.columns)
        rows = np.concatenate([np.arange(n), hessian.rows[lower], jacobian.columns[first]])
        columns = np.concatenate([np.arange(n), hessian.columns[lower], jacobian.columns[second]])
        # The entries are numbered along the diagonals, as a stencil's terms are.
        keys, entry = np.unique((rows - columns) * n + columns, return_inverse=True)
        offsets, self.columns = np.divmod(keys, n)
        self.rows = self.columns + offsets
        on_diagonal, of_hessian, of_product = np.split(entry, [n, n + lower.size])

        def sources(entries: np.ndarray, places: np.ndarray, nowhere: int) -> Indices:
            table = np.full(keys.size, nowhere)
            table[entries] = places
            return Indices(table)

        self._from_diagonal = sources(on_diagonal, np.arange(n), n)
        self._from_hessian = sources(of_hessian, hessian.places[lower], hessian.size)
        left, right = jacobian.places[first], jacobian.places[second]
        sizes = keys.size, jacobian.size, jacobian.size
        self._product = contraction(Products(of_product, left, right, sizes))

    def entries(
        self, hessian: SparseMatrix | None, jacobian: SparseMatrix, diagonal: Array, weights: Array
    ) -> Array:
        total = self._from_diagonal.of(with_zero(diagonal))
        if hessian is not None:
            total += self._from_hessian.of(with_zero(hessian.values))
        if jacobian.values.size:
            weighted = stored(jacobian.values.reshape(-1, weights.size) * weights).ravel()
            total += self._product.sum(self._product.arrange(weighted), jacobian.values)
        return stored(total)
