"""MALM's subproblem: for fixed λ and ω̃, and with δ = ω + ω̃,

    minimise  f(x) + |c(x) − ω̃λ|² / (2δ).

Up to a constant, this is the augmented Lagrangian of the paper's problem (10) with ξ eliminated.
An inequality enters as the row g(x) − s, with a slack s ≥ 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Point(NamedTuple):
    """A primal-dual iterate, or a step between two."""

    x: Array
    s: Array
    y: Array
    """λ + λ̃ in the paper."""


def minus_slacks(rows: Array, s: Array) -> Array:
    return rows - on_inequalities(s, rows) if s.size else rows


def on_inequalities(v: Array, rows: Array) -> Array:
    """v, with zeros in front for the equalities."""
    return jnp.pad(v, (rows.size - v.size, 0))


def of_inequalities(v: Array, s: Array) -> Array:
    return v[v.size - s.size :]


class Subproblem(NamedTuple):
    omega: Array
    omega_tilde: Array
    """In the user's units."""
    anchor: Array
    """λ in the paper."""

    @property
    def delta(self) -> Array:
        return self.omega + self.omega_tilde

    def penalised(self, rows: Array, point: Point) -> Array:
        return minus_slacks(rows, point.s) - self.omega_tilde * self.anchor

    def defect(self, rows: Array, point: Point) -> Array:
        """The second row of the root function (13): c + ωλ + δ(y − λ)."""
        offset = self.omega * point.y + self.omega_tilde * (point.y - self.anchor)
        return minus_slacks(rows, point.s) + offset

    def merit_change(
        self,
        rows: Array,
        point: Point,
        d_f: Array,
        d_rows: Array,
        step: Point,
        linear: bool = False,
    ) -> Array:
        """The change in the primal-dual merit function, f + (|penalised|² + |defect|²) / (2δ).

        This is (15) with ν = 1 and the terms in ξ at their best value. Differences are formed
        before squares, because the terms can dwarf their change. `linear` gives the slope.
        """
        d_penalised = minus_slacks(d_rows, step.s)
        d_defect = d_penalised + self.delta * step.y
        half = 0.0 if linear else 0.5
        terms = d_penalised * (self.penalised(rows, point) + half * d_penalised)
        terms += d_defect * (self.defect(rows, point) + half * d_defect)
        return d_f + jnp.sum(terms / self.delta)

    def best_slacks(self, rows: Array, point: Point, barrier: Array | float) -> Array:
        """The slacks that minimise the merit function minus barrier · Σ log s."""
        centre = rows - self.omega_tilde * self.anchor + self.delta * point.y / 2
        centre, spread = of_inequalities(centre, point.s), of_inequalities(self.delta, point.s)
        far = (abs(centre) + jnp.sqrt(centre**2 + 2 * barrier * spread)) / 2
        return jnp.where(centre >= 0, far, barrier * spread / (2 * far))
