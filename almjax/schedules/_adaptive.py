"""The default schedule."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.checks import check_positive
from .._core.record import record
from ._interface import Progress, Schedule

_MILDEST = 1e-2


@record
class Adaptive(Schedule):
    """The default. It sets λ ← y at every step, and lets ω̃ fall with the violation:

        ω̃ = |c + ωy| / ρ,   ρ = 100 max(1, m/10) + 3 |y|,

    for m rows, in scaled units and Euclidean norms. A step can then change y by about ρ, which
    keeps multipliers from blowing up where rows are dependent or inconsistent, and near a solution
    it is Newton's step, so convergence is superlinear. ω̃ is at most 0.01, and for a soft row at
    most ω/100.

    Attributes:
        start: A floor for the first ω̃. It falls tenfold with each step.
    """

    start: Any = 1e-8

    def __post_init__(self) -> None:
        check_positive("start", self.start)

    def init(self, progress: Progress) -> Array:
        return jnp.full_like(progress.error, self.start)

    def update(self, progress: Progress, state: Array) -> tuple[Array, bool, Array]:
        residuals, y, omega = progress.residuals, progress.multipliers, progress.omega
        rho = 100 * max(1, residuals.size / 10) + 3 * jnp.sqrt(jnp.sum(y * y))
        omega_tilde = jnp.minimum(jnp.sqrt(residuals @ residuals) / rho, _MILDEST)
        omega_tilde = jnp.maximum(omega_tilde, state)
        omega_tilde = jnp.where(omega > 0, jnp.minimum(omega_tilde, omega / 100), omega_tilde)
        return omega_tilde, True, state / 10
