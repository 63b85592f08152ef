"""What every linear solver provides.

The Newton system reduces to the condensed matrix

    H + diag(diagonal) + Jᵀ diag(weights) J,      weights ≥ 0,

which is positive definite exactly when the full system has the inertia of a minimum. A linear
solver evaluates H and J in its own storage, and solves with that matrix. The reduction itself
is in `kkt.py`.
"""

import abc
from collections.abc import Callable
from typing import Any, Protocol

import jax
from jax import Array

Model = Callable[[Array], tuple[Array, Array]]
"""Flat x ↦ (objective, constraint rows). There may be no rows."""


def rigid(dtype: Any) -> float:
    """An entry of `diagonal` that holds its variable still."""
    return float(jax.numpy.finfo(dtype).max) ** 0.75


class Jacobian(Protocol):
    """J, the m × n derivative of the rows at one point. Never a loop carry."""

    def times(self, v: Array) -> Array:
        """J v."""

    def transpose_times(self, y: Array) -> Array:
        """Jᵀ y."""

    def row_sizes(self, v: Array) -> Array:
        """maxⱼ |Jᵢⱼ| vⱼ for v ≥ 0, or an estimate. Not finite for a row that is not."""

    def column_sizes(self, y: Array) -> Array:
        """maxᵢ |Jᵢⱼ| yᵢ for y ≥ 0, or an estimate."""

    def row_sums(self, v: Array) -> Array:
        """|J| v for v ≥ 0, or an estimate."""

    def column_sums(self, y: Array) -> Array:
        """|J|ᵀ y for y ≥ 0, or an estimate."""


class Hessian(Protocol):
    """H, the second derivative of f − yᵀ(rows) at one point. Never a loop carry."""

    def times(self, v: Array) -> Array:
        """H v."""

    def row_sums(self, v: Array) -> Array:
        """|H| v for v ≥ 0, or an estimate. Not finite for a row that is not."""

    def diagonal(self) -> Array:
        """The diagonal of H, or an estimate."""


class Backend(Protocol):
    """A linear solver that has been fitted to the structure of one problem."""

    iterative: bool = False
    """Whether `solve` finds only the negative curvature that its right-hand side excites."""

    first_order: bool = False
    """Whether `hessian` is zero in place of the true one."""

    quasi_newton: bool = False
    """Whether the engine estimates the Hessian from gradients."""

    @property
    def stores_derivatives(self) -> bool:
        """Whether J and H are held in arrays, and not as functions."""
        return True

    def in_units(self, x: Array, rows: Array, objective: Array) -> "Backend":
        """The backend for the model whose variables, rows and objective are divided by these."""
        return self

    def for_quadratic(self, model: Model, x: Array, y: Array) -> "Backend":
        """The backend for a model whose derivatives are everywhere what they are at (x, y)."""
        return self

    def condition_limit(self, dtype: Any) -> float:
        """The largest weight, relative to H, that this solver copes with."""
        return float(jax.numpy.finfo(dtype).eps) ** -0.6

    def describe(self) -> tuple[str | None, int | None]:
        """The solver's public name, and the nonzeros of J and H if it knows their patterns."""
        return None, None

    def jacobian(self, model: Model, x: Array) -> Any:
        """The `Jacobian` at x."""

    def hessian(self, model: Model, x: Array, y: Array) -> Any:
        """The `Hessian` at (x, y)."""

    def factor(self, hessian: Any, jacobian: Any, diagonal: Array, weights: Array) -> Any:
        """Factor the condensed matrix into a pytree of arrays. `hessian=None` means H = 0."""

    def solve(self, hessian: Any, jacobian: Any, factor: Any, rhs: Array) -> Array:
        """Solve with the condensed matrix. The result holds NaN if it proved not to be definite."""


class LinearSolver(abc.ABC):
    """The base of the choices for `linear_solver=`."""

    @abc.abstractmethod
    def prepare(self, model: Model, x: jax.ShapeDtypeStruct, second_order: bool = True) -> Backend:
        """Analyse `model` at trace time, or refuse it if it is too large for this solver.

        The result must suit every x, and every value of the tracers that `model` closes over.
        With `second_order=False`, `Backend.hessian` is never called.
        """

    @property
    def trusts_pattern(self) -> bool:
        """Whether J or H is only as right as a pattern that the user gave."""
        return False

    def seeks_sparsity(self, variables: int) -> bool:
        """Whether `prepare` would search a model of this size for its patterns."""
        return False
