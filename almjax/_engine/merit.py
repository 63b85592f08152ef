"""The merit function, for a step from (v, y) to (v⁺, y⁺) with the primal residual r:

    f(x⁺) − yᵀ(c(x⁺) − s⁺) + Σ ω (y⁺ − y)² / 2 + ν |r(v⁺, y⁺)| + barrier terms.

It is the paper's primal-dual merit function with a norm in place of its square. The norm is
weighted by 1/ω̃, and ν is as small as descent allows, so that a sharp ω̃ does not shorten steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import ROUNDING, norm, sum_each
from . import constants as k
from .bounds import Strategy
from .box import on_rows
from .iterate import Iterate, Step


def weighted_norm(rows: Array, weights: Array) -> Array:
    return jnp.sqrt(jnp.sum(rows * (weights * rows)))


class Merit(NamedTuple):
    it: Iterate
    step: Step
    strategy: Strategy
    weights: Array
    residual: Array
    residual_change: Array
    """What the linearised problem predicts for a full step."""
    size: Array
    """|r|."""
    nu: Array
    """The penalty parameter ν."""
    slope: Array

    @classmethod
    def of(
        cls, it: Iterate, step: Step, strategy: Strategy, residual: Array, weights: Array
    ) -> "Merit":
        here, problem, n = it.here, it.problem, it.n
        change = here.jacobian.times(step.dv[:n]) - on_rows(step.dv[n:], problem)
        change += problem.omega * step.dy
        hard = here.y * problem.hard
        square, fall, of_step, of_hard = sum_each(
            *(residual * (weights * r) for r in (residual, change)),
            *(y * (y / weights) for y in (step.dy, hard)),
        )
        size = jnp.sqrt(square)
        slope = (step.gradient + strategy.barrier_gradient(it, step)) @ step.dv
        fall = jnp.where(size > 0, fall / size, 0)
        # Far from a solution y may be all wrong. Near one, a ν that covers it only blocks steps.
        far = jnp.minimum(it.error / k.NEAR, 1)
        nu = 2 * jnp.sqrt(of_step) + far * jnp.sqrt(of_hard)
        nu = jnp.maximum(nu, jnp.where(fall < 0, -2 * slope / fall, 0))
        nu = jnp.minimum(nu, size)  # The subproblem's own penalty is no steeper.
        slope = jnp.minimum(slope + nu * fall, 0)
        return cls(it, step, strategy, weights, residual, change, size, nu, slope)

    def norm(self, rows: Array) -> Array:
        return weighted_norm(rows, self.weights)

    def change(
        self, v: Array, y: Array, f: Array, rows: Array, residual: Array, miss: Array
    ) -> tuple[Array, Array]:
        """From the iterate to (v, y), where the functions and the residual have these values.

        The squared norm of `miss` comes with it, from the same kernel.
        """
        it, here, moved = self.it, self.it.here, v - self.it.v
        rows = rows - here.rows - on_rows(moved[it.n :], it.problem)
        of_rows, square, missed = sum_each(
            it.problem.omega * (y - here.y) ** 2 / 2 - here.y * rows,
            *(r * (self.weights * r) for r in (residual, miss)),
        )
        perturbation = (self.step.gradient - it.gradient) * moved
        of_v = jnp.sum(perturbation + self.strategy.barrier_change(it, self.step.plan, v))
        penalty = self.nu * (jnp.sqrt(square) - self.size)
        return f - here.f + of_rows + of_v + penalty, missed

    @property
    def rounding(self) -> Array:
        """A rise of less than this is no evidence against a step."""
        it, here, eps = self.it, self.it.here, self.it.problem.eps
        # f may be a sum of terms that cancel. Near a solution, allow for those of its curvature.
        terms = jnp.where(it.converged, here.terms.gradient, abs(here.f_gradient))
        of_f = ROUNDING * eps * (abs(here.f) + terms @ abs(it.problem.movable(here.x)))
        rows = it.optimality.row_rounding
        of_rows = self.nu * self.norm(rows) + abs(here.y) @ rows
        of_bounds = norm(it.bounds.multipliers * it.v_rounding) if it.problem.has_bounds else 0
        return of_f + of_rows + of_bounds + eps * it.units.objective
