"""A solve is one attempt, or a few if that ends badly. They share one compiled loop."""

import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import iterate, repeat, select
from .._core.problem import Answer, Problem, Settings, Start
from .._linear.gauss_newton import GaussNewton
from .._status import RUNNING, Status
from .answer import blank_answer
from .loop import advance
from .start import begin
from .state import Attempt, Engine, Level

_MILD = 1e-2  # The first ω̃ of a second attempt.
_SETTLING_STEPS = 50


class _Kind(enum.IntEnum):
    FIRST = 0
    MILD = 1
    """After a failure: from where it ended, with a barrier and a mild penalty."""
    CAUTIOUS = 2
    """After a success worse than a feasible start: from the start, never rising above it."""
    SETTLING = 3
    """After an infeasible end: to the least violation in the user's own units."""
    NONE = 4


class _Record(NamedTuple):
    kind: Array
    """Of the next attempt."""
    answer: Answer
    level: Level
    roof: Array
    """The objective of a feasible start, or infinity."""
    unit: Array
    """Of each variable, at the start of the last attempt."""


def run(problem: Problem, start: Start, settings: Settings, engine: Engine) -> Answer:
    blank, x0 = blank_answer(problem, start, settings), problem.clip(start.x)
    problem = _residuals_as_rows(problem)
    y0, omega_tilde0 = _warm(problem, start, engine)

    def try_once(record: _Record) -> _Record:
        kind, earlier = record.kind, record.answer
        first, mild = kind == _Kind.FIRST, kind == _Kind.MILD
        cautious, settling = kind == _Kind.CAUTIOUS, kind == _Kind.SETTLING
        allowed = jnp.where(settling, earlier.steps + _SETTLING_STEPS, settings.max_steps)
        attempt = Attempt(
            problem=problem,
            settings=settings,
            engine=engine,
            x0=jnp.where(first | cautious, x0, earlier.x),
            least_unit=jnp.where(earlier.status == Status.INFEASIBLE, record.unit, 0),
            first_step=earlier.steps,
            max_steps=jnp.minimum(allowed, settings.max_steps),
            patient=~first | (not engine.schedule._safeguarded),
            barrier=mild,
            uniform=settling,
            roof=jnp.where(cautious, record.roof, jnp.inf),
        )
        cold = jnp.full_like(y0, engine.schedule.start)
        omega_tilde = jnp.where(first, omega_tilde0, jnp.maximum(cold, jnp.where(mild, _MILD, 0)))
        running = earlier._replace(status=jnp.int32(RUNNING))
        state = begin(attempt, jnp.where(first, y0, 0), omega_tilde, running, record.level)
        state = iterate(functools.partial(advance, attempt), state)

        origin = state.start_level
        feasible = first & (origin.violation <= settings.tol)
        roof = jnp.where(feasible, origin.objective + origin.margin, record.roof)
        return _review(
            record._replace(roof=roof, unit=state.first.x * state.scaling.x),
            state.answer,
            state.level,
            settings,
        )

    never = jnp.full((), jnp.inf, x0.dtype)
    first = _Record(jnp.int32(_Kind.FIRST), blank, Level(never, never, never), never, x0)
    return repeat(try_once, first, until=lambda r: r.kind == _Kind.NONE, most=len(_Kind)).answer


def _review(record: _Record, latest: Answer, level: Level, settings: Settings) -> _Record:
    """Choose between the earlier answer and the latest, and choose the next attempt."""
    kind, earlier = record.kind, record.answer
    ended = lambda *statuses: (latest.status == jnp.array(statuses, jnp.int32)).any()
    worse = ended(Status.SUCCESS) & (level.objective > record.roof + level.margin)
    worse |= ended(Status.INFEASIBLE) & (record.roof < jnp.inf)
    failed = ended(Status.INFEASIBLE, Status.STALLED) | ended(Status.NONFINITE) & (latest.steps > 0)
    latest = latest._replace(status=jnp.where(worse, jnp.int32(Status.STALLED), latest.status))

    # A finding of infeasibility stands if the next attempt found nothing better.
    undecided = ended(Status.STALLED, Status.NONFINITE)
    undecided |= ended(Status.MAX_STEPS, Status.UNBOUNDED) & (kind == _Kind.SETTLING)
    stands = (earlier.status == Status.INFEASIBLE) & undecided
    answer = select(stands, earlier._replace(steps=latest.steps, history=latest.history), latest)

    infeasible = (answer.status == Status.INFEASIBLE) & (answer.y.size > 1)
    following = jnp.where(infeasible & (kind < _Kind.SETTLING), _Kind.SETTLING, _Kind.NONE)
    following = jnp.where(failed & (kind < _Kind.MILD), _Kind.MILD, following)
    following = jnp.where(worse & (kind < _Kind.CAUTIOUS), _Kind.CAUTIOUS, following)
    following = jnp.where(answer.steps < settings.max_steps, following, _Kind.NONE)
    return record._replace(kind=following.astype(jnp.int32), answer=answer, level=level)


def _residuals_as_rows(problem: Problem) -> Problem:
    """Pose |residuals|²/2 as soft rows with ω = 1, whose own curvature is left out."""
    if not isinstance(backend := problem.backend, GaussNewton):
        return problem
    return problem._replace(
        model=backend.stacked,
        omega=jnp.pad(problem.omega, (backend.n_residuals, 0), constant_values=1),
        n_eq=problem.n_eq + backend.n_residuals,
        backend=backend.without_hessian(),
    )


def _warm(problem: Problem, start: Start, engine: Engine) -> tuple[Array, Array]:
    """The first y and ω̃."""
    y, omega_tilde = (jnp.full_like(problem.omega, v) for v in (0, engine.schedule.start))
    if start.y is None or start.omega_tilde is None:
        return y, omega_tilde
    padded = lambda v: jnp.pad(v, (y.size - v.size, 0))
    y = padded(jnp.where(start.is_warm & jnp.isfinite(start.y), start.y, 0))
    if not engine.schedule._safeguarded:  # The adaptive rule follows the error by itself.
        kept = padded(start.omega_tilde)
        omega_tilde = jnp.where(start.is_warm & (kept > 0), kept, omega_tilde)
    return y, omega_tilde
