"""Take steps, and review them once the end may be near."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.loops import iterate
from ..._core.norms import sum_each
from ..._status import RUNNING, Status, first_status
from ..._transforms.branching import when
from .._optimality import Result, gap_ceiling
from .._problem import Problem
from .move import Iterate, move
from .status import BRIEF, PATIENT, WITHIN_REACH, Goal, Review, first_review, review

_SUSPECT_TAU = 1e-3  # From here on, there may be no solution.
_SETTLED = 2  # Quiet steps in a row. One can be the luck of rounding.
_SHORT = 0.1  # A step that gains less than this is no progress.


class _State(NamedTuple):
    here: Iterate
    review: Review
    tau: Array  # What τ would be, had it never been divided out.
    least_sigma: Array  # See `predict_and_correct`.
    short: Array  # Short steps in a row.
    quiet: Array  # Steps in a row that had little left to gain.
    steps: Array
    status: Array


def run(
    problem: Problem, start: Iterate, goal: Goal, *, max_steps: Array, steps: Array, status: Array
) -> Result:
    """Run if `status` is RUNNING."""
    is_quadratic = problem.origin is not None

    def advance(state: _State) -> _State:
        moved = move(problem, state.here, state.review.centring_aim, state.least_sigma)
        ((x, s, z), _, at), tau, steps = moved.to, state.tau * moved.tau, state.steps + 1
        gap, (variation, total) = s @ z, sum_each(abs(at.gradient * x), x)
        short = jnp.where(moved.length < _SHORT, state.short + 1, 0)
        failure = first_status(
            (~moved.convex, Status.INVALID_INPUT),
            (~jnp.isfinite(gap + tau + at.value + total), Status.STALLED),
            (short > (BRIEF if is_quadratic else PATIENT), Status.STALLED),
            (steps >= max_steps, Status.MAX_STEPS),
        )
        allowed = goal.tol * jnp.maximum(abs(at.value), goal.floor)
        quiet = jnp.where(moved.gain <= WITHIN_REACH * allowed, state.quiet + 1, 0)

        # A review costs as much as a step on a small problem.
        near = gap <= WITHIN_REACH * gap_ceiling(allowed, variation)
        due = near | (tau < _SUSPECT_TAU) | (failure != RUNNING) | (not is_quadratic)
        last = state.review._replace(centring_aim=jnp.where(due, state.review.centring_aim, 0))
        renew = lambda: review(problem, goal, last, moved, settled=quiet >= _SETTLED)
        latest = when(due, renew, last)
        status = jnp.where((latest.status == RUNNING) | ~moved.convex, failure, latest.status)
        return _State(moved.to, latest, tau, moved.least_sigma, short, quiet, steps, status)

    status = jnp.where(
        (status == RUNNING) & (steps >= max_steps), jnp.int32(Status.MAX_STEPS), status
    )
    count, one = jnp.int32(0), jnp.ones_like(goal.tol)
    first = _State(start, first_review(start.point), one, 0 * one, count, count, steps, status)
    end = iterate(advance, first)

    verdict = end.review.verdict
    stands = (end.status == Status.STALLED) & (verdict != RUNNING)
    stands |= (end.status == Status.MAX_STEPS) & (verdict == Status.SUCCESS)
    return Result(end.review.best, jnp.where(stands, verdict, end.status), end.steps)
