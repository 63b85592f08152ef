"""The bounds on the variables and slacks. Arrays have a row for the lower and the upper ones."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.problem import Problem
from ..context import Context
from ..subproblem import Point, joined, of_inequalities


class Box(NamedTuple):
    edges: Array
    exists: Array
    """False for an infinite bound, and for a variable that equal bounds fix."""

    @classmethod
    def of(cls, problem: Problem, point: Point) -> "Box":
        far = jnp.full_like(point.x, jnp.inf)
        lower, upper = problem.bounds or (-far, far)
        lower = joined(lower, jnp.zeros_like(point.s))
        upper = joined(upper, jnp.full_like(point.s, jnp.inf))
        edges = jnp.stack([lower, upper])
        return cls(edges, jnp.isfinite(edges) & (lower < upper))

    @property
    def total(self) -> Array:
        return jnp.sum(self.exists, dtype=self.edges.dtype)

    def inward(self, v: Array) -> Array:
        """A move or a force, as seen from each wall."""
        return jnp.where(self.exists, np.array([[1], [-1]], v.dtype) * v, 0)

    def gaps(self, v: Array) -> Array:
        """1 where there is no wall."""
        return jnp.where(self.exists, self.inward(v - self.edges), 1)

    def net(self, forces: Array) -> Array:
        """The sum of the forces with which the walls push inward."""
        forces = jnp.where(self.exists, forces, 0)
        return forces[0] - forces[1]

    def onto(self, held: Array, v: Array) -> Array:
        return jnp.where(held[0], self.edges[0], jnp.where(held[1], self.edges[1], v))

    def clip(self, v: Array, margin: Array | None = None) -> Array:
        edges = self.edges if margin is None else self.edges + self.inward(margin)
        return jnp.clip(v, edges[0], edges[1])

    def touched(self, point: Point) -> Array:
        return self.exists & (self.gaps(point.primal) == 0)


def first_slacks(point: Point, rows: Array) -> Point:
    """A row with a multiplier starts as active."""
    values, y = of_inequalities(rows, point.s), of_inequalities(point.y, point.s)
    return point._replace(s=jnp.where(y > 0, 0, jnp.maximum(values, 0)))


def ideal_slacks(context: Context, trial: Point, rows: Array, weights: Array) -> Array:
    """The slacks that minimise the merit function, if they may be negative."""
    sub = context.sub
    ideal = rows - sub.omega_tilde * sub.anchor + (sub.delta - 1 / weights) * trial.y
    return of_inequalities(ideal, trial.s)
