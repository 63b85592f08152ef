"""Dense derivatives and a dense Cholesky factorisation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.record import record
from . import cholesky, products
from .interface import Backend, LinearSolver, Model

_MOST_BYTES = 2**30  # For one matrix; a solve holds several.
_GRAM = ((0,), (0,)), ((), ())  # AᵀB, with no transposed copy of A.


class DenseMatrix(NamedTuple):
    entries: Array

    def times(self, v: Array) -> Array:
        return products.times(self.entries, v)

    def transpose_times(self, y: Array) -> Array:
        return products.transpose_times(self.entries, y)

    def row_sizes(self, v: Array) -> Array:
        return jnp.max(abs(self.entries) * v, axis=1, initial=0)

    def column_sizes(self, y: Array) -> Array:
        return jnp.max(abs(self.entries) * y[:, None], axis=0, initial=0)

    def row_sums(self, v: Array) -> Array:
        return products.times(abs(self.entries), v)

    def column_sums(self, y: Array) -> Array:
        return products.transpose_times(abs(self.entries), y)

    def diagonal(self) -> Array:
        return lax.slice_in_dim(self.entries.ravel(), 0, None, len(self.entries) + 1)


class DenseBackend(Backend):
    def describe(self) -> tuple[str, int | None]:
        return "Dense", None

    def jacobian(self, model: Model, x: Array) -> DenseMatrix:
        rows = lambda x: model(x)[1]
        m = jax.eval_shape(rows, x).size
        if m == 0:
            return DenseMatrix(jnp.zeros((0, x.size), x.dtype))
        derivative = jax.jacrev if m <= x.size else jax.jacfwd
        return DenseMatrix(derivative(rows)(x))

    def hessian(self, model: Model, x: Array, y: Array) -> DenseMatrix:
        gradient = lambda x: jax.vjp(model, x)[1]((jnp.ones((), x.dtype), -y))[0]
        return DenseMatrix(jax.jacfwd(gradient)(x).T)  # As it is computed.

    def for_quadratic(self, model: Model, x: Array, y: Array) -> Backend:
        return _Constant(self.jacobian(model, x).entries, self.hessian(model, x, y).entries)

    def factor(
        self, hessian: DenseMatrix | None, jacobian: DenseMatrix, diagonal: Array, weights: Array
    ) -> Array:
        weighted = weights[:, None] * jacobian.entries
        matrix = jnp.diag(diagonal) + lax.dot(jacobian.entries, weighted, dimension_numbers=_GRAM)
        return cholesky.factor(matrix if hessian is None else matrix + hessian.entries)

    def solve(
        self, hessian: DenseMatrix | None, jacobian: DenseMatrix, factor: Array, rhs: Array
    ) -> Array:
        return cholesky.solve(factor, rhs)


class _Constant(DenseBackend):
    """Derivatives that are the same everywhere. Evaluating them costs more than factoring."""

    def __init__(self, jacobian: Array, hessian: Array) -> None:
        self._jacobian, self._hessian = jacobian, hessian

    def in_units(self, x: Array, rows: Array, objective: Array) -> Backend:
        hessian = self._hessian * x / objective * x[:, None]
        return _Constant(self._jacobian * x / rows[:, None], hessian)

    def jacobian(self, model: Model, x: Array) -> DenseMatrix:
        return DenseMatrix(self._jacobian)

    def hessian(self, model: Model, x: Array, y: Array) -> DenseMatrix:
        return DenseMatrix(self._hessian)


@record
class Dense(LinearSolver):
    """Form the Jacobian and Hessian in full, and factor by Cholesky.

    The fastest choice up to a few hundred variables. It takes O(n² + mn) memory, and refuses a
    problem whose Hessian or Jacobian would exceed 1 GiB.
    """

    def prepare(self, model: Model, x: jax.ShapeDtypeStruct, second_order: bool = True) -> Backend:
        n, m = x.size, jax.eval_shape(model, x)[1].size
        needed = n * max(n, m) * x.dtype.itemsize
        if needed > _MOST_BYTES:
            raise ValueError(
                f"linear_solver: {n} variables and {m} rows need dense matrices of "
                f"{needed / 2**30:.1f} GiB. Use almjax.Sparse() or almjax.MatrixFree()."
            )
        return DenseBackend()
