"""A solve is one attempt, or a few if that ends badly. They share one compiled loop."""

import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.loops import iterate, repeat, select
from .._core.problem import Answer, Problem, Settings, Start, Units
from .._linear.gauss_newton import GaussNewton
from .._status import RUNNING, Status
from .answer import blank_answer
from .loop import advance
from .start import begin
from .state import Attempt, Engine, Level

_RESUMING = 1e-5  # The first ω̃ after a failure: it steadies dependent rows, and keeps x near.
_MILD = 1e-1  # After a second: loose enough to lead elsewhere.
_FEW_ROWS = 300  # Up to this many equalities, the default first ω̃ holds any mesh.
_NEAR = 1e3  # x has not run away while it is within this many of its first units.
_MOST_ATTEMPTS = 6  # One of each kind, and the rest to go on from what `SETTLING` found.


class _Kind(enum.IntEnum):
    FIRST = 0
    RESUMED = 1
    """After a failure: from where it ended, in new units, with a barrier and a milder penalty."""
    AFRESH = 2
    """After another: from the start, with a barrier and a mild penalty.

    A fit that went astray comes here at once: resumed on an asymptote, it would settle there.
    """
    CAUTIOUS = 3
    """After a success worse than a feasible start: from the start, never rising above it."""
    SETTLING = 4
    """If no point was feasible: to the least violation in the user's own units."""
    NONE = 5


class _Record(NamedTuple):
    kind: Array
    """Of the next attempt."""
    reached: Array
    """The latest kind so far."""
    x: Array
    """The point to go on from."""
    end: Array
    """The last attempt's final iterate, which need not be its best."""
    answer: Answer
    level: Level
    leanest: Array
    roof: Array
    """The objective of a feasible start, or infinity."""
    feasible: Array
    original: Units
    unit: Array
    """Of each variable, at the start of the last attempt."""
    astray: Array

    def is_any(self, *kinds: _Kind) -> Array:
        return (self.kind == np.array(kinds, np.int32)).any()


def run(problem: Problem, start: Start, settings: Settings, engine: Engine) -> Answer:
    blank, x0 = blank_answer(problem, start, settings), problem.clip(start.x)
    cold = _first_omega_tilde(problem, engine)
    problem = _residuals_as_rows(problem)
    y0, omega_tilde0 = _warm(problem, start, engine, cold)
    if engine.walls.quadratic:
        problem = problem._replace(backend=problem.backend.for_quadratic(problem.model, x0, y0))

    def try_once(record: _Record) -> _Record:
        earlier, first = record.answer, record.kind == _Kind.FIRST
        mild = record.is_any(_Kind.RESUMED, _Kind.AFRESH)
        onward = record.is_any(_Kind.RESUMED, _Kind.SETTLING)
        last_resort = (record.kind == _Kind.CAUTIOUS) | (record.reached == _Kind.SETTLING)
        last_resort |= (record.kind == _Kind.AFRESH) & record.feasible
        attempt = Attempt(
            problem=problem,
            settings=settings,
            engine=engine,
            x0=jnp.where(onward, record.x, x0),
            given=x0,
            last_end=record.end,
            original=record.original,
            least_unit=jnp.where(onward & (earlier.status == Status.INFEASIBLE), record.unit, 0),
            first_step=earlier.steps,
            patient=last_resort | (not engine.schedule._safeguarded),
            barrier=mild,
            uniform=record.kind == _Kind.SETTLING,
            timid=(record.kind == _Kind.AFRESH) & ~problem.hard.any(),  # No penalty to loosen.
            roof=jnp.where(record.kind == _Kind.CAUTIOUS, record.roof, jnp.inf),
        )
        least = jnp.where(mild, jnp.where(onward, _RESUMING, _MILD), 0)
        omega_tilde = jnp.where(first, omega_tilde0, jnp.maximum(cold, least))
        running = earlier._replace(status=jnp.int32(RUNNING))
        y = jnp.where(first, y0, 0)
        state = begin(
            attempt, y, omega_tilde, running, record.level, record.leanest, record.feasible
        )
        state = iterate(functools.partial(advance, attempt), state)

        origin = state.start_level
        feasible_start = first & (origin.violation == 0)
        # Units that were found anew, far below x0, would make a return to it look like a runaway.
        original = state.original._replace(x=jnp.maximum(state.original.x, abs(x0)))
        record = record._replace(
            reached=jnp.maximum(record.reached, record.kind),
            x=state.answer.x,
            end=state.point.x * state.scaling.x,
            level=state.level,
            astray=state.astray,
            leanest=state.leanest,
            roof=jnp.where(feasible_start, origin.objective + origin.margin, record.roof),
            feasible=state.feasible,
            original=original,
            unit=state.first.x * state.scaling.x,
        )
        return _review(record, state.answer, settings)

    never, first = jnp.full((), jnp.inf, x0.dtype), jnp.int32(_Kind.FIRST)
    unknown = Level(never, never, never)
    original = Units(jnp.full_like(x0, jnp.inf), jnp.full_like(y0, jnp.inf), never)
    no = jnp.bool_(False)
    record = _Record(first, first, x0, x0, blank, unknown, never, never, no, original, x0, no)
    over = lambda record: record.kind == _Kind.NONE
    return repeat(try_once, record, until=over, most=_MOST_ATTEMPTS).answer


