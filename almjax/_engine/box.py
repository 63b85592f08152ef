"""The bounds on v = (x, s): those of x, and the inequalities' limits for their slacks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._problem import Problem


def joined(of_x: Array, of_slacks: Array) -> Array:
    return jnp.concatenate([of_x, of_slacks]) if of_slacks.size else of_x


def on_rows(of_slacks: Array, problem: Problem) -> Array | float:
    """With zeros in front for the equalities."""
    return jnp.pad(of_slacks, (problem.n_eq, 0)) if of_slacks.size else 0.0


def inward(d: Array) -> Array:
    """The part of d that points away from the lower bounds, and from the upper ones."""
    return d * np.array([[1], [-1]], d.dtype)


def either(sides: Array) -> Array:
    return sides[0] | sides[1]


class Box(NamedTuple):
    """Arrays have a row for the lower bounds and one for the upper. A fixed variable has none."""

    edges: Array
    exists: Array

    @classmethod
    def of(cls, problem: Problem, n: int) -> "Box":
        none = jnp.full(n, jnp.inf, problem.omega.dtype)
        lower, upper = problem.bounds or (-none, none)
        least, most = (limit[problem.n_eq :] for limit in problem.row_limits)
        edges = jnp.stack([joined(lower, least), joined(upper, most)])
        return cls(edges, jnp.isfinite(edges) & (edges[0] < edges[1]))

    @property
    def size(self) -> Array:
        return jnp.maximum(self.exists.sum(), 1).astype(self.edges.dtype)

    @property
    def fixed(self) -> Array:
        return self.edges[0] == self.edges[1]

    def gaps(self, v: Array) -> Array:
        """1 where there is no bound."""
        return jnp.where(self.exists, inward(v - self.edges), 1)

    def net(self, multipliers: Array) -> Array:
        """The lower bounds' multipliers minus the upper bounds'."""
        lower, upper = multipliers[0], multipliers[1]
        return jnp.where(self.exists[0], lower, 0) - jnp.where(self.exists[1], upper, 0)

    def clip(self, v: Array) -> Array:
        return jnp.clip(v, *self.edges)

    def onto(self, active: Array, v: Array) -> Array:
        return jnp.where(active[0], self.edges[0], jnp.where(active[1], self.edges[1], v))

    def longest(self, closing: Array, keep: Array | float = 0.0) -> Array:
        """The fraction-to-the-boundary rule, for gaps that a full step closes by these shares."""
        return jnp.minimum(1, (1 - keep) / jnp.max(jnp.where(self.exists, closing, 0), initial=0))
