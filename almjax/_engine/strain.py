"""Multipliers that mean nothing, because the linearised rows contradict each other.

Dependent rows do so wherever they are violated, and y then takes up the contradiction divided by
ω̃. While the violation still falls, the contradiction is only the linearisation's, and the
curvature that such a y gives the Lagrangian would mislead the next step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import largest_each
from .._core.problem import Problem, Units

_JUMP = 100  # How far y must leap beyond its last credible size.
_FALLING = 0.8


class Strain(NamedTuple):
    present: Array
    credible: Array
    """The size of the last y without strain, in its unit."""
    violation: Array

    @classmethod
    def none(cls, zero: Array) -> "Strain":
        return cls(jnp.bool_(False), zero, zero)

    def at(
        self, problem: Problem, rows: Array, y: Array, anchor: Array, first: Units, units: Units
    ) -> "Strain":
        """The strain at the next point."""
        scaled = lambda v: jnp.where(problem.hard, v / units.multipliers, 0)
        violation, size, leap = largest_each(
            problem.violation(rows) / first.rows, scaled(y), scaled(y - anchor)
        )
        present = leap > _JUMP * jnp.maximum(self.credible, 1)
        present &= violation < _FALLING * self.violation
        return Strain(present, jnp.where(present, self.credible, size), violation)