def _review(record: _Record, latest: Answer, settings: Settings) -> _Record:
    """Choose between the earlier answer and the latest, and choose the next attempt."""
    earlier, level, settling = record.answer, record.level, record.kind == _Kind.SETTLING
    ended = lambda *statuses: (latest.status == np.array(statuses, np.int32)).any()
    worse = ended(Status.SUCCESS) & (level.objective > record.roof + level.margin)
    stuck = ended(Status.STALLED) | ended(Status.NONFINITE) & (latest.steps > 0)
    # If f has run away and x has not, the start may only have been very flat.
    flat = ended(Status.UNBOUNDED) & (abs(latest.x) < _NEAR * record.unit).all()
    latest = latest._replace(status=jnp.where(worse, jnp.int32(Status.STALLED), latest.status))

    # A finding stands if the next attempt found nothing better. A runaway shrinks the relative
    # residual, so the violation itself is compared.
    before, after = (jnp.max(each.faulty[1], initial=0) for each in (earlier, latest))
    undecided = ended(Status.STALLED, Status.NONFINITE)
    undecided |= ended(Status.MAX_STEPS, Status.UNBOUNDED) & settling
    refuted = record.feasible | ~ended(Status.UNBOUNDED) & (after < before / 10)
    stands = (earlier.status == Status.INFEASIBLE) & ~refuted
    stands &= undecided | ended(Status.MAX_STEPS)
    stands |= (earlier.status == Status.UNBOUNDED) & undecided
    answer = select(stands, earlier._replace(steps=latest.steps, history=latest.history), latest)

    infeasible = answer.status == Status.INFEASIBLE
    violated = infeasible | stuck & ~record.feasible & (latest.residuals.feasibility > settings.tol)
    # Weighted differently, the rows may lead out of a dead end, to where other units hold.
    escaped = (record.reached == _Kind.SETTLING) & stuck & ~infeasible
    untried = lambda kind: record.reached < kind
    choices = [
        (answer.steps >= settings.max_steps, _Kind.NONE),
        (worse & untried(_Kind.CAUTIOUS), _Kind.CAUTIOUS),
        (
            (stuck & ~record.astray | flat | infeasible) & untried(_Kind.RESUMED) | escaped,
            _Kind.RESUMED,
        ),
        ((stuck | infeasible) & untried(_Kind.AFRESH), _Kind.AFRESH),
        (violated & untried(_Kind.SETTLING) & (answer.y.size > 1), _Kind.SETTLING),
    ]
    following = jnp.int32(_Kind.NONE)
    for condition, kind in reversed(choices):
        following = jnp.where(condition, jnp.int32(kind), following)
    return record._replace(kind=following, answer=answer, x=jnp.where(escaped, record.x, answer.x))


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


def _first_omega_tilde(problem: Problem, engine: Engine) -> Array:
    """m rows that discretise a differential equation resist a smooth error by only 1/m²."""
    start = jnp.asarray(engine.schedule.start, problem.omega.dtype)
    adapts = engine.schedule._safeguarded and engine.scale and not engine.walls.quadratic
    return start * (_FEW_ROWS / problem.n_eq) ** 2 if adapts and problem.n_eq > _FEW_ROWS else start


def _warm(problem: Problem, start: Start, engine: Engine, cold: Array) -> tuple[Array, Array]:
    """The first y and ω̃."""
    y, omega_tilde = (jnp.full_like(problem.omega, v) for v in (0, cold))
    if start.y is None or start.omega_tilde is None:
        return y, omega_tilde
    padded = lambda v: jnp.pad(v, (y.size - v.size, 0))
    y = padded(jnp.where(start.is_warm & jnp.isfinite(start.y), start.y, 0))
    if not engine.schedule._safeguarded:  # The adaptive rule follows the error by itself.
        kept = padded(start.omega_tilde)
        omega_tilde = jnp.where(start.is_warm & (kept > 0), kept, omega_tilde)
    return y, omega_tilde
