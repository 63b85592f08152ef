"""When to stop, and with which status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.problem import largest
from .._status import Status, first_status
from .context import Context
from .newton import NewtonSystem
from .optimality import beyond
from .scaling import sizes
from .state import Attempt, Safeguards, State
from .subproblem import Point

_MOST_FAILURES = 8
_PATIENCE = 60  # Steps in which a first attempt must halve the violation.
MOST_POLISHING = 8


class Findings(NamedTuple):
    """What the Newton step says about the point that it starts from."""

    within_tolerance: Array
    optimal: Array
    """Within the tolerance, and as accurate as it will get."""
    blocked: Array
    """f no longer counts beside the penalty, and still the step removes no violation."""
    infeasible: Array
    stationary: Array
    """For the merit function, so that only negative curvature can lead on."""


def examine(
    system: NewtonSystem, step: Point, slope: Array, noise: Array, guards: Safeguards, tol: Array
) -> Findings:
    context = system.context
    problem, point, here, scales, optimality, sub, _, _ = context
    eps, hard = jnp.finfo(point.x.dtype).eps, problem.omega == 0
    distance = largest(step.x / sizes(point.x))

    violation = jnp.where(hard, problem.violation(here.rows), 0)
    stake = jnp.sum(violation**2 / sub.delta)
    flat = -slope <= noise + eps**0.75 * stake
    removed = -jnp.sum(here.jacobian.times(step.x) * violation / sub.delta)
    force = largest(jnp.where(hard, point.y + step.y, 0) / scales.multipliers)
    overwhelming = force > max(eps**-0.55, 1e5)
    blocked = ~_feasible(context, tol) & overwhelming & (removed < 0.01 * stake)
    infeasible = blocked & (flat | (guards.failures > 1))

    # Small residuals can hide a large error in x if the solution is degenerate: go on a while.
    accurate = (distance <= 100 * tol) | (optimality.error <= 1e-3 * tol)
    accurate |= (guards.polished >= MOST_POLISHING) | (guards.failures > 0)
    accurate |= (guards.polished > 0) & (optimality.error > 0.6 * guards.error)
    accurate &= _soft_rows_resolved(system, step, tol) | (guards.polished >= 3 * MOST_POLISHING)
    within = optimality.error <= tol
    stationary = within | flat | (distance <= eps**0.5)
    return Findings(within, within & accurate, blocked, infeasible, stationary)


def _feasible(context: Context, tol: Array) -> Array:
    hard = context.problem.omega == 0
    return largest(jnp.where(hard, context.optimality.row_errors, 0)) <= tol


def _soft_rows_resolved(system: NewtonSystem, step: Point, tol: Array) -> Array:
    """Whether removing what is left of c + ωy would leave the gradient as it is.

    With nearly dependent rows and a tiny ω, a residual far below `tol` can still move x a lot.
    """
    problem, optimality = system.context.problem, system.context.optimality
    soft = problem.omega > 0
    change = beyond(problem.movable(system.kkt.hessian.times(step.x)), optimality.rounding.gradient)
    exact = largest(jnp.where(soft, optimality.row_errors, 0)) == 0
    return exact | (largest(change / optimality.gradient_unit) <= 100 * tol)


def decide(
    attempt: Attempt,
    state: State,
    context: Context,
    findings: Findings,
    finite: Array,
    at_minimum: Array,
    trials_finite: Array,
) -> Array:
    here, guards, settings = context.here, state.safeguards, attempt.settings
    limit = 1e20 if jnp.finfo(here.f.dtype).bits >= 64 else 1e12
    beyond_reach = largest(state.point.x) > limit
    beyond_reach |= here.f < -limit * jnp.maximum(attempt.initial.objective, 1)
    undefined = ~(jnp.isfinite(here.f) & jnp.isfinite(here.rows).all())
    stuck = guards.failures > _MOST_FAILURES
    # A first attempt gives up early, to leave steps for the second.
    adrift = ~attempt.is_retry & (guards.waited > _PATIENCE) & attempt.engine.schedule._safeguarded
    return first_status(
        (undefined | stuck & ~(finite & trials_finite), Status.NONFINITE),
        (finite & findings.optimal & at_minimum, Status.SUCCESS),
        (finite & findings.infeasible & at_minimum, Status.INFEASIBLE),
        (beyond_reach & _feasible(context, settings.tol), Status.UNBOUNDED),
        (state.answer.steps >= settings.max_steps, Status.MAX_STEPS),
        (stuck | adrift | (largest(state.point.x) > limit**1.2), Status.STALLED),
    )
