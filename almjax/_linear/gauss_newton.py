"""Least squares without second derivatives: H is replaced by RᵀR, with R the residuals' Jacobian.

The residuals join the constraints as rows of weight 1, so any linear solver serves. With the
engine's shift as damping, the steps are Levenberg-Marquardt steps on the augmented Lagrangian.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .interface import Backend, Jacobian, Model


class _ConstraintRows(NamedTuple):
    stacked: Jacobian
    first: int

    def times(self, v: Array) -> Array:
        return self.stacked.times(v)[self.first :]

    def transpose_times(self, y: Array) -> Array:
        return self.stacked.transpose_times(jnp.pad(y, (self.first, 0)))

    def row_sizes(self, v: Array) -> Array:
        return self.stacked.row_sizes(v)[self.first :]

    def column_sizes(self, y: Array) -> Array:
        return self.stacked.column_sizes(jnp.pad(y, (self.first, 0)))


class _ResidualSquare(NamedTuple):
    stacked: Jacobian
    first_constraint: int

    def _residuals_only(self, rows: Array) -> Array:
        return jnp.where(jnp.arange(rows.size) < self.first_constraint, rows, 0)

    def times(self, v: Array) -> Array:
        return self.stacked.transpose_times(self._residuals_only(self.stacked.times(v)))

    def row_sizes(self, v: Array) -> Array:
        return self.stacked.column_sizes(self._residuals_only(self.stacked.row_sizes(v)))


class GaussNewton(NamedTuple):
    """A backend for f = |residuals|²/2."""

    inner: Backend
    stacked: Model
    """Its rows are the residuals followed by the constraints."""
    n_residuals: int

    def describe(self) -> tuple[str | None, int | None]:
        return self.inner.describe()

    def condition_limit(self, dtype: Any) -> float:
        return self.inner.condition_limit(dtype)

    def jacobian(self, model: Model, x: Array) -> _ConstraintRows:
        return _ConstraintRows(self.inner.jacobian(self.stacked, x), self.n_residuals)

    def hessian(self, model: Model, x: Array, y: Array) -> _ResidualSquare:
        return _ResidualSquare(self.inner.jacobian(self.stacked, x), self.n_residuals)

    def factor(
        self, hessian: Any, jacobian: _ConstraintRows, diagonal: Array, weights: Array
    ) -> Any:
        weights = jnp.pad(weights, (self.n_residuals, 0), constant_values=1)
        return self.inner.factor(None, jacobian.stacked, diagonal, weights)

    def solve(self, hessian: Any, jacobian: _ConstraintRows, factor: Any, rhs: Array) -> Array:
        return self.inner.solve(None, jacobian.stacked, factor, rhs)
