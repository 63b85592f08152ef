"""Bounds and slacks by projection, with Newton steps on the variables that are free."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.problem import Problem
from ..context import Context
from ..subproblem import Point, joined, of_inequalities
from ..system import Hold, System
from .box import Box, first_slacks, ideal_slacks
from .interface import Walls

_NEAR = 1e-3  # The scaled distance within which a wall can hold a variable.


class Projected(Walls):
    """A variable near a wall that the merit function presses it against is sent to the wall."""

    def start(
        self, problem: Problem, point: Point, rows: Array, inside: Array, cap: Array
    ) -> tuple[Point, Any]:
        return first_slacks(point, rows), ()

    def balance(
        self, problem: Problem, state: Any, point: Point, gradient: Array
    ) -> tuple[Array, Any]:
        box = Box.of(problem, point)
        pressed = box.touched(point) & (box.inward(gradient) > 0)
        return jnp.where(pressed[0] | pressed[1], 0, gradient), 0.0

    def plan(self, context: Context) -> Any:
        """The walls to hold."""
        point, units = context.point, context.primal_units
        box, dy = Box.of(context.problem, point), -2 * context.defect / context.sub.delta
        extra = joined(-context.here.jacobian.transpose_times(dy), of_inequalities(dy, point.s))
        # A sharp penalty's pull changes sign from step to step, so the multipliers have a say too.
        press = box.inward(context.gradient + jnp.where(context.solved, 0, extra))
        press = jnp.maximum(press, box.inward(context.gradient)) * units / context.units.objective
        gaps = box.gaps(point.primal) / units
        # The margin shrinks with the projected gradient, so that the right set is found in the end.
        margin = jnp.clip(jnp.max(jnp.minimum(press, gaps)), context.standing.error, _NEAR)
        return (press > 0) & (gaps <= jnp.minimum(margin, press))

    def hold(self, context: Context, plan: Any) -> Hold:
        return Hold(plan[0] | plan[1], jnp.zeros_like(context.gradient))

    def direct(self, system: System, plan: Any) -> tuple[Point, Any]:
        context, v = system.context, system.context.point.primal
        move = Box.of(context.problem, context.point).onto(plan, v) - v
        return system.solve(context.gradient, context.defect, move), plan

    def confine(self, context: Context, plan: Any, trial: Point, length: Array) -> Point:
        box = Box.of(context.problem, context.point)
        return trial.with_primal(box.onto(plan & (length == 1), box.clip(trial.primal)))


class Shifted(Projected):
    """No slack variables: each is replaced by its best value at every point.

    What remains of an inequality's penalty is min(g − ω̃λ, 0)² / (2δ).
    """

    def settle(
        self, context: Context, plan: Any, trial: Point, rows: Array, weights: Array
    ) -> Point:
        return trial._replace(s=jnp.maximum(ideal_slacks(context, trial, rows, weights), 0))
