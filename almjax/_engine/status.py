"""The decision to stop, and with what status, or to restart."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import beyond, norm, sum_each
from .._core.precision import FLOAT32
from .._linear.kkt import KKT
from .._problem import Problem
from .._status import Status, first_status
from . import constants as k
from .bounds import active_set
from .direction import Direction
from .iterate import Iterate
from .line_search import is_crossover
from .merit import Merit
from .optimality import is_solution, step_size
from .resolution import is_resolved
from .state import Phase, State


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


def judge(
    user: Problem, merit: Merit, direction: Direction, state: State, max_steps: Array
) -> Decision:
    """`merit` holds the iterate and the Newton step from it, if one was found."""
    it, phase, found = merit.it, state.phase, direction.found
    finite, restoring, tol = it.here.finite, phase.restoring, it.tol
    violation = beyond(user.violation(it.here.rows), it.optimality.row_noise) * user.hard
    infeasibility, distance = norm(violation / it.units.rows), it.frame.distance(it.here.x)
    feasible, out_of_steps = infeasibility <= tol, state.answer.steps >= max_steps
    # Units and rounding grow with the distance from the start, and far away they hide any conflict.
    clearly_feasible = (infeasibility + user.eps**0.75) * jnp.maximum(distance, 1) <= k.RESTORED

    last_chance = (state.records.idle > 0) | out_of_steps
    optimal = found & _is_optimal(merit, direction.system.kkt, phase, last_chance)
    diverges = ~restoring & (infeasibility <= k.LOOSE * tol) & _diverges(it, distance, optimal)
    penalty = jnp.sum(violation * (violation / phase.omega))
    restored = restoring & (feasible | (penalty < phase.goal))
    feasible_seen = phase.feasible_seen | finite & (clearly_feasible | restored)
    stuck = state.records.idle >= k.PATIENCE
    exhausted, stalled = phase.restarts >= k.RESTARTS, stuck & (phase.restarts >= k.RESTARTS - 1)

    solved, hidden = optimal & ~restoring & ~diverges, jnp.bool_(False)
    if it.v.dtype == FLOAT32:
        hidden = lax.cond(solved, lambda: ~is_resolved(direction), lambda: solved)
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
    return Decision(stored[0], restart, restored, diverges, feasible_seen, violation, infeasibility)


def _is_optimal(merit: Merit, kkt: KKT, phase: Phase, last_chance: Array) -> Array:
    """The test of success, and the reasons to take one more step though it passes."""
    it, step = merit.it, merit.step
    size = step_size(it.here.x, step.dv[: it.n], it.units.x)
    # Where the least violation is a flat valley, x need not stop following f along it.
    size *= jnp.where(phase.restoring, jnp.where(it.loose, 0.01, 1), _shortening(merit, kkt))
    size = size if phase.flat is None else jnp.where(phase.flat, 0, size)
    # If only rounding is left of the error, no step can make progress.
    loose = it.loose | (it.optimality.error <= it.problem.eps)
    passes = is_solution(it.optimality.error, size, step.shift, it.tol, loose)
    passes &= it.converged & ~_rows_conflict(merit)
    polished = last_chance | (it.optimality.residuals.feasibility <= it.tol / k.POLISH)
    on_bounds = it.loose | ~is_crossover(merit) & ~active_set.reaches_bound(it, step.plan)
    return it.here.finite & passes & polished & on_bounds


def _shortening(merit: Merit, kkt: KKT) -> Array:
    """By what factor the step may fall short of Newton's.

    The linear solve raises an ω that it cannot resolve. On nearly dependent soft rows the step
    then removes only a share of their residual, and moves x by that share of the way.
    """
    dy = jnp.where(merit.it.problem.hard, 0, merit.step.dy)
    raised = jnp.where(kkt.resolved > kkt.delta, kkt.resolved - kkt.delta, 0)
    left, removed = sum_each(dy * (raised * dy), dy * merit.residual_change)
    return jnp.where(left > 0, jnp.minimum(1 + left / abs(removed), k.SHORTENING), 1)


def _rows_conflict(merit: Merit) -> Array:
    """Whether a violation remains that is small only beside the units: no step removes it."""
    it = merit.it
    left = it.problem.admissible(-merit.residual - merit.residual_change)
    left = beyond(left, it.optimality.row_noise + abs(merit.residual) / 2)
    return norm(jnp.where(it.problem.hard, left / it.units.rows, 0)) > 1e-3 * it.tol


def divergence_limit(dtype: jnp.dtype) -> float:
    """The distance, in first units, beyond which x has gone to infinity."""
    return min(1e20, float(jnp.finfo(dtype).max) ** 0.3)


def _diverges(it: Iterate, distance: Array, optimal: Array) -> Array:
    """Whether f has kept falling until x or f is out of range."""
    here, eps, unit, first = it.here, it.problem.eps, it.units.objective, it.frame.objective
    far = divergence_limit(here.x.dtype)
    # Along a flat valley, rounding in the curvature across it ends the descent much sooner.
    valley = (distance > eps**-k.VALLEY) & (eps**0.75 * (here.terms.gradient @ abs(here.x)) > unit)
    if here.problem.backend.quasi_newton:  # It may have measured no curvature.
        limit = jnp.where(it.loose, eps ** -k.BFGS_VALLEY[0], eps ** -k.BFGS_VALLEY[1])
        valley |= (distance > limit) & (here.f < -(eps**-k.BFGS_FALL) * first)
    falling = (unit > 1e-3 * first) & ~(optimal & ~it.loose)
    overflows = (unit > far * first) & (here.f < -(float(jnp.finfo(here.x.dtype).max) ** 0.45))
    return ((distance > far) | valley) & falling | overflows


def _seems_infeasible(user: Problem, merit: Merit) -> Array:
    """Whether y grows as a Farkas certificate does, on rows that the step barely improves."""
    it = merit.it
    work = -jnp.sum(jnp.where(user.hard, it.here.y * it.here.margins, 0))
    barely = merit.norm(merit.residual + merit.residual_change) > 0.9 * merit.size
    return (work > k.FARKAS * it.n * it.units.objective) & barely
