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

    @property
    def primal(self) -> Array:
        return joined(self.x, self.s)

    def with_primal(self, v: Array) -> "Point":
        return Point(v[: self.x.size], v[self.x.size :], self.y)


def joined(of_x: Array, of_slacks: Array) -> Array:
    return jnp.concatenate([of_x, of_slacks]) if of_slacks.size else of_x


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
    """In the units of ω."""
    anchor: Array
    """λ in the paper."""

    @property
    def delta(self) -> Array:
        return self.omega + self.omega_tilde

    def defect(self, rows: Array, point: Point) -> Array:
        """The second row of the root function (13): c + ωλ + δ(y − λ)."""
        offset = self.omega * point.y + self.omega_tilde * (point.y - self.anchor)
        return minus_slacks(rows, point.s) + offset
