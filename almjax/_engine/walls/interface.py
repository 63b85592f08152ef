"""What the engine asks of a treatment of bounds and slacks. This base class has neither."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.problem import Problem
from ..context import Context
from ..subproblem import Point
from ..system import Hold, System


class Outcome(NamedTuple):
    """What came of a step."""

    point: Point
    length: Array
    share: Array
    """Of the longest step allowed."""
    slope: Array
    """Of the merit function."""
    idle: Array


@dataclasses.dataclass(frozen=True)
class Walls:
    """A state lasts from step to step. A plan is the treatment chosen for one step."""

    quadratic: bool = False
    """Whether the problem is known to be a quadratic program."""

    # Between steps.

    def start(
        self, problem: Problem, point: Point, rows: Array, inside: Array, cap: Array
    ) -> tuple[Point, Any]:
        """The slacks and the first state. `inside` asks for a barrier, `cap` limits its weight."""
        return point, ()

    def balance(
        self, problem: Problem, state: Any, point: Point, gradient: Array
    ) -> tuple[Array, Any]:
        """The gradient less the walls' forces, and the sum of each force times its gap."""
        return gradient, 0.0

    def is_inside(self, state: Any) -> Array:
        return jnp.bool_(False)

    def wants_barrier(self, state: Any) -> Array:
        return jnp.bool_(False)

    def ask_for_barrier(self, state: Any) -> Any:
        return state

    def can_enter(self, context: Context) -> Array:
        return jnp.bool_(False)

    def at_blind_corner(self, context: Context, plan: Any, saddle: Array) -> Array:
        """Whether walls that exert no force may hide a way down from this solution."""
        return jnp.bool_(False)

    def enter(self, context: Context, plan: Any, whole: Array) -> tuple[Point, Any]:
        """Move off the walls and start a barrier, as from afar if `whole`."""
        return context.point, context.walls

    def advance(
        self, context: Context, plan: Any, step: Point, found: Outcome
    ) -> tuple[Point, Any]:
        """The next point and state."""
        return found.point, context.walls

    def wait(self, context: Context) -> Any:
        """The state after a finishing step was rejected."""
        return context.walls

    # The Newton step.

    def plan(self, context: Context) -> Any:
        return ()

    def hold(self, context: Context, plan: Any) -> Hold:
        zeros = jnp.zeros_like(context.gradient)
        return Hold(zeros > 0, zeros)

    def direct(self, system: System, plan: Any) -> tuple[Point, Any]:
        return system.solve(system.context.gradient, system.context.defect), plan

    def review(
        self, system: System, plan: Any, step: Point, definite: Array
    ) -> tuple[Any, Array, Array]:
        """The plan, whether the step stands, and whether to try again with that plan."""
        return plan, definite, jnp.bool_(False)

    # The line search.

    def weight(self, plan: Any) -> Array | float:
        """The barrier's."""
        return 0.0

    def finishing(self, context: Context, plan: Any) -> Array:
        """Whether this step leaves the barrier for the active set. It is whole or nothing."""
        return jnp.bool_(False)

    def landing(self, context: Context, plan: Any) -> Array:
        """Whether this step takes a variable onto a wall, with a barrier to fall back on."""
        return jnp.bool_(False)

    def pull(self, context: Context, plan: Any) -> Array | float:
        """The barrier's gradient."""
        return 0.0

    def barrier_change(self, context: Context, plan: Any, trial: Point) -> Array | float:
        return 0.0

    def longest(self, context: Context, plan: Any, step: Point) -> Array | float:
        return 1.0

    def confine(self, context: Context, plan: Any, trial: Point, length: Array) -> Point:
        return trial

    def settle(
        self, context: Context, plan: Any, trial: Point, rows: Array, weights: Array
    ) -> Point:
        """Improve the slacks, now that the rows' values are known."""
        return trial
