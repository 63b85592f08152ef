"""The current point with all that is known about it, and the step from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._problem import Problem, Units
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
    gaps: Array
    gradient: Array
    """The Lagrangian's over v: the first row of the root function (13)."""
    v_units: Array
    v_rounding: Array
    metric: Array
    """The diagonal that is the identity in scaled units."""

    @classmethod
    def at(cls, here: Evaluation, state: State, box: Box, tol: Array) -> "Iterate":
        problem, n_eq = here.problem, here.problem.n_eq
        frame, units = measure(here, state.frame, state.units, state.fresh, state.phase.restoring)
        # Far down an endless valley every slope is small beside the units. Newton's step is then
        # long, but a quasi-Newton one may not be. So it compares slopes with those at the start.
        steepest = frame.slopes if problem.backend.quasi_newton else None
        optimality = assess(
            problem,
            here.x,
            here.y,
            here.rows,
            here.gradient,
            here.terms,
            units,
            tol,
            steepest,
            state.phase.flat,
        )
        loose, rounding = state.records.idle >= k.IDLE, k.ROUNDING * problem.eps * abs(here.x)
        # A run that has met `tol` can meet it again, and should not end on a worse point.
        unattained = state.records.error > tol
        return cls(
            here=here,
            frame=frame,
            units=units,
            optimality=optimality,
            tol=tol,
            loose=loose,
            converged=optimality.error <= tolerance(tol, loose & unattained),
            box=box,
            bounds=state.bounds,
            v=state.v,
            gaps=box.gaps(state.v),
            gradient=joined(problem.movable(here.gradient), here.y[n_eq:]),
            v_units=joined(units.x, units.rows[n_eq:]),
            v_rounding=joined(rounding, optimality.row_noise[n_eq:]),
            metric=units.objective / units.x / units.x,
        )

    def with_slacks(self, v: Array) -> "Iterate":
        """At a v with the same x."""
        return self._replace(v=v, gaps=self.box.gaps(v))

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
    def rows(self) -> Array:
        """c, and g − s."""
        return self.here.rows - on_rows(self.slacks, self.problem)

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
