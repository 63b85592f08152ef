"""The decision to stop, and with what status, or to restart."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import beyond, norm
from .._core.precision import FLOAT32
from .._problem import Problem
from .._status import Status, first_status
from . import constants as k
from .bounds import active_set
from .direction import Direction
from .iterate import Iterate
from .line_search import is_crossover
from .merit import Merit
from .optimality import NewtonCheck, is_solution, longest_step, rows_conflict
from .resolution import is_resolved
from .scaling import magnitudes
from .state import State
from .verification import check_step


class Decision(NamedTuple):
    status: Array
    restart: Array
    restored: Array
    """Whether restoration has reached its goal."""
    escaped: Array
    """Whether x ran off before any feasible point was seen."""
    feasible_seen: Array
    violation: Array
    """That of each hard row, beyond rounding."""
    infeasibility: Array
    """The largest scaled violation."""
    newton_size: Array


def judge(
    user: Problem, merit: Merit, direction: Direction, state: State, max_steps: Array
) -> Decision:
    """`merit` holds the iterate and the Newton step from it, if one was found."""
    it, phase, found = merit.it, state.phase, direction.found
    finite, restoring, tol = it.here.finite, phase.restoring, it.tol
    violation = beyond(user.violation(it.here.rows), it.optimality.row_noise) * user.hard
    infeasibility = norm(violation / it.units.rows)
    distance = norm((it.here.x - it.origin.x) / magnitudes(user, it.origin.x))
    feasible, out_of_steps = infeasibility <= tol, state.answer.steps >= max_steps
    # Scales and rounding grow with the distance travelled, and far away they hide any conflict.
    clearly_feasible = (infeasibility + user.eps**0.75) * jnp.maximum(distance, 1) <= k.RESTORED

    last_chance = (state.records.idle > 0) | out_of_steps
    newton = check_step(merit, direction, phase)
    optimal = found & _is_optimal(merit, newton, last_chance)
    diverges = ~restoring & (infeasibility <= k.LOOSE * tol) & _diverges(it, distance, optimal)
    penalty = jnp.sum(violation * (violation / phase.omega))
    restored = restoring & (feasible | (penalty < phase.goal))
    feasible_seen = phase.feasible_seen | finite & (clearly_feasible | restored)
    stuck = state.records.idle >= k.PATIENCE
    exhausted, stalled = phase.restarts >= k.RESTARTS, stuck & (phase.restarts >= k.RESTARTS - 1)

    solved, hidden = optimal & ~restoring & ~diverges, jnp.bool_(False)
    if it.v.dtype == FLOAT32:
        hidden = lax.cond(solved, lambda: ~is_resolved(direction, newton.singular), lambda: solved)
    # If f still holds x against the rows, the violation is not at its own minimum.
    slope = norm(user.movable(it.here.f_gradient) * it.units.x)
    balanced = optimal & restoring & ~restored & (slope > tol * penalty)
    optimal, stuck = optimal & ~balanced, stuck | balanced
    status = first_status(
        (~finite & (state.retreats >= k.RETREATS), Status.NONFINITE),
        (finite & diverges & feasible_seen, Status.UNBOUNDED),
        (solved, jnp.where(hidden, Status.STALLED, Status.SUCCESS)),
        (optimal & restoring & ~restored, Status.INFEASIBLE),
        (finite & out_of_steps, Status.MAX_STEPS),
        (finite & (stalled | diverges & exhausted), Status.STALLED),
    )
    suspect = ~restoring & ~feasible & ~exhausted & found & _seems_infeasible(user, merit)
    restart = finite & (restored | stuck | suspect | diverges)
    # Stored, or XLA would compile all of the above again for each array that depends on it.
    stored = lax.optimization_barrier(
        jnp.stack([status, restart, restored, diverges, feasible_seen])
    )
    restart, restored, diverges, feasible_seen = jnp.unstack(stored[1:] > 0)
    measured = violation, infeasibility, newton.size
    return Decision(stored[0], restart, restored, diverges, feasible_seen, *measured)


def _is_optimal(merit: Merit, newton: NewtonCheck, last_chance: Array) -> Array:
    """Return whether the point passes the test of success, and no further step is worth taking.

    The run has a say only in how long it polishes a point that passes.
    """
    it = merit.it
    error, feasibility = it.optimality.error, it.optimality.residuals.feasibility
    left = it.problem.admissible(-merit.residual - merit.residual_change)
    passes = it.here.finite & is_solution(error, newton, it.tol)
    passes &= ~rows_conflict(it.problem, it.optimality, merit.residual, left, it.tol)
    exact = (newton.size <= k.STEP * it.tol) | (error <= it.problem.eps)
    exact |= newton.singular & (newton.size > longest_step(it.tol))
    on_bounds = ~is_crossover(merit) & ~active_set.reaches_bound(it, merit.step.plan)
    polished = (it.loose | exact & on_bounds) & (last_chance | (feasibility <= it.tol / k.POLISH))
    return passes & polished


def divergence_limit(dtype: jnp.dtype) -> float:
    """The distance, in multiples of max(|x0|, 1), beyond which x has gone to infinity."""
    return min(1e20, float(jnp.finfo(dtype).max) ** 0.3)


def _diverges(it: Iterate, distance: Array, optimal: Array) -> Array:
    """Return whether f has fallen far below zero and still falls, though x or f is out of range.

    A bound that lies ahead of x, however far, ends the descent.
    """
    here, eps, slope, (x0, f0) = it.here, it.problem.eps, it.units.objective, it.origin
    f = here.objective
    far, fall = divergence_limit(here.x.dtype), f0 - f
    # Along a flat valley, rounding in the curvature across it ends the descent much sooner.
    valley = (distance > eps**-k.VALLEY) & (eps**0.75 * (here.terms.gradient @ abs(here.x)) > slope)
    if here.problem.backend.quasi_newton:  # It may have measured no curvature.
        valley |= distance > jnp.where(it.loose, eps ** -k.BFGS_VALLEY[0], eps ** -k.BFGS_VALLEY[1])
    falling = (f < -abs(f0)) & (slope > k.FALLING * fall) & ~(optimal & ~it.loose)
    overflows = (fall > far * abs(f0)) & (f < -(float(jnp.finfo(here.x.dtype).max) ** 0.45))
    diverges = ((distance > far) | valley) & falling | overflows
    if here.problem.bounds is None:
        return diverges
    ahead = jnp.where(here.x > x0, here.problem.bounds[1], here.problem.bounds[0])
    gains = abs(here.f_gradient * (here.x - x0))
    return diverges & ~(norm(jnp.where(jnp.isinf(ahead), gains, 0)) < k.FALLING * norm(gains))


def _seems_infeasible(user: Problem, merit: Merit) -> Array:
    """Whether y grows as a Farkas certificate does, on rows that the step barely improves."""
    it = merit.it
    work = -jnp.sum(jnp.where(user.hard, it.here.y * it.here.margins, 0))
    barely = merit.norm(merit.residual + merit.residual_change) > 0.9 * merit.size
    return (work > k.FARKAS * it.n * it.units.objective) & barely
