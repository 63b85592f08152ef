"""Bounds and slacks by projection, with Newton steps on the variables that are free."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..box import either, inward
from ..iterate import Iterate, Plan, Step
from ..subproblem import Subproblem
from ..system import BoundTerms, System
from . import active_set
from .interface import Move, Strategy

_NEAR = 1e-3  # The scaled distance within which a bound can be active.


class Projected(Strategy):
    """A variable near a bound that the augmented Lagrangian presses it against is sent there."""

    def prepare(self, it: Iterate, fresh: Array) -> Iterate:
        return it.with_slacks(jnp.where(fresh, active_set.best_slacks(it), it.v))

    def dual_residual(self, it: Iterate) -> Array:
        return active_set.unbalanced(it, it.box.exists & (it.gaps == 0))

    def plan(self, it: Iterate, sub: Subproblem, error: Array) -> Plan:
        dy = -2 * sub.primal_residual(it.rows, it.here.y) / sub.delta
        of_penalty = jnp.where(
            it.converged, 0, it.over_v(-it.here.jacobian.transpose_times(dy), dy)
        )
        # A sharp penalty's slope changes sign from step to step, so the multipliers count too.
        multiplier = jnp.maximum(inward(it.gradient + of_penalty), inward(it.gradient))
        multiplier = jnp.where(it.box.exists, multiplier * it.v_units / it.units.objective, 0)
        gaps = it.gaps / it.v_units
        # The margin shrinks with the projected gradient, so that the right set is found in the end.
        margin = jnp.clip(jnp.max(jnp.minimum(multiplier, gaps)), error, _NEAR)
        active = (multiplier > 0) & (gaps <= jnp.minimum(margin, multiplier))
        return Plan.holding(active, jnp.bool_(True), it.v)

    def terms(self, it: Iterate, plan: Plan) -> BoundTerms:
        pinned = either(plan.active) | it.box.fixed
        return BoundTerms(pinned, jnp.zeros_like(it.v), it.units.penalty)

    def solve(self, system: System, factor: Any, step: Step) -> Step:
        move = active_set.move_to_bounds(system.it, step.plan)
        dv, dy = system.solve(factor, step.gradient, move)
        return step._replace(dv=dv, dy=dy)

    def confine(self, it: Iterate, plan: Plan, v: Array, length: Array) -> Array:
        return it.box.onto(plan.active & (length == 1), it.box.clip(v))

    def accept(self, it: Iterate, step: Step, move: Move, length: Array) -> Move:
        return move._replace(y=it.problem.admissible(move.y))


class Shifted(Projected):
    """No slack variables: each is replaced by its best value at every point.

    What remains of an inequality's penalty is min(g − ω̃λ, 0)² / (2δ).
    """

    def reset_slacks(self, it: Iterate, plan: Plan, slacks: Array, ideal: Array) -> Array:
        return jnp.clip(ideal, *it.box.edges[:, it.n :])
