"""When to stop, and with which status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from .._core.norms import beyond, largest_each, share, sum_each
from .._status import Status, first_status
from .context import Context
from .line_search import NEARLY_NEWTON, Search
from .merit import Merit
from .newton import Direction
from .state import Attempt, Safeguards, State

MOST_FAILURES = 8  # Steps in a row that get nowhere. Each is damped ten times more than the last.
SHORT = 1e-2  # A step of less than this, in the units, may belong to the final convergence.
FLAT = 100  # A step that promises fewer tolerances of gain than this is as good as none.
_MOST_POLISHING = 20  # Steps within the tolerance: enough to cut a linear error a thousandfold.
_NOISY = 1e-4  # The largest error that is put down to rounding inside the user's functions.
_PATIENCE = 60  # Steps in which an attempt must halve the violation, if another can follow.
_MOST_RESTS = 1  # Likewise.
_SMALL = 1e-2  # A variable is wanted to `tol` of itself, down to this share of its unit.
_UNSHIFTED = 1e-6  # With more shift than this, a short step says nothing about the error in x.
_UNSOLVED = 0.1  # The share of the soft rows' defect that a Newton step may leave.
_UNEXPLAINED = 1e-4  # The share of the objective that a defect beyond the reach of x may be worth.
_STIFF = 1e3  # A step against more curvature than this, in the units, is short even far from rest.
_FUTILE = 1e-2  # A step that removes less of the violation than this shows a local minimum of it.


class Findings(NamedTuple):
    """What the Newton step says about the point that it starts from."""

    distance: Array
    """The step's length, in the variables' units."""
    promise: Array
    """The change in the objective that it predicts."""
    gain: Array
    """The same without rounding, relative to the objective."""
    own_gain: Array
    """The same with the penalties discounted, for those of clashing rows may dwarf f."""
    converging: Array
    """Whether the step or the error is clearly smaller than the last."""
    exact: Array
    """Whether the step solves the soft rows' equations. If not, it proves nothing about x."""
    optimal: Array
    infeasible: Array
    stationary: Array
    """For the merit function, so that only negative curvature can lead on."""


def examine(direction: Direction, merit: Merit, guards: Safeguards, quadratic: bool) -> Findings:
    context, step = merit.context, direction.step
    problem, here, optimality, tol = context.problem, context.here, context.optimality, context.tol
    eps, hard, violation = problem.eps, problem.hard, problem.violation(here.rows)
    size, unit = abs(context.point.x), context.terms.unit
    distance, error, own_error = largest_each(
        step.x / unit, step.x / jnp.maximum(size, _SMALL * unit), share(abs(step.x), size)
    )
    weighted = jnp.where(hard, violation / context.sub.delta, 0)
    softness = jnp.maximum(context.sub.delta, eps**2 * context.units.penalty)
    energy = lambda defect: jnp.where(hard, 0, defect * (defect / softness))
    unsolved = context.defect + merit.d_defect(step)
    penalties, d_penalties, stake, removed, work, allowed, left, unexplained = sum_each(
        problem.penalty(here.rows),
        jnp.where(hard, 0, violation * merit.d_rows / problem.omega),
        weighted * violation,
        -weighted * merit.d_rows,
        jnp.where(hard, -context.point.y * violation, 0),
        energy(_UNSOLVED * abs(context.defect) + optimality.rounding.rows),
        energy(unsolved),
        energy(unsolved - context.sub.delta * step.y),
    )
    # Rounding is no excuse for a defect that no move of x removes, if it weighs on the objective.
    slight = unexplained <= _UNEXPLAINED * (context.units.objective + penalties)
    exact = (left <= allowed) & slight
    predicted = jnp.sum(problem.movable(here.gradient) * step.x) + d_penalties
    promise = beyond(predicted, merit.noise)
    relative = lambda size: jnp.where(promise == 0, 0, promise / (abs(size) + context.terms.thrust))
    gain = relative(here.f + penalties)

    # Small residuals can hide a large error in x, so the step must be small too: beside x, and
    # beside the steps before it, in case x is far from zero but known to many digits.
    short = error <= jnp.maximum(jnp.minimum(10 * tol, tol**0.5 * guards.travel), 2 * eps)
    # A condition whose terms all vanish may hide a variable far below its unit, or just a y of 0.
    strict = optimality.excess <= eps**1.5
    strict |= (own_error <= tol) & (optimality.excess <= eps**0.75) & optimality.rows_hold
    settled = (gain <= tol) | (distance > guards.distance / 100) | (distance <= 100 * eps)
    optimal = short & strict & (settled | (guards.distance == jnp.inf))
    converging = (distance < guards.distance / 2) & ~short
    converging |= (optimality.excess < 0.75 * guards.excess) & ~strict
    # At a degenerate solution the steps shrink slowly or wander, and the residuals must do.
    lingering = (guards.polished >= _MOST_POLISHING) & (distance < tol**0.5) | (guards.idle > 0)
    if quadratic:  # Steps that stop converging there show rounding, or a choice among solutions.
        lingering |= (guards.polished > 0) & ~converging
    # Where f falls to zero, every step gains a share of what is left of it.
    spent = (gain <= FLAT * tol) | (promise <= 1e-3 * tol * context.units.objective)
    optimal |= lingering & optimality.rows_hold & spent

    # Farkas's certificate: the multipliers do work on the violation, and exert no net force.
    standing = context.standing
    force = jnp.maximum(context.units.objective, optimality.force)
    force = jnp.maximum(force, jnp.maximum(standing.dual * context.units.objective, standing.gap))
    infeasible = (
        (hard_error(context) > tol) & (removed < _FUTILE * stake) & (force < eps**0.4 * work)
    )

    wandering = (distance < SHORT) & (distance > guards.distance)
    wandering &= -merit.slope <= _STIFF * distance**2 * context.units.objective
    stationary = context.solved | (distance <= eps) | (-merit.slope <= merit.noise) | wandering
    return Findings(
        distance=distance,
        promise=abs(predicted),
        gain=gain,
        own_gain=relative(abs(here.f) + penalties / FLAT),
        converging=converging,
        exact=exact,
        optimal=direction.found & context.solved & optimal & exact,
        infeasible=direction.found & infeasible,
        stationary=stationary,
    )


