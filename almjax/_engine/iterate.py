"""The current point with all that is known about it, and the step from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.problem import Problem, Units
from . import constants as k
from .box import Box, joined, on_rows
from .evaluation import Evaluation
from .optimality import Optimality, assess, tolerance
from .state import BoundState, State
from .units import Frame, measure


class Iterate(NamedTuple):
    here: Evaluation
    frame: Frame
    units: Units
    optimality: Optimality
    tol: Array
    loose: Array
    """Whether progress has ceased, so that the looser tolerance applies."""
    converged: Array
    """Whether the first-order conditions hold. The step from here then only verifies the point."""
    box: Box
    bounds: BoundState
    v: Array

    @classmethod
    def at(cls, here: Evaluation, state: State, box: Box, tol: Array) -> "Iterate":
        frame, units = measure(here, state.frame, state.units, state.fresh, state.phase.restoring)
        optimality = assess(
            here.problem, here.x, here.y, here.rows, here.gradient, here.terms, units, tol
        )
        loose = state.records.idle >= k.IDLE
        converged = optimality.error <= tolerance(tol, loose)
        return cls(
            here, frame, units, optimality, tol, loose, converged, box, state.bounds, state.v
        )

    @property
    def problem(self) -> Problem:
        return self.here.problem

    @property
    def n(self) -> int:
        return self.here.x.size

    @property
    def slacks(self) -> Array:
        return self.v[self.n :]

    @property
    def gaps(self) -> Array:
        return self.box.gaps(self.v)

    @property
    def rows(self) -> Array:
        """c, and g − s."""
        return self.here.rows - on_rows(self.slacks, self.problem)

    @property
    def gradient(self) -> Array:
        """The Lagrangian's over v: the first row of the root function (13)."""
        return self.over_v(self.problem.movable(self.here.gradient), self.here.y)

    @property
    def v_units(self) -> Array:
        return self.over_v(self.units.x, self.units.rows)

    @property
    def v_rounding(self) -> Array:
        of_x = k.ROUNDING * self.problem.eps * abs(self.here.x)
        return self.over_v(of_x, self.optimality.row_rounding)

    @property
    def metric(self) -> Array:
        """The diagonal that is the identity in scaled units."""
        return self.units.objective / self.units.x / self.units.x

    def over_v(self, of_x: Array, of_rows: Array | None = None) -> Array:
        """A vector over x, extended by the inequalities' entries of `of_rows`, or by zeros."""
        n_eq = self.problem.n_eq
        return joined(of_x, jnp.zeros_like(self.slacks) if of_rows is None else of_rows[n_eq:])

    def with_slack_multipliers(self, y: Array, of_slacks: Array) -> Array:
        """y, in which each inequality has the multiplier of its slack, unless that is fixed."""
        n_eq = self.problem.n_eq
        return joined(y[:n_eq], jnp.where(self.box.fixed[self.n :], y[n_eq:], of_slacks))


class Plan(NamedTuple):
    """How one step treats the bounds."""

    on_set: Array
    """Whether it holds an active set. Otherwise it is a barrier step."""
    active: Array
    guesses: Array
    """How often the active set has been revised."""
    mu: Array
    """The barrier parameter for this step, 0 on an active set."""
    products: Array
    """The complementarity products that it aims at."""

    @classmethod
    def holding(cls, active: Array, on_set: Array, like: Array) -> "Plan":
        zero = jnp.zeros((), like.dtype)
        return cls(on_set, active, jnp.int32(0), zero, jnp.full(active.shape, zero))


class Step(NamedTuple):
    dv: Array
    dy: Array
    plan: Plan
    shift: Array
    """The multiple of the identity that was added to the Hessian."""
    corrected: Array
    """Whether the inertia was wrong at first."""
    gradient: Array
    """The Lagrangian's, with the push off a saddle."""
