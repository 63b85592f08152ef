"""MALM's subproblem: for a fixed multiplier estimate λ and a fixed ω̃, and with δ = ω + ω̃,

    minimise  f(x) + |c(x) − ω̃λ|² / (2δ).

Up to a constant, this is the augmented Lagrangian of the paper's problem (10) with ξ eliminated.
An inequality enters as the row g(x) − s, with a slack s ≥ 0. Our y is the paper's λ + λ̃.
"""

from typing import NamedTuple

from jax import Array


class Subproblem(NamedTuple):
    omega: Array
    omega_tilde: Array
    """In the units of ω."""
    estimate: Array
    """λ."""

    @property
    def delta(self) -> Array:
        return self.omega + self.omega_tilde

    def primal_residual(self, rows: Array, y: Array) -> Array:
        """The second row of the root function (13): c + ωλ + δ(y − λ)."""
        return rows + self.omega * y + self.omega_tilde * (y - self.estimate)
