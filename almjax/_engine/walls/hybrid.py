"""The default: steps on an active set while a few guesses find one, and a barrier otherwise.

A solve starts on the active set, so a good start is kept and an inactive wall has no effect. If
it needs the barrier, it returns to the active set to finish.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.loops import repeat, select
from ..._core.problem import Problem
from ..context import Context
from ..subproblem import Point, of_inequalities
from ..system import Hold, System
from . import active_set, barrier
from .barrier import Aim
from .box import Box, first_slacks, ideal_slacks
from .interface import Outcome, Walls

_MOST_GUESSES = 3  # Each costs a factorisation. With one, small problems take 12% more steps.
_FINISHING_SHIFT = 1e-4  # An active set that needs more has no minimum nearby.


class _State(NamedTuple):
    held: Array
    forces: Array
    """Of the barrier's walls; zero on the active set."""
    weight: Array
    cap: Array
    """On the weight. It falls whenever a barrier problem is nearly solved, so the weight must."""
    finish_below: Array
    """The weight at which the active set may be tried again. Infinite before any barrier."""
    inside: Array
    wanted: Array
    nearly_done: Array


class _Plan(NamedTuple):
    on_set: Array
    guesses: Array
    aim: Aim


def _box(context: Context) -> Box:
    return Box.of(context.problem, context.point)


def _tries_to_finish(state: _State) -> Array:
    return state.inside & state.nearly_done & (state.weight <= state.finish_below)


