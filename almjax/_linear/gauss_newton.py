"""Least squares without second derivatives.

The residuals join the constraints as soft rows, so any linear solver serves. With the engine's
shift as damping, the steps are Levenberg-Marquardt steps on the augmented Lagrangian.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .interface import Backend, Jacobian, Model


class _ConstraintRows(NamedTuple):
    stacked: Jacobian
    first: int

    def _padded(self, y: Array) -> Array:
        return jnp.pad(y, (self.first, 0))

    def times(self, v: Array) -> Array:
        return self.stacked.times(v)[self.first :]

    def transpose_times(self, y: Array) -> Array:
        return self.stacked.transpose_times(self._padded(y))

    def row_sizes(self, v: Array) -> Array:
        return self.stacked.row_sizes(v)[self.first :]

    def column_sizes(self, y: Array) -> Array:
        return self.stacked.column_sizes(self._padded(y))

    def row_sums(self, v: Array) -> Array:
        return self.stacked.row_sums(v)[self.first :]

    def column_sums(self, y: Array) -> Array:
        return self.stacked.column_sums(self._padded(y))


class _Zero(NamedTuple):
    zeros: Array

    def times(self, v: Array) -> Array:
        return self.zeros

    def row_sums(self, v: Array) -> Array:
        return self.zeros

    def diagonal(self) -> Array:
        return self.zeros


@dataclasses.dataclass(frozen=True)
class _WithoutHessian(Backend):
    inner: Backend
    iterative = False  # There is no negative curvature to find.
    first_order = True

    def in_units(self, x: Array, rows: Array, objective: Array) -> Backend:
        return _WithoutHessian(self.inner.in_units(x, rows, objective))

    @property
    def stores_derivatives(self) -> bool:
        return self.inner.stores_derivatives

    def condition_limit(self, dtype: Any) -> float:
        return self.inner.condition_limit(dtype)

    def jacobian(self, model: Model, x: Array) -> Any:
        return self.inner.jacobian(model, x)

    def hessian(self, model: Model, x: Array, y: Array) -> _Zero:
        return _Zero(jnp.zeros_like(x))

    def factor(self, hessian: Any, jacobian: Any, diagonal: Array, weights: Array) -> Any:
        return self.inner.factor(None, jacobian, diagonal, weights)

    def solve(self, hessian: Any, jacobian: Any, factor: Any, rhs: Array) -> Array:
        return self.inner.solve(None, jacobian, factor, rhs)


@dataclasses.dataclass(frozen=True)
class GaussNewton(_WithoutHessian):
    """The backend for f = |residuals|²/2. By itself it gives only the constraints' Jacobian."""

    stacked: Model
    """Its rows are the residuals followed by the constraints."""
    n_residuals: int

    def in_units(self, x: Array, rows: Array, objective: Array) -> Backend:
        def stacked(v: Array) -> tuple[Array, Array]:
            zero, values = self.stacked(v * x)
            return zero, values / jnp.pad(rows, (self.n_residuals, 0), constant_values=1)

        return dataclasses.replace(self, stacked=stacked)

    def without_hessian(self) -> Backend:
        """The backend for `stacked`."""
        return _WithoutHessian(self.inner)

    def describe(self) -> tuple[str | None, int | None]:
        return self.inner.describe()

    def jacobian(self, model: Model, x: Array) -> _ConstraintRows:
        return _ConstraintRows(self.inner.jacobian(self.stacked, x), self.n_residuals)
