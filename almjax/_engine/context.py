"""What the parts of the engine need to know about the current step."""

from typing import Any, NamedTuple

from jax import Array

from .._core.problem import Linearisation, Problem
from .optimality import Optimality
from .scaling import Scales
from .subproblem import Point, Subproblem
from .walls import Walls


class Context(NamedTuple):
    problem: Problem
    point: Point
    here: Linearisation
    scales: Scales
    optimality: Optimality
    sub: Subproblem
    walls: Walls
    wall_state: Any

    def merit_change(self, d_f: Array, d_rows: Array, step: Point, linear: bool = False) -> Array:
        penalty = self.sub.merit_change(self.here.rows, self.point, d_f, d_rows, step, linear)
        return penalty + self.walls.merit_change(self.wall_state, self.point, step, linear)

    def slope(self, step: Point) -> Array:
        d_f, d_rows = (self.here.gradient * step.x).sum(), self.here.jacobian.times(step.x)
        return self.merit_change(d_f, d_rows, step, linear=True)