class Hybrid(Walls):
    def start(
        self, problem: Problem, point: Point, rows: Array, inside: Array, cap: Array
    ) -> tuple[Point, Any]:
        point = first_slacks(point, rows)
        box, zero, no = Box.of(problem, point), jnp.zeros((), point.x.dtype), jnp.bool_(False)
        never, wanted = zero + jnp.inf, inside & (box.total > 0)
        forces = jnp.zeros_like(box.edges)
        return point, _State(box.touched(point), forces, zero, cap, never, no, wanted, no)

    def balance(
        self, problem: Problem, state: Any, point: Point, gradient: Array
    ) -> tuple[Array, Any]:
        box = Box.of(problem, point)
        pressed = state.held & (box.inward(gradient) > 0) & ~state.inside
        left = jnp.where(pressed[0] | pressed[1], 0, gradient - box.net(state.forces))
        return left, jnp.sum(box.gaps(point.primal) * state.forces)

    def is_inside(self, state: Any) -> Array:
        return state.inside

    def wants_barrier(self, state: Any) -> Array:
        return state.wanted

    def ask_for_barrier(self, state: Any) -> Any:
        return state._replace(wanted=~state.inside)

    def can_enter(self, context: Context) -> Array:
        return _box(context).total > 0

    def at_blind_corner(self, context: Context, plan: Any, saddle: Array) -> Array:
        box = _box(context)
        idle = (box.inward(context.gradient) <= 0) | saddle & ~plan.aim.active
        return (box.touched(context.point) & idle).any() & (context.walls.finish_below == jnp.inf)

    def enter(self, context: Context, plan: Any, whole: Array) -> tuple[Point, Any]:
        state, yes, no = context.walls, jnp.bool_(True), jnp.bool_(False)
        point, weight, forces = barrier.enter(context, state.cap, whole, self.quadratic)
        state = state._replace(forces=forces, weight=weight, finish_below=weight)
        return point, state._replace(inside=yes, wanted=no, nearly_done=no)

    def advance(
        self, context: Context, plan: Any, step: Point, found: Outcome
    ) -> tuple[Point, Any]:
        state, box, aim, point = self.wait(context), _box(context), plan.aim, found.point
        inside, accepted = ~plan.on_set, found.length > 0
        dz = barrier.force_step(context, aim.target, step)
        keep = barrier.least_kept(context, aim.weight)
        length = barrier.longest(jnp.where(box.exists, -dz / state.forces, 0), keep)
        forces = state.forces + length * dz
        if self.quadratic:
            y = context.point.y + length * step.y
            point = point._replace(y=jnp.where(inside & (found.share == 1), y, point.y))
        else:
            forces = barrier.lifted(context, forces, aim.weight, point, found.length)

        left = jnp.maximum(-found.slope, context.standing.worth)
        centred = (found.length > 0.5) & (left < box.total * aim.weight)
        centred &= not self.quadratic  # Its merit function holds only the barrier's tangent.
        lowered = jnp.maximum(aim.weight / 5, context.problem.eps**3 * context.units.objective)
        cap = jnp.where(inside & (centred | ~accepted | found.idle), lowered, state.cap)
        return point, state._replace(
            held=jnp.where(accepted | inside, aim.active, state.held),
            forces=jnp.where(accepted, jnp.where(inside, forces, 0), state.forces),
            weight=jnp.where(inside, aim.weight, state.weight),
            cap=jnp.where(self.finishing(context, plan), state.weight, cap),
            inside=inside,
            wanted=~accepted & ~inside & (box.total > 0),
            nearly_done=inside & aim.nearly_done,
        )

    def wait(self, context: Context) -> Any:
        state = context.walls
        below = jnp.where(_tries_to_finish(state), state.weight / 100, state.finish_below)
        return state._replace(finish_below=below, nearly_done=jnp.bool_(False))

    def plan(self, context: Context) -> Any:
        state, zeros = context.walls, jnp.zeros_like(context.walls.forces)
        aim = Aim(jnp.zeros_like(state.weight), zeros, state.held, jnp.bool_(False))
        return _Plan(~state.inside | _tries_to_finish(state), jnp.int32(0), aim)

    def hold(self, context: Context, plan: Any) -> Hold:
        stiffness = context.walls.forces / _box(context).gaps(context.point.primal)
        pinned = plan.on_set & (plan.aim.active[0] | plan.aim.active[1])
        return Hold(pinned, jnp.where(plan.on_set, 0, stiffness[0] + stiffness[1]))

    def direct(self, system: System, plan: Any) -> tuple[Point, Any]:
        """One solve on the active set. Two with the barrier: a probe, and the step."""
        context, v = system.context, system.context.point.primal
        move = _box(context).onto(plan.on_set & plan.aim.active, v) - v

        def solve(last: tuple[Point, Any, Array]) -> tuple[Point, Any, Array]:
            step, plan, probed = last
            choose = lambda: barrier.aim(system, step, self.quadratic)
            plan = plan._replace(aim=lax.cond(probed, choose, lambda: plan.aim))
            gradient = context.gradient + self.pull(context, plan)
            return system.solve(gradient, context.defect, move), plan, jnp.bool_(True)

        first = jax.tree.map(jnp.zeros_like, context.point), plan, jnp.bool_(False)
        indefinite = lambda last: jnp.isnan(last[0].x.sum())
        return repeat(solve, first, until=indefinite, most=jnp.where(plan.on_set, 1, 2))[:2]

    def review(
        self, system: System, plan: Any, step: Point, definite: Array
    ) -> tuple[Any, Array, Array]:
        held, finishing = plan.aim.active, self.finishing(system.context, plan)
        wrong = active_set.misjudged(system, held, step)
        right, last = ~wrong.any(), plan.guesses + 1 >= _MOST_GUESSES
        # At a degenerate solution noise decides the signs, which is no reason to leave it.
        right |= last & system.context.solved & ~finishing
        refused = definite & ~right & last
        refused = plan.on_set & (refused | finishing & (system.shift > _FINISHING_SHIFT))
        revise = plan.on_set & definite & ~right & ~refused
        plan = _Plan(
            on_set=plan.on_set & ~(refused & finishing),
            guesses=plan.guesses + revise.astype(jnp.int32),
            aim=plan.aim._replace(active=held ^ (revise & wrong)),
        )
        return plan, definite & ~refused & ~revise, revise | refused & finishing

    def weight(self, plan: Any) -> Array | float:
        return plan.aim.weight

    def finishing(self, context: Context, plan: Any) -> Array:
        return plan.on_set & context.walls.inside

    def landing(self, context: Context, plan: Any) -> Array:
        return plan.on_set & (plan.aim.active & ~_box(context).touched(context.point)).any()

    def pull(self, context: Context, plan: Any) -> Array | float:
        return jnp.where(plan.on_set, 0, barrier.pull(context, plan.aim.weight, plan.aim.target))

    def barrier_change(self, context: Context, plan: Any, trial: Point) -> Array | float:
        if self.quadratic:
            return jnp.sum(self.pull(context, plan) * (trial.primal - context.point.primal))
        return jnp.where(plan.on_set, 0, barrier.change(context, plan.aim.weight, trial))

    def longest(self, context: Context, plan: Any, step: Point) -> Array | float:
        box = _box(context)
        closing = -box.inward(step.primal) / box.gaps(context.point.primal)
        keep = barrier.least_kept(context, plan.aim.weight)
        return jnp.where(plan.on_set, 1, barrier.longest(closing, keep))

    def confine(self, context: Context, plan: Any, trial: Point, length: Array) -> Point:
        box = _box(context)
        gaps, keep = box.gaps(context.point.primal), barrier.least_kept(context, plan.aim.weight)
        margin = jnp.maximum(
            keep / 2 * gaps, jnp.minimum(gaps, context.problem.eps * abs(box.edges))
        )
        v = box.clip(trial.primal, jnp.where(plan.on_set, 0, margin))
        return trial.with_primal(box.onto(plan.on_set & (length == 1) & plan.aim.active, v))

    def settle(
        self, context: Context, plan: Any, trial: Point, rows: Array, weights: Array
    ) -> Point:
        ideal, inside = ideal_slacks(context, trial, rows, weights), trial.s
        if not self.quadratic:
            spread = plan.aim.weight / of_inequalities(weights, ideal)
            inside = jnp.maximum(barrier.best_slacks(ideal, spread), trial.s / 5)
        return select(
            plan.on_set, trial._replace(s=jnp.maximum(ideal, 0)), trial._replace(s=inside)
        )
