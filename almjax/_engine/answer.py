"""Keeps the answer up to date as a solve goes on."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import select
from .._core.problem import Answer, Linearisation, Problem, Settings, Start, largest
from .._solution import History, Residuals
from .._status import RUNNING, Status
from .optimality import Optimality
from .subproblem import Point


def blank_answer(problem: Problem, start: Start, settings: Settings) -> Answer:
    """The answer if not even the starting point can be assessed."""
    x, rows = problem.clip(start.x), jnp.zeros_like(problem.omega)
    unknown = jnp.full((), jnp.nan, x.dtype)
    history = History(*[jnp.full(settings.history, unknown)] * 8) if settings.history else None
    no_rows = jnp.zeros(rows.shape, bool)
    return Answer(
        x=x,
        y=rows,
        z=jnp.zeros_like(x),
        active=(no_rows, jnp.zeros(x.shape, bool)),
        f=unknown,
        faulty=(jnp.bool_(False), no_rows),
        status=jnp.int32(RUNNING),
        steps=jnp.int32(0),
        residuals=Residuals(unknown, unknown, unknown),
        omega_tilde=rows,
        history=history,
    )


def note_point(
    answer: Answer, point: Point, here: Linearisation, optimality: Optimality, finite: Array
) -> Answer:
    assessed = answer._replace(
        x=point.x,
        y=optimality.y,
        z=optimality.z,
        active=optimality.active,
        f=here.f,
        residuals=optimality.residuals,
    )
    return select(finite & jnp.isfinite(here.rows.sum()), assessed, answer)


def note_faults(
    answer: Answer,
    problem: Problem,
    here: Linearisation,
    optimality: Optimality,
    finite: Array,
    status: Array,
    tol: Array,
) -> Answer:
    """Blame the functions that are not finite here, or else the hard rows that are violated."""
    objective = ~jnp.isfinite(here.f + here.gradient.sum())
    # One row's NaN can spill into the others' derivatives, so values are blamed first.
    undefined = ~jnp.isfinite(here.rows)
    undefined = jnp.where(undefined.any(), undefined, ~jnp.isfinite(optimality.row_sizes))
    errors = jnp.where(problem.omega == 0, optimality.row_errors, 0)
    violated = errors > jnp.maximum(tol, 1e-6 * largest(errors))
    return answer._replace(
        faulty=(objective, jnp.where(status == Status.INFEASIBLE, violated, undefined))
    )


def log(
    answer: Answer, settings: Settings, counts: Array, barrier: Array, shift: Array, length: Array
) -> Answer:
    """Enter the assessed point and the step from it in the history, and count that step."""
    going = answer.status == RUNNING
    residuals, status, history = answer.residuals, answer.status, answer.history
    entry = History(
        answer.f,
        residuals.stationarity,
        residuals.feasibility,
        residuals.complementarity,
        largest(answer.omega_tilde),
        barrier,
        shift,
        jnp.where(going, length, 0),
    )
    if history is not None:
        write = lambda column, value: jnp.where(
            jnp.arange(len(column)) == answer.steps, value, column
        )
        history = jax.tree.map(write, history, entry)
    if settings.observe is not None:
        stop = settings.observe(answer.steps, answer.x, entry, status, answer.y, answer.z)  # type: ignore[call-arg]
        status = jnp.where(going & stop, jnp.int32(Status.STOPPED), status)
    steps = answer.steps + ((status == RUNNING) & counts)
    return answer._replace(status=status, steps=steps, history=history)


def conclude(earlier: Answer, latest: Answer) -> Answer:
    """Keep a finding of infeasibility if the second attempt found nothing better."""
    undecided = (latest.status == Status.STALLED) | (latest.status == Status.NONFINITE)
    kept = earlier._replace(steps=latest.steps, history=latest.history)
    return select((earlier.status == Status.INFEASIBLE) & undecided, kept, latest)
