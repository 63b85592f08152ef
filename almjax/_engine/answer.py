"""Keeps the answer up to date as a solve goes on, in the user's units and rows."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import largest_each
from .._core.problem import Answer, Linearisation, Problem, Settings, Start, Units
from .._solution import History, Residuals
from .._status import RUNNING, Status
from .optimality import Optimality
from .terms import Terms
from .units import rounded


def blank_answer(problem: Problem, start: Start, settings: Settings) -> Answer:
    """The answer if not even the starting point can be assessed."""
    x, rows = problem.clip(start.x), jnp.zeros_like(problem.omega)
    unknown = jnp.full((), jnp.nan, x.dtype)
    history = History(*[jnp.full(settings.history, unknown)] * 8) if settings.history else None
    return Answer(
        x=x,
        y=rows,
        z=jnp.zeros_like(x),
        active=(jnp.zeros(rows.shape, bool), jnp.zeros(x.shape, bool)),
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
    here: Linearisation,
    terms: Terms,
    optimality: Optimality,
    *,
    x: Array,
    units: Units,
    scaling: Units,
    omega_tilde: Array,
    failing: Array,
) -> Answer:
    """Enter a point of the problem that `scaling` divides, and blame its `failing` rows."""
    own = lambda rows: _split(answer, rows)[1]
    residuals, _ = _split(answer, here.rows * scaling.rows)
    typical = terms.typical(units.objective)
    balanced = Units(
        jnp.minimum(terms.unit, jnp.sqrt(typical / terms.diagonal)) * scaling.x,
        own(units.rows * scaling.rows),
        typical * scaling.objective,
    )
    return answer._replace(
        x=x * scaling.x,
        y=own(optimality.y * scaling.multipliers),
        z=optimality.z * (scaling.objective / scaling.x),
        active=(own(optimality.active[0]), optimality.active[1]),
        f=here.f * scaling.objective + jnp.sum(residuals**2) / 2,
        faulty=(
            jnp.zeros_like(answer.f),
            own(jnp.where(failing, abs(here.rows) * scaling.rows, 0)),
        ),
        residuals=optimality.residuals,
        omega_tilde=own(omega_tilde),
        units=rounded(balanced),
    )


def note_undefined(answer: Answer, here: Linearisation, terms: Terms) -> Answer:
    """Blame the functions that are not finite here."""
    # One row's NaN can spill into the others' derivatives, so values are blamed first.
    undefined = ~jnp.isfinite(here.rows)
    undefined = jnp.where(undefined.any(), undefined, ~jnp.isfinite(terms.reach))
    residuals, rows = _split(answer, undefined)
    objective = ~jnp.isfinite(here.f + terms.slopes.sum()) | residuals.any()
    blame = lambda flags: jnp.where(flags, jnp.inf, 0).astype(answer.f.dtype)
    return answer._replace(faulty=(blame(objective), blame(rows)))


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
        largest_each(answer.omega_tilde)[0],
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
