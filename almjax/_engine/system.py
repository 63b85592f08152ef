"""The Newton system (14) over (x, s, y), with the slacks eliminated."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import ROUNDING
from .._linear.kkt import KKT
from . import constants as k
from .box import joined, on_rows
from .iterate import Iterate
from .optimality import curvature_error
from .subproblem import Subproblem


class BoundTerms(NamedTuple):
    """What the bounds add to the system."""

    pinned: Array
    """The variables and slacks that are fixed, or that the step holds on a bound."""
    sigma: Array
    """The barrier's curvature Σ."""
    penalty_unit: Array
    """For each row, the δ at which its penalty is as stiff as the rest of the matrix."""


class Diagonals(NamedTuple):
    """The part of the system that depends on the plan for the bounds."""

    pinned: Array
    sigma: Array
    softness: Array
    """1/Σ for each slack, which is what its elimination adds to δ."""
    moderate: Array
    """The δ that is factored."""

    @classmethod
    def of(cls, it: Iterate, sub: Subproblem, terms: BoundTerms, restoring: Array) -> "Diagonals":
        problem, n = it.problem, it.n
        softness = jnp.where(terms.pinned[n:], 0, 1 / terms.sigma[n:])
        floor = terms.penalty_unit / (problem.backend.condition_limit(it.v.dtype) * _share(it))
        floor = jnp.where(restoring, jnp.minimum(floor, problem.omega), floor)
        moderate = jnp.maximum(sub.delta + on_rows(softness, problem), floor)
        return cls(terms.pinned, terms.sigma[:n], softness, moderate)


class System(NamedTuple):
    it: Iterate
    sub: Subproblem
    diagonals: Diagonals

    @property
    def kkt(self) -> KKT:
        here, (pinned, _, softness, moderate) = self.it.here, self.diagonals
        delta, free = self.sub.delta + on_rows(softness, here.problem), ~pinned[: self.it.n]
        inexact = here.problem.inexact_rows(here.x, self.it.optimality.row_noise, self.it.units.x)
        return KKT(
            here.problem.backend, here.hessian, here.jacobian, delta, moderate, free, inexact
        )

    def factor(self, diagonal: Array) -> Any:
        return self.kkt.factor(self.diagonals.sigma + diagonal)

    def solve(self, factor: Any, gradient: Array, move: Array | None = None) -> tuple[Array, Array]:
        """The Newton step (dv, dy), given the `move` of the pinned variables. NaN if indefinite."""
        it, problem, n = self.it, self.it.problem, self.it.n
        jacobian, residual = it.here.jacobian, self.sub.primal_residual(it.rows, it.here.y)
        a, b = -gradient[:n], -residual
        if move is not None:
            a = a - it.here.hessian.times(move[:n])
            b = b + on_rows(move[n:], problem) - jacobian.times(move[:n])
        # A free slack's gradient fixes part of dy. Solving for the rest avoids a division by Σ.
        known = on_rows(jnp.where(self.diagonals.pinned[n:], 0, -gradient[n:]), problem)
        if problem.n_ineq:
            a, b = a + jacobian.transpose_times(jnp.asarray(known)), b - self.sub.delta * known
        most = jnp.where(problem.hard.all(), *k.KRYLOV_STEPS)
        noise = it.optimality.row_rounding / 32
        dx, dy = self.kkt.solve(factor, a, b, problem.eps**0.4, noise, most)
        dx = dx if move is None else dx + move[:n]
        ds = self._slack_step(dx, dy, dy + known, residual)
        return joined(dx, ds if move is None else ds + move[n:]), dy + known

    def correct(self, factor: Any, miss: Array) -> tuple[Array, Array]:
        """The second-order correction, which removes `miss` from the rows."""
        dx, dy = self.kkt.solve_moderate(factor, jnp.zeros_like(self.it.here.x), -miss)
        return joined(dx, self._slack_step(dx, dy, dy, miss)), dy

    def is_regular(self, factor: Any, dual: Array) -> Array:
        """Whether the Hessian along the active constraints is nonsingular.

        `dual` is the scaled gradient of the Lagrangian that the solve has left, beyond rounding.
        """
        it, curvature = self.it, self.it.here.curvature
        left = dual + ROUNDING * it.problem.eps
        error = curvature_error(left) * it.units.objective / it.units.x / it.units.x
        sizes = jnp.where(curvature > 0, curvature, it.metric)
        return self.kkt.is_regular(factor, self.diagonals.sigma, sizes, error)

    def _slack_step(self, dx: Array, rest: Array, dy: Array, residual: Array) -> Array:
        """From the slack's row or from its own equation, whichever rounds less."""
        it, n_eq = self.it, self.it.problem.n_eq
        from_rows = (it.here.jacobian.times(dx) + self.sub.delta * dy + residual)[n_eq:]
        softness = self.diagonals.softness
        slack = softness > it.units.penalty[n_eq:]
        return jnp.where(slack, from_rows, -rest[n_eq:] * softness)


def _share(it: Iterate) -> Array | float:
    """The slopes in each row's variables, beside their unit. They fade along a stable trajectory.

    A factorisation would lose such slopes in the rounding of a weight that suits the others.
    """
    here, units = it.here, it.units
    if here.problem.backend.iterative:  # Uneven weights would only slow it down.
        return 1.0
    slopes = (here.terms.gradient + here.terms.dual) * units.x / units.objective
    share = here.jacobian.row_sizes(units.x * slopes) / units.rows
    return jnp.where(share > 0, jnp.clip(100 * share, it.problem.eps**0.4, 1), 1)
