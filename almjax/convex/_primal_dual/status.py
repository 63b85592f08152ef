"""Whether an iterate is a solution or a proof that there is none, and how to go on if not.

A verdict that holds as promised is kept, but the steps go on until it holds strictly or they stall.
So a wrong guess of the units, on which the promise rests, costs steps and not the truth.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.loops import select
from ..._status import RUNNING, Status, first_status
from .._certificates import Proof, descent_ray, infeasibility, is_unbounded
from .._optimality import Errors, Point, errors, feasibility_tolerance, residuals
from .._problem import Problem
from .move import Move

WITHIN_REACH = 10  # One centring step can shrink the gap by this factor,
_NEARLY_SOLVED = 1e3  # and remove residuals of this many tolerances.
_MOST_CENTRINGS = 4  # More fail only where the feasible set has no interior, and so no centre.
# Steps without progress before giving up. Eight take a healthy solve through all its digits.
BRIEF, PATIENT = 8, 30
_PROGRESS = 0.9  # A step that leaves more of the least error than this is only creeping.


class Goal(NamedTuple):
    tol: Array
    floor: Array  # See `objective_floor`.
    first_x: Array  # The first x.
    seeking: Array  # Whether any point well inside the cone will do.


class Review(NamedTuple):
    best: Point
    verdict: Array  # On `best`, or RUNNING.
    status: Array  # Set once the verdict is final, or there is no hope of one.
    error: Array  # The least so far.
    futile: Array  # Reviews in a row that showed no progress.
    centring_aim: Array  # For the next step: see `predict_and_correct`.
    centrings: Array


def first_review(point: Point) -> Review:
    running, count, zero = jnp.int32(RUNNING), jnp.int32(0), jnp.zeros((), point.x.dtype)
    return Review(point, running, running, zero + jnp.inf, count, zero, count)


def review(problem: Problem, goal: Goal, last: Review, moved: Move, settled: Array) -> Review:
    (point, _, at), strict = moved.to, feasibility_tolerance(goal.tol)
    left = residuals(problem, point, at)
    error = errors(problem, point, at, left, floor=goal.floor, tol=goal.tol, settled=settled)
    passes, unsolved = error.promised <= 1, last.verdict != Status.SUCCESS
    infeasible = infeasibility(problem, point, at, strict)
    if problem.origin is None:
        ray = unsolved & is_unbounded(problem, point.x, at, goal.first_x)
        unbounded = Proof(ray, ray)
        found = problem.cone.contains(at.rows - point.s / 2) | (passes & (error.gap <= 1))
    else:
        unbounded = descent_ray(problem, point.x - goal.first_x, strict)
        found = error.inside

    finished = (moved.centred & error.inside) | (last.centrings >= _MOST_CENTRINGS)
    status = first_status(
        ((goal.seeking & found) | (finished & (error.strict <= 1)), Status.SUCCESS),
        (infeasible.strict, Status.INFEASIBLE),
        (unbounded.strict, Status.UNBOUNDED),
    )
    provisional = first_status(
        (passes, Status.SUCCESS),
        (infeasible.promised & unsolved, Status.INFEASIBLE),
        (unbounded.promised & unsolved, Status.UNBOUNDED),
    )
    verdict, better = jnp.where(status == RUNNING, provisional, status), error.promised < last.error
    keep = (verdict != RUNNING) | ((last.verdict == RUNNING) & (better | jnp.isinf(last.error)))
    verdict = jnp.where(keep, verdict, last.verdict)

    # Far from the end, a curved problem can make progress that the error does not show.
    counts = (verdict != RUNNING) | (error.gap <= 1) | (problem.origin is not None)
    progress = error.promised < _PROGRESS * last.error
    futile = jnp.where(counts, last.futile + 1, last.futile)
    futile = jnp.where(progress | (verdict != last.verdict), 0, futile)
    hopeless = (status == RUNNING) & (futile > jnp.where(verdict == RUNNING, PATIENT, BRIEF))
    centring_aim, centrings = _centring(problem, last, moved, error)
    return Review(
        best=select(keep, point, last.best),
        verdict=verdict,
        status=jnp.where(hopeless, jnp.int32(Status.STALLED), status),
        error=jnp.where(better, error.promised, last.error),
        futile=futile,
        centring_aim=centring_aim,
        centrings=centrings,
    )


def _centring(problem: Problem, last: Review, moved: Move, error: Errors) -> tuple[Array, Array]:
    """The last steps centre. That makes x feasible, and as accurate as f along a curved boundary.

    A curved problem centres until its residuals are small too, lest μ fall to rounding first.
    """
    nearly = error.promised <= _NEARLY_SOLVED
    blocked = (last.centring_aim > 0) & (moved.length < 1) & (error.promised > 1)
    is_centring = (error.gap <= WITHIN_REACH) & (nearly | (problem.origin is None))
    is_centring &= ~blocked & (last.centrings < _MOST_CENTRINGS)
    centring_aim = jnp.where(is_centring, jnp.minimum(1, 0.5 / error.gap), 0)
    return centring_aim, jnp.where(is_centring & nearly, last.centrings + 1, last.centrings)
