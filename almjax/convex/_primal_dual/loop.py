"""Step until the point is a solution, or a proof that there is none.

A verdict that holds as promised is kept, but the steps go on until it holds strictly or they stall.
So a wrong guess of the units, on which the promise rests, costs steps and not the truth.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.loops import iterate, select
from ..._status import RUNNING, Status, first_status
from .._batching import when
from .._certificates import descent_ray, infeasibility, is_unbounded
from .._optimality import Point, Result, errors, gap_ceiling, residuals
from .._problem import Problem
from .move import Iterate, move
from .start import Start

_WITHIN_REACH = 10  # One centring step can shrink the gap by this factor,
_NEARLY_SOLVED = 1e3  # and remove residuals of this many tolerances.
_MOST_FINISHES = 4  # More fail only where the feasible set has no interior, and so no centre.
_SUSPECT_TAU = 1e-3  # From here on, there may be no solution.
_SETTLED = 2  # Quiet steps in a row. One can be the luck of rounding.
_SHORT = 0.1
_MOST_IDLE = 8
_PATIENCE = 30


class _Progress(NamedTuple):
    here: Iterate
    tau: Array  # What τ would be, had it never been divided out.
    idle: Array  # Short steps in a row.
    caution: Array
    centred: Array
    blocked: Array
    quiet: Array  # Steps in a row that had little left to gain.
    steps: Array
    failure: Array  # A status, if no further step is possible.
    due: Array  # Whether the point is worth a test.


class _State(NamedTuple):
    progress: _Progress
    finish: Array  # See `predict_and_correct`.
    finishes: Array
    best: Point
    error: Array  # The least so far.
    verdict: Array  # On `best`.
    futile: Array  # Tests since the gap closed that found no better point.
    status: Array


def run(
    problem: Problem,
    start: Start,
    *,
    seeking: Array,
    tol: Array,
    strict: Array,
    max_steps: Array,
    steps: Array,
    status: Array,
) -> Result:
    """Run if `status` is RUNNING. If `seeking`, any point well inside the cone is a success."""
    cone, anchor = problem.cone, start.iterate.point.x

    def take_step(progress: _Progress, finish: Array) -> _Progress:
        moved = move(problem, progress.here, finish, progress.caution)
        (point, _, at), tau = moved.to, progress.tau * moved.tau
        gap = point.s @ point.z
        idle = jnp.where(moved.length < _SHORT, progress.idle + 1, 0)
        failure = first_status(
            (~moved.convex, Status.INVALID_INPUT),
            (~jnp.isfinite(gap + tau + at.value + point.x.sum()), Status.STALLED),
            (idle > (_MOST_IDLE if problem.origin else _PATIENCE), Status.STALLED),
            (progress.steps + 1 >= max_steps, Status.MAX_STEPS),
        )
        near = gap <= _WITHIN_REACH * gap_ceiling(point.x, at, start.floor, tol)
        due = near | (tau < _SUSPECT_TAU) | (failure != RUNNING) | (problem.origin is None)
        quiet = moved.gain <= _WITHIN_REACH * tol * jnp.maximum(abs(at.value), start.floor)
        quiet = jnp.where(quiet, progress.quiet + 1, 0)
        blocked = (finish > 0) & (moved.length < 1)
        return _Progress(moved.to, tau, idle, moved.caution, moved.centred, blocked, quiet, progress.steps + 1, failure, due)

    def advance(state: _State) -> _State:
        progress = take_step(state.progress, state.finish)
        # Tests cost as much as steps, and are pointless far from the end.
        tested = when(
            progress.due, lambda state: test(state, progress), state._replace(progress=None)
        )
        return tested._replace(progress=progress)

    def test(state, progress) -> _State:
        point, _, at = progress.here
        left = residuals(problem, point, at)
        error = errors(problem, point, at, left, floor=start.floor, tol=tol, settled=progress.quiet >= _SETTLED)
        infeasible, surely_infeasible = infeasibility(problem, point, at, strict)
        if problem.origin is None:
            unbounded = ~seeking & is_unbounded(problem, point.x, at, anchor)
            surely_unbounded = unbounded & (state.verdict != Status.SUCCESS)
            found = seeking & (cone.contains(at.rows - point.s / 2) | (error.promised <= 1) & (error.gap <= 1))
        else:
            unbounded, surely_unbounded = descent_ray(problem, point, anchor, strict)
            found = seeking & error.inside

        finished = (progress.centred & error.inside) | (state.finishes >= _MOST_FINISHES)
        solved = found | ((error.strict <= 1) & finished)
        unsolved = state.verdict != Status.SUCCESS
        verdict = first_status(
            (found | (error.promised <= 1), Status.SUCCESS),
            (surely_infeasible | (infeasible & unsolved), Status.INFEASIBLE),
            (surely_unbounded | (unbounded & unsolved), Status.UNBOUNDED),
        )
        better = error.promised < state.error
        keep = (verdict != RUNNING) | ((better | jnp.isinf(state.error)) & (state.verdict == RUNNING))
        verdict = jnp.where(keep, verdict, state.verdict)
        # Far from the end, a curved problem can make progress that the error does not show.
        counts = (verdict != RUNNING) | (error.gap <= 1) | (problem.origin is not None)
        futile = jnp.where(better | (verdict != state.verdict), 0, state.futile + counts)
        status = first_status(
            (solved, Status.SUCCESS),
            (surely_infeasible, Status.INFEASIBLE),
            (surely_unbounded, Status.UNBOUNDED),
            (futile > jnp.where(verdict == RUNNING, _PATIENCE, _MOST_IDLE), Status.STALLED),
        )
        finishing = (error.gap <= _WITHIN_REACH) & ((error.promised <= _NEARLY_SOLVED) | (problem.origin is None))
        finishing &= state.finishes < _MOST_FINISHES
        finishing &= ~progress.blocked | (error.promised <= 1)
        return _State(
            None,
            finish=jnp.where(finishing, jnp.minimum(1, 0.5 / error.gap), 0),
            finishes=state.finishes + (finishing & (error.promised <= _NEARLY_SOLVED)),
            best=select(keep, point, state.best),
            error=jnp.where(better, error.promised, state.error),
            verdict=verdict,
            futile=futile,
            status=jnp.where(status == RUNNING, progress.failure, status),
        )

    no = jnp.bool_(False)
    zero, one, running = jnp.int32(0), jnp.ones_like(tol), jnp.int32(RUNNING)
    failure = first_status((steps >= max_steps, Status.MAX_STEPS))
    due = (failure != RUNNING) | (status != RUNNING)
    progress = _Progress(start.iterate, one, zero, 0 * one, no, no, zero, steps, failure, due)
    point, status = start.iterate.point, jnp.where(status == RUNNING, failure, status)
    end = iterate(
        advance, _State(progress, 0 * one, zero, point, jnp.inf * one, running, zero, status)
    )
    stands = (end.verdict != RUNNING) & (end.progress.failure != Status.INVALID_INPUT)
    return Result(end.best, jnp.where(stands, end.verdict, end.status), end.progress.steps)
