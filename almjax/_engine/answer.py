"""The answer at the current point, in the user's rows, with its history."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import select
from .._core.norms import norm, power_of_two
from .._problem import ACTIVE, INACTIVE, Answer, Problem, Settings, Start, Units
from .._solution import History, Residuals
from .._status import RUNNING, Status
from .evaluation import Evaluation
from .units import typical_objective


def blank_answer(problem: Problem, start: Start, settings: Settings) -> Answer:
    """The answer if not even the starting point can be assessed."""
    x, rows = problem.clip(start.x), jnp.zeros_like(problem.omega)
    unknown = jnp.full((), jnp.nan, x.dtype)
    history = History(*[jnp.full(settings.history, unknown)] * 8) if settings.history else None
    return Answer(
        x=x,
        y=rows,
        z=jnp.zeros_like(x),
        activity=(jnp.where(problem.is_ineq, INACTIVE, ACTIVE), jnp.full(x.shape, INACTIVE)),
        regular=None,
        f=unknown,
        faulty=(jnp.zeros_like(unknown), rows),
        status=jnp.int32(RUNNING),
        steps=jnp.int32(0),
        residuals=Residuals(unknown, unknown, unknown),
        omega_tilde=rows,
        history=history,
        units=Units(*map(jnp.ones_like, (x, rows, unknown))),
    )


def _split(answer: Answer, rows: Array) -> tuple[Array, Array]:
    """The rows that are the residuals of a least-squares objective, and the user's own."""
    first = rows.size - answer.y.size
    return rows[:first], rows[first:]


def note_point(
    answer: Answer,
    here: Evaluation,
    units: Units,
    *,
    residuals: Residuals,
    y: Array,
    z: Array,
    activity: tuple[Array, Array],
    violation: Array,
    omega_tilde: Array,
) -> Answer:
    """Enter a point, or if it is not finite, only the functions that are to blame for that."""
    own = lambda rows: rows if rows.size == answer.y.size else _split(answer, rows)[1]
    typical = typical_objective(here, units)
    balanced = jnp.minimum(units.x, jnp.sqrt(typical / here.curvature))
    noted = answer._replace(
        x=here.x,
        y=own(y),
        z=z,
        activity=(own(activity[0]), activity[1]),
        f=here.f + jnp.sum(_split(answer, here.rows)[0] ** 2) / 2,
        faulty=(jnp.zeros_like(answer.f), own(violation)),
        residuals=residuals,
        omega_tilde=own(omega_tilde),
        units=Units(balanced, own(units.rows), typical),
    )
    return select(here.finite, noted, answer._replace(faulty=_blame(answer, here)))


def _blame(answer: Answer, here: Evaluation) -> tuple[Array, Array]:
    # One row's NaN can spill into the others' derivatives, so values are blamed first.
    undefined = ~jnp.isfinite(here.rows)
    undefined = jnp.where(undefined.any(), undefined, ~jnp.isfinite(here.terms.rows))
    residuals, rows = _split(answer, undefined)
    objective = ~jnp.isfinite(here.f + here.f_gradient.sum()) | residuals.any()
    blame = lambda flags: jnp.where(flags, jnp.inf, 0).astype(answer.f.dtype)
    return blame(objective), blame(rows)


def with_rounded_units(answer: Answer) -> Answer:
    return answer._replace(units=jax.tree.map(power_of_two, answer.units))


def log(
    answer: Answer, settings: Settings, counts: Array, barrier: Array, shift: Array, length: Array
) -> Answer:
    """Enter the assessed point and the step from it in the history, and count that step.

    A pass that neither `counts` nor ends the solve is not shown.
    """
    going = answer.status == RUNNING
    residuals, status, history = answer.residuals, answer.status, answer.history
    entry = History(
        answer.f,
        residuals.stationarity,
        residuals.feasibility,
        residuals.complementarity,
        norm(answer.omega_tilde),
        barrier,
        shift,
        jnp.where(going, length, 0),
    )
    if history is not None:
        now = jnp.arange(settings.history) == answer.steps
        history = jax.tree.map(lambda column, value: jnp.where(now, value, column), history, entry)
    if (observe := settings.observe) is not None:
        show = lambda: observe(answer.steps, answer.x, entry, status, answer.y, answer.z)
        stop = lax.cond(counts | ~going, show, lambda: jnp.bool_(False))
        status = jnp.where(going & stop, jnp.int32(Status.STOPPED), status)
    steps = answer.steps + ((status == RUNNING) & counts).astype(jnp.int32)
    return answer._replace(status=status, steps=steps, history=history)
