"""What the engine asks of a strategy for bounds, in the order in which it asks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..iterate import Iterate, Plan, Step
from ..state import BoundState
from ..subproblem import Subproblem
from ..system import BoundTerms, System


class Review(NamedTuple):
    plan: Plan
    again: Array
    """Whether to compute the step anew, with this plan."""
    refused: Array
    """Whether the plan has failed. Unless `again`, there is no step."""


class Move(NamedTuple):
    """The next iterate."""

    v: Array
    y: Array
    bounds: BoundState


class Strategy:
    """As it stands, this is the strategy for a problem with no bound and no inequality."""

    def prepare(self, it: Iterate, fresh: Array) -> Iterate:
        """The iterate with its slacks set, and with a first guess at the active set if `fresh`."""
        return it

    def dual_residual(self, it: Iterate) -> Array:
        """The part of the Lagrangian's gradient that the bounds do not balance."""
        return it.gradient

    def can_enter_barrier(self, it: Iterate) -> Array:
        """Whether a barrier could take over if this step fails."""
        return jnp.bool_(False)

    def plan(self, it: Iterate, sub: Subproblem, error: Array) -> Plan:
        return Plan.holding(jnp.zeros_like(it.bounds.active), jnp.bool_(True), it.v)

    def terms(self, it: Iterate, plan: Plan) -> BoundTerms:
        return BoundTerms(jnp.zeros(it.v.shape, bool), jnp.zeros_like(it.v), it.units.penalty)

    def solve(self, system: System, factor: Any, step: Step) -> Step:
        """`step` with its dv and dy filled in."""
        dv, dy = system.solve(factor, step.gradient)
        return step._replace(dv=dv, dy=dy)

    def review(self, it: Iterate, step: Step, definite: Array) -> Review:
        return Review(step.plan, jnp.bool_(False), jnp.bool_(False))

    def longest(self, it: Iterate, step: Step) -> Array:
        """The first step length to try."""
        return jnp.ones_like(step.shift)

    def confine(self, it: Iterate, plan: Plan, v: Array, length: Array) -> Array:
        """A trial point, brought within the bounds."""
        return v

    def reset_slacks(self, it: Iterate, plan: Plan, slacks: Array, ideal: Array) -> Array:
        """The slacks at a trial point. The `ideal` ones would leave no primal residual."""
        return slacks

    def barrier_change(self, it: Iterate, plan: Plan, v: Array) -> Array | float:
        """What each variable's bounds add to the merit function's change from `it.v` to v."""
        return 0.0

    def barrier_gradient(self, it: Iterate, step: Step) -> Array | float:
        return 0.0

    def accept(self, it: Iterate, step: Step, move: Move, length: Array) -> Move:
        """Complete the `move` that the line search found. Its `length` is 0 if it failed."""
        return move

    def enter_barrier(self, it: Iterate, error: Array) -> Move:
        return Move(it.v, it.here.y, it.bounds)