def hard_error(context: Context) -> Array:
    return largest_each(jnp.where(context.problem.hard, context.optimality.row_errors, 0))[0]


def at_rounding(
    direction: Direction,
    findings: Findings,
    guards: Safeguards,
    search: Search,
    gained: Array,
    quadratic: bool,
) -> Array:
    """Whether the point is as good as the arithmetic allows, now that a step gained nothing."""
    context = direction.system.context
    optimality, tol, distance = context.optimality, context.tol, findings.distance
    within = context.solved & ((findings.gain <= tol) | (distance <= 10 * tol))
    refuted = within & optimality.rows_hold & ~search.accepted & quadratic
    within &= (direction.system.shift <= _UNSHIFTED) | (optimality.excess == 0)
    # Rounding inside the user's functions shows only in values that do not follow a tiny step.
    hidden = (
        (optimality.error <= _NOISY) & (distance <= _NOISY * guards.travel) & (search.share < 1)
    )
    hidden &= direction.system.shift < NEARLY_NEWTON
    frozen = search.frozen & (optimality.excess >= guards.excess)
    spent = (within | hidden) & ~gained & optimality.rows_hold | frozen
    return spent & findings.exact & ~findings.converging | refuted


def runaway(dtype: DTypeLike) -> float:
    """The growth of x or of −f, in its first unit, that shows a problem to be unbounded."""
    return 1e20 if jnp.finfo(dtype).bits >= 64 else 1e12


def limits(attempt: Attempt, state: State, context: Context, outgrown: Array) -> Array:
    """The status if a limit has been reached. `outgrown` says whether any row is."""
    guards, first = state.safeguards, state.first
    limit = runaway(context.tol.dtype)
    far = (largest_each(state.point.x / first.x)[0] > limit) & (guards.quiet == 0)
    # The tail of a bell falls like an exponential, so f must fall much further, or get stuck.
    fall = -context.here.f / first.objective
    far |= fall > max(limit, float(jnp.finfo(fall.dtype).max) ** 0.3)
    far |= (fall > limit) & (guards.failures > MOST_FAILURES)
    # Rests in vain call for a milder penalty, which the later attempts already have.
    rests = _MOST_RESTS * jnp.where(attempt.first_step == 0, 1, 8)
    adrift = ~attempt.patient & ((guards.waited > _PATIENCE) | (guards.rests > rests))
    feasible = context.optimality.residuals.feasibility <= context.tol
    return first_status(
        (far & feasible & ~outgrown, Status.UNBOUNDED),
        (state.answer.steps >= attempt.settings.max_steps, Status.MAX_STEPS),
        (far | adrift | (guards.failures > MOST_FAILURES), Status.STALLED),
    )
