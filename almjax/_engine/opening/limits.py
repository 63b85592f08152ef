"""The bounds and the inequalities' limits, as one array of one-sided constraints."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem import Problem


class Limits(NamedTuple):
    """The constraints sign · (v − edge) ≥ 0 on v = (x, g).

    Arrays have a row for the lower limits and one for the upper. What a problem cannot have is left
    out, since each entry costs work in every pass: x if it has no bounds, and the second row if
    there is only g ≥ 0.
    """

    n_bounded: int
    n_eq: int
    edges: Array
    exists: Array
    fixed: Array
    """Where both limits are equal. The lower one then stands for both, and is always held."""
    width: Array

    @classmethod
    def of(cls, problem: Problem, x: Array) -> "Limits":
        pairs = zip(problem.bounds or (x[:0], x[:0]), problem.row_limits, strict=True)
        lower, upper = (jnp.concatenate([of_x, rows[problem.n_eq :]]) for of_x, rows in pairs)
        sides = 1 if problem.bounds is None and problem.limits is None else 2
        edges = jnp.stack([lower, jnp.where(lower < upper, upper, jnp.inf)][:sides])
        fixed = jnp.stack([lower == upper, jnp.zeros(lower.shape, bool)][:sides])
        n_bounded = 0 if problem.bounds is None else x.size
        return cls(n_bounded, problem.n_eq, edges, jnp.isfinite(edges), fixed, upper - lower)

    @property
    def free(self) -> Array:
        """The constraints that may be either active or inactive."""
        return self.exists & ~self.fixed

    def over_v(self, of_x: Array, of_rows: Array) -> Array:
        """Return the entries that belong to v, of a vector over x and one over all rows."""
        parts = [part for part in (of_x[: self.n_bounded], of_rows[self.n_eq :]) if part.size]
        return jnp.concatenate(parts or [of_x[:0]])

    def on_x(self, of_v: Array) -> Array | float:
        """Return the part of a vector over v that belongs to x."""
        return of_v[: self.n_bounded] if self.n_bounded else 0.0

    def on_rows(self, of_equalities: Array, of_v: Array) -> Array:
        """Return a vector over all rows, in which the inequalities have their part of `of_v`."""
        parts = [part for part in (of_equalities, of_v[self.n_bounded :]) if part.size]
        return jnp.concatenate(parts or [of_equalities])

    def inward(self, of_v: Array) -> Array:
        """Return sign · `of_v` for each side."""
        return of_v * np.array([[1], [-1]], of_v.dtype)[: len(self.edges)]

    def gaps(self, v: Array) -> Array:
        """Return the value of each constraint, or 1 where there is none."""
        return jnp.where(self.exists, self.inward(v - self.edges), 1)


def net(sides: Array) -> Array:
    """Return the lower limits' entries less the upper limits'."""
    return sides[0] - sides[1] if len(sides) > 1 else sides[0]


def total(sides: Array) -> Array:
    """Return the lower limits' entries plus the upper limits'."""
    return sides[0] + sides[1] if len(sides) > 1 else sides[0]
