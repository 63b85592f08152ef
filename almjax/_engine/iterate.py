"""The current point with all that is known about it, and the step from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import select
from .._core.norms import ROUNDING
from .._problem import Problem, Units
from . import constants as k
from .box import Box, joined, on_rows
from .evaluation import Evaluation
from .optimality import Optimality, assess
from .scaling import step_scales
from .state import BoundState, Origin, State


class Iterate(NamedTuple):
    here: Evaluation
    origin: Origin
    units: Units
    optimality: Optimality
    tol: Array
    loose: Array
    """Whether progress has ceased, so that polishing a solution is in vain."""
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
    """The diagonal that a shift multiplies: the identity in scaled units."""
    row_curvature: Array
    """What the rows add to the Hessian's diagonal, if each has a penalty of its natural size."""
    error: Array
    """The largest residual of the equations that the steps solve, or μ, in the steps' scales."""

    @classmethod
    def at(cls, here: Evaluation, state: State, box: Box, tol: Array) -> "Iterate":
        problem, n_eq = here.problem, here.problem.n_eq
        restoring = state.phase.restoring
        optimality = assess(here, tol, restoring, state.phase.flat)
        origin = select(state.fresh, Origin(here.x, here.objective), state.origin)
        converged = optimality.error <= tol
        # The step that verifies a point must not depend on the way there, so it has no memory.
        forgotten = here.x, jax.tree.map(jnp.zeros_like, state.units)
        memory = select(converged & ~restoring, forgotten, (origin.x, state.units))
        units = step_scales(here, optimality.scales, *memory, restoring)
        loose, rounding = state.records.idle >= k.IDLE, ROUNDING * problem.eps * abs(here.x)
        weights = jnp.sqrt(1 / jnp.maximum(units.penalty, problem.omega))  # Faster than rsqrt.
        row_curvature = here.jacobian.column_sizes(weights) ** 2
        # To verify a point, each variable's curvature is judged beside its own terms. The rows'
        # penalty is one of them, since the factorisation resolves nothing far below it.
        own = jnp.maximum(optimality.scales.curvature, row_curvature)
        return cls(
            here=here,
            origin=origin,
            units=units,
            optimality=optimality,
            tol=tol,
            loose=loose,
            converged=converged,
            box=box,
            bounds=state.bounds,
            v=state.v,
            gaps=box.gaps(state.v),
            gradient=joined(problem.movable(here.gradient), here.y[n_eq:]),
            v_units=joined(units.x, units.rows[n_eq:]),
            v_rounding=joined(rounding, optimality.row_noise[n_eq:]),
            metric=jnp.where(converged, own, units.objective / units.x / units.x),
            row_curvature=row_curvature,
            error=jnp.ones_like(tol),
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
