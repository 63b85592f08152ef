"""Sparse Jacobians and Hessians, evaluated with one product for each colour."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.costly import storing_costly
from .._core.norms import largest, reciprocal
from .._sparsity import patterns
from .._sparsity.colouring import colour_columns, outliers
from .._sparsity.patterns import Pattern, TooDense
from .._sparsity.products import Product
from .contraction import Contraction, Terms, contraction
from .tables import Indices, Table, with_zero

_MOST_VALUES = 2**28
_MOST_AT_ONCE = 2**22  # Elements in one batch of products.


class Layout:
    """Where the entries of a matrix sit in a vector of `size` values, and products with it."""

    def __init__(self, pattern: Pattern, places: np.ndarray, size: int) -> None:
        self.shape, self.places, self.size = pattern.shape, places, size
        self.rows, self.columns = patterns.pairs(pattern)

    @functools.cached_property
    def by_row(self) -> Contraction:
        m, n = self.shape
        return contraction(Terms(self.rows, self.places, self.columns, (m, self.size, n)))

    @functools.cached_property
    def by_column(self) -> Contraction:
        m, n = self.shape
        return contraction(Terms(self.columns, self.places, self.rows, (n, self.size, m)))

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
        cls, layout: Layout, values: Array, dense_rows: np.ndarray, dense: Array, symmetric: bool
    ) -> "SparseMatrix":
        """A `symmetric` matrix is used by rows alone."""
        by_column = values[:0] if symmetric else layout.by_column.arrange(values)
        return cls(layout, values, layout.by_row.arrange(values), by_column, dense_rows, dense)

    def times(self, v: Array) -> Array:
        return self._with_dense_rows(self.layout.by_row.sum(self.by_row, v), self.dense @ v)

    def transpose_times(self, y: Array) -> Array:
        return self.layout.by_column.sum(self.by_column, y) + y[self.dense_rows] @ self.dense

    def row_sizes(self, v: Array) -> Array:
        sizes = largest(abs(self.dense) * v, axis=1)
        return self._with_dense_rows(self.layout.by_row.max(abs(self.by_row), v), sizes)

    def column_sizes(self, y: Array) -> Array:
        sizes = largest(abs(self.dense) * y[self.dense_rows, None], axis=0)
        return jnp.maximum(self.layout.by_column.max(abs(self.by_column), y), sizes)

    def row_sums(self, v: Array) -> Array:
        return self._entrywise(abs).times(v)

    def column_sums(self, y: Array) -> Array:
        return self._entrywise(abs).transpose_times(y)

    def column_reach(self, r: Array) -> Array:
        return self._entrywise(reciprocal).column_sizes(r)

    def diagonal(self) -> Array:
        return self.layout.on_diagonal.of(with_zero(self.values))

    def _entrywise(self, function: Product) -> "SparseMatrix":
        by_row, by_column, dense = map(function, (self.by_row, self.by_column, self.dense))
        return self._replace(by_row=by_row, by_column=by_column, dense=dense)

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
        self.layout = Layout(self.pattern, colours[columns] * m + rows, self._forward.count * m)

    def evaluate(self, times: Product, transpose_times: Product, dtype: jnp.dtype) -> SparseMatrix:
        values = storing_costly(lambda: self._forward.products(times, dtype)).ravel()
        dense = storing_costly(lambda: self._reverse.products(transpose_times, dtype))
        return SparseMatrix.of(self.layout, values, self.dense_rows, dense, symmetric=False)


class CompressedHessian:
    """Columns by colour. A dense column has a colour to itself, and by symmetry gives its row."""

    def __init__(self, pattern: Pattern) -> None:
        n, _ = pattern.shape
        is_dense = outliers(patterns.lengths(pattern), price=1)
        rows, columns = patterns.pairs(pattern)
        plain = ~is_dense[rows] & ~is_dense[columns]
        colours = colour_columns(patterns.from_pairs(rows[plain], columns[plain], (n, n)))
        colours[is_dense] = colours.max() + 1 + np.arange(is_dense.sum())
        self._seeds = _Seeds(colours, n)
        self.products = self._seeds.count
        mirrored = is_dense[rows] & ~is_dense[columns]
        places = np.where(mirrored, colours[rows] * n + columns, colours[columns] * n + rows)
        self.layout = Layout(pattern, places, self._seeds.count * n)

    def evaluate(self, times: Product, dtype: jnp.dtype) -> SparseMatrix:
        n, _ = self.layout.shape
        values = storing_costly(lambda: self._seeds.products(times, dtype)).ravel()
        none = np.zeros(0, int), jnp.zeros((0, n), dtype)
        return SparseMatrix.of(self.layout, values, *none, symmetric=True)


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
        keys, entry = np.unique(
            np.concatenate(
                [
                    np.arange(n) * (n + 1),
                    hessian.rows[lower] * n + hessian.columns[lower],
                    jacobian.columns[first] * n + jacobian.columns[second],
                ]
            ),
            return_inverse=True,
        )
        self.rows, self.columns = np.divmod(keys, n)
        on_diagonal, of_hessian, of_product = np.split(entry, [n, n + lower.size])

        def sources(entries: np.ndarray, places: np.ndarray, nowhere: int) -> Indices:
            table = np.full(keys.size, nowhere)
            table[entries] = places
            return Indices(table)

        self._from_diagonal = sources(on_diagonal, np.arange(n), n)
        self._from_hessian = sources(of_hessian, hessian.places[lower], hessian.size)
        left, right = jacobian.places[first], jacobian.places[second]
        sizes = keys.size, jacobian.size, jacobian.size
        self._product = contraction(Terms(of_product, left, right, sizes))

    def entries(
        self, hessian: SparseMatrix | None, jacobian: SparseMatrix, diagonal: Array, weights: Array
    ) -> Array:
        total = self._from_diagonal.of(with_zero(diagonal))
        if hessian is not None:
            total += self._from_hessian.of(with_zero(hessian.values))
        if jacobian.values.size:
            weighted = (jacobian.values.reshape(-1, weights.size) * weights).ravel()
            total += self._product.sum(self._product.arrange(weighted), jacobian.values)
        return total
