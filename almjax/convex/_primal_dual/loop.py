"""Take steps, and review them once the end may be near."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.loops import iterate
from ..._core.norms import sum_each
from ..._status import RUNNING, Status, first_status
from ..._transforms.branching import when
from .._optimality import Errors, Result, errors, gap_ceiling, residuals
from .._problem import Problem
from .._status import BRIEF, PATIENT, Goal, Report, Review, review
from .move import Iterate, Move, move

_SUSPECT_TAU = 1e-3  # From here on, there may be no solution.
_SETTLED = 3  # Quiet steps in a row. Along a ray of slight descent, rounding can fake two.
_SHORT = 0.1  # A step that gains less than this is no progress.
_WITHIN_REACH = 10  # One centring step can shrink the gap by this factor,
_NEARLY_SOLVED = 1e3  # and remove residuals of this many tolerances.
_MOST_CENTRINGS = 4  # More fail only where the feasible set has no interior, and so no centre.


class _Centring(NamedTuple):
    aim: Array  # For the next step: see `predict_and_correct`.
    taken: Array


class _State(NamedTuple):
    here: Iterate
    review: Review
    centring: _Centring
    tau: Array  # What τ would be, had it never been divided out.
    least_sigma: Array  # See `predict_and_correct`.
    short: Array  # Short steps in a row.
    quiet: Array  # Steps in a row that had little left to gain.
    steps: Array

    @property
    def status(self) -> Array:
        return self.review.status


def run(
    problem: Problem, start: Iterate, goal: Goal, *, max_steps: Array, steps: Array, status: Array
) -> Result:
    """Run if `status` is RUNNING."""
    is_quadratic = problem.origin is not None

    def advance(state: _State) -> _State:
        moved = move(problem, state.here, state.centring.aim, state.least_sigma)
        (point, _, at), tau, steps = moved.to, state.tau * moved.tau, state.steps + 1
        gap, (variation, total) = point.s @ point.z, sum_each(abs(at.gradient * point.x), point.x)
        short = jnp.where(moved.length < _SHORT, state.short + 1, 0)
        failure = first_status(
            (~moved.convex, Status.INVALID_INPUT),
            (~jnp.isfinite(gap + tau + at.value + total), Status.STALLED),
            (short > (BRIEF if is_quadratic else PATIENT), Status.STALLED),
            (steps >= max_steps, Status.MAX_STEPS),
        )
        allowed = goal.tol * jnp.maximum(abs(at.value), goal.floor)
        quiet = jnp.where(moved.gain <= allowed, state.quiet + 1, 0)

        def examine() -> tuple[Review, _Centring]:
            left, settled = residuals(problem, point, at), quiet >= _SETTLED
            error = errors(
                problem, point, at, left, floor=goal.floor, tol=goal.tol, settled=settled
            )
            centred = (moved.centred & error.inside) | (state.centring.taken >= _MOST_CENTRINGS)
            # Far from the end, a curved problem can make progress that the error does not show.
            report = Report(centred, (error.gap <= 1) | is_quadratic, failure)
            latest = review(problem, goal, state.review, point, at, error, report)
            return latest, _next_centring(problem, state.centring, moved, error)

        # A review costs as much as a step on a small problem.
        near = gap <= _WITHIN_REACH * gap_ceiling(allowed, variation)
        due = near | (tau < _SUSPECT_TAU) | (failure != RUNNING) | (not is_quadratic)
        latest = when(due, examine, (state.review, state.centring._replace(aim=zero)))
        return _State(moved.to, *latest, tau, moved.least_sigma, short, quiet, steps)

    status = first_status((status != RUNNING, status), (steps >= max_steps, Status.MAX_STEPS))
    count, zero = jnp.int32(0), jnp.zeros_like(goal.tol)
    first = Review.first(start.point, status), _Centring(zero, count)
    end = iterate(advance, _State(start, *first, zero + 1, zero, count, count, steps))
    return Result(end.review.best, end.status, end.steps)


def _next_centring(problem: Problem, last: _Centring, moved: Move, error: Errors) -> _Centring:
    """The last steps centre. That makes x feasible, and as accurate as f along a curved boundary.

    A curved problem centres until its residuals are small too, lest μ fall to rounding first.
    """
    nearly = error.promised <= _NEARLY_SOLVED
    blocked = (last.aim > 0) & (moved.length < 1) & (error.promised > 1)
    is_centring = (error.gap <= _WITHIN_REACH) & (nearly | (problem.origin is None))
    is_centring &= ~blocked & (last.taken < _MOST_CENTRINGS)
    aim = jnp.where(is_centring, jnp.minimum(1, 0.5 / error.gap), 0)
    return _Centring(aim, last.taken + (is_centring & nearly))
