"""The status, for both methods: whether an iterate is a solution or a proof that there is none.

A status that holds as promised is provisional, and the steps go on until it holds strictly or they
stall. So a wrong guess of the units, on which the promise rests, costs steps and not the truth.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import select
from .._status import RUNNING, Status, first_status
from ._certificates import Proof, infeasibility, unboundedness
from ._optimality import Errors, Point, feasibility_tolerance
from ._problem import Expansion, Problem

# Steps without progress before giving up. Eight take a healthy solve through all its digits.
BRIEF, PATIENT = 8, 30
_PROGRESS = 0.9  # A step that leaves more of the least error than this is no progress.


class Goal(NamedTuple):
    tol: Array
    floor: Array  # See `objective_floor`.
    first_x: Array
    phase_one: Array  # Whether any point well inside the cone will do.
    proofs: tuple[Status, ...] = Status.INFEASIBLE, Status.UNBOUNDED  # Those to look for.


class Report(NamedTuple):
    """What a method says of its last step."""

    centred: Array  # Whether x is as near the central path as it is going to be.
    ending: Array  # Whether the error should now be falling.
    failure: Array  # Why it cannot go on, or RUNNING.


class Review(NamedTuple):
    best: Point
    provisional: Array  # The status that `best` has as promised, or RUNNING.
    status: Array
    error: Array  # The least so far.
    idle: Array  # Reviews in a row that showed no progress.

    @classmethod
    def first(cls, point: Point, status: Array) -> "Review":
        never = jnp.full((), jnp.inf, point.x.dtype)
        return cls(point, jnp.int32(RUNNING), status, never, jnp.int32(0))


def review(
    problem: Problem,
    goal: Goal,
    last: Review,
    point: Point,
    at: Expansion,
    error: Errors,
    report: Report,
) -> Review:
    passes, unsolved = error.promised <= 1, last.provisional != Status.SUCCESS
    tol, infeasible, unbounded = feasibility_tolerance(goal.tol), Proof.none(), Proof.none()
    if Status.INFEASIBLE in goal.proofs:
        infeasible = infeasibility(problem, point, at, tol)
    if Status.UNBOUNDED in goal.proofs:
        unbounded = unboundedness(problem, point.x, at, goal.first_x, tol)

    feasible = is_well_inside(problem, at.rows, point.s) | (passes & (error.gap <= 1))
    strict = first_status(
        ((goal.phase_one & feasible) | (report.centred & (error.strict <= 1)), Status.SUCCESS),
        (infeasible.strict, Status.INFEASIBLE),
        (unbounded.strict & (unsolved | (problem.origin is not None)), Status.UNBOUNDED),
    )
    found = first_status(
        (strict != RUNNING, strict),
        (passes, Status.SUCCESS),
        (infeasible.promised & unsolved, Status.INFEASIBLE),
        (unbounded.promised & unsolved, Status.UNBOUNDED),
    )
    better = error.promised < last.error
    keep = (found != RUNNING) | ((last.provisional == RUNNING) & (better | jnp.isinf(last.error)))
    provisional = jnp.where(keep, found, last.provisional)
    stands = provisional != RUNNING

    progress = (error.promised < _PROGRESS * last.error) | (provisional != last.provisional)
    idle = jnp.where(progress, 0, last.idle + (stands | report.ending))
    stalled = (report.failure == Status.STALLED) | (idle > jnp.where(stands, BRIEF, PATIENT))
    status = first_status(
        (report.failure == Status.INVALID_INPUT, Status.INVALID_INPUT),
        (strict != RUNNING, strict),
        (stalled & stands, provisional),
        (stalled, Status.STALLED),
        ((report.failure != RUNNING) & (provisional == Status.SUCCESS), Status.SUCCESS),
        (True, report.failure),
    )
    least = jnp.where(better, error.promised, last.error)
    return Review(select(keep, point, last.best), provisional, status, least, idle)


def is_well_inside(problem: Problem, rows: Array, slack: Array) -> Array:
    """Whether g(x) is interior by half of the slack that stands for it."""
    return problem.cone.contains(rows - slack / 2)
