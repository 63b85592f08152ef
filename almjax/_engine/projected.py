"""Bounds and slacks by projection, with Newton steps on the variables that are free."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.problem import Linearisation, largest
from .scaling import Scales, sizes
from .subproblem import Point, Subproblem, of_inequalities
from .walls import Terms, Walls

_NEAR = 1e-3  # The scaled distance within which a wall can hold a variable.


class Projected(Walls):
    """A variable near a wall that the merit function presses it against is sent to the wall."""

    def enter(self, x: Array, push: Array) -> Array:
        return self.problem.clip(x)

    def start(self, x: Array, rows: Array, scales: Scales) -> tuple[Array, Any]:
        return jnp.maximum(rows[self.problem.n_eq :], 0), ()

    def terms(
        self, state: Any, point: Point, here: Linearisation, sub: Subproblem, scales: Scales
    ) -> Terms:
        x, s, y = point
        size, units = sizes(x), of_inequalities(scales.rows, s)
        pull = -(sub.penalised(here.rows, point) + sub.defect(here.rows, point)) / sub.delta
        press_x = (here.gradient - here.jacobian.transpose_times(pull)) * size / scales.objective
        press_s = of_inequalities(pull, s) * units / scales.objective
        lower, upper = self.problem.bounds or (-jnp.inf, jnp.inf)
        offset = x - jnp.where(press_x > 0, lower, upper)

        # The margin shrinks with the projected gradient, so that the right set is found in the end.
        slide_x = jnp.minimum(abs(press_x), abs(offset) / size)
        slide_s = jnp.minimum(press_s, s / units)
        margin = jnp.minimum(jnp.maximum(largest(slide_x), largest(slide_s)), _NEAR)
        held_x = (abs(offset) <= size * jnp.minimum(margin, abs(press_x))) & (press_x != 0)
        held_s = (s <= units * jnp.minimum(margin, press_s)) & (press_s > 0)

        rigid = jnp.finfo(x.dtype).eps ** -1.5
        stiffness = rigid * scales.objective / size**2
        softness = of_inequalities(scales.penalty, s) * jnp.where(held_s, 1 / rigid, rigid**0.5)
        return Terms(
            jnp.where(held_x, stiffness * offset, here.gradient - here.jacobian.transpose_times(y)),
            jnp.where(held_x, stiffness, 0),
            jnp.where(held_s, s / softness, of_inequalities(y, s)),
            softness,
        )

    def forces(self, state: Any, point: Point, gradient: Array) -> tuple[Array, Array]:
        lower, upper = self.problem.bounds or (-jnp.inf, jnp.inf)
        gap = jnp.where(gradient > 0, point.x - lower, upper - point.x)
        touch = jnp.finfo(gap.dtype).eps ** 0.75
        on_slacks = jnp.maximum(of_inequalities(point.y, point.s), 0)
        return (
            jnp.where(gap <= touch * sizes(point.x), gradient, 0),
            jnp.where(point.s <= touch, on_slacks, 0),
        )

    def confine(self, state: Any, point: Point, trial: Point, scales: Scales) -> Point:
        return Point(self.problem.clip(trial.x), jnp.maximum(trial.s, 0), trial.y)


class Shifted(Projected):
    """No slack variables: each is replaced by its best value at every point.

    What remains of an inequality's penalty is min(g − ω̃λ, 0)² / (2δ).
    """

    def settle(self, state: Any, trial: Point, rows: Array, sub: Subproblem) -> Point:
        return trial._replace(s=sub.best_slacks(rows, trial, barrier=0.0))
