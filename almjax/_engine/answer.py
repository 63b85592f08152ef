"""The answer at the current point, in the user's rows, with its history."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import select
from .._core.norms import ROUNDING, norm, power_of_two, sum_each
from .._problem import ACTIVE, INACTIVE, Answer, Problem, Settings, Start, Units
from .._solution import History, Residuals
from .._status import RUNNING, Status
from . import constants as k
from .evaluation import Evaluation
from .scaling import PointScales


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
        steps=jnp.int32(start.steps),
        residuals=Residuals(unknown, unknown, unknown),
        omega_tilde=rows,
        history=start.history or history,
        rank=(jnp.full_like(unknown, jnp.inf), unknown),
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
    rank: tuple[Array, Array],
) -> Answer:
    """Enter a point, or if it is not finite, only the functions that are to blame for that."""
    own = lambda rows: rows if rows.size == answer.y.size else _split(answer, rows)[1]
    # Large multipliers inflate the Hessian, so f's scale is raised only halfway to its size.
    curvature = norm(here.curvature * units.x * units.x)
    typical = jnp.maximum(units.objective, jnp.sqrt(units.objective * curvature))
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
        rank=rank,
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


def rank_of(
    user: Problem, here: Evaluation, scales: PointScales, tol: Array
) -> tuple[Array, Array]:
    """Return the squared violation of the hard rows, or 0 if they hold, and the objective."""
    violation = jnp.where(user.hard, user.violation(here.rows), 0)
    failing = jnp.where(abs(violation) > jnp.maximum(tol, k.FEASIBLE) * scales.rows, violation, 0)
    square, penalty = sum_each(failing**2, user.penalty(here.rows))
    return square, here.f + penalty


def best_of(earlier: Answer, latest: Answer) -> Answer:
    """Return `latest`, at the earlier point if that ranks better and the status allows it.

    A feasible point with a lower objective ranks better, and among others the less violated one.
    A status that speaks of the last point keeps it. But a problem on which a feasible point was
    met is not infeasible.
    """
    (violation, objective), (new_violation, new_objective) = earlier.rank, latest.rank
    refuted = (latest.status == Status.INFEASIBLE) & (violation == 0) & (new_violation > 0)
    status = jnp.where(refuted, jnp.int32(Status.STALLED), latest.status)
    rounding = ROUNDING * float(jnp.finfo(objective.dtype).eps) * abs(objective)
    lower = objective < new_objective - rounding
    better = (violation < new_violation) | (violation == new_violation) & lower
    # A pass at a point that is not finite repeats the earlier one, with blame that must not stay.
    better |= (status == RUNNING) & (violation == new_violation) & (objective == new_objective)
    allowed = (status == RUNNING) | (status == Status.STALLED) | (status == Status.NONFINITE)
    point = lambda answer: answer._replace(status=None, steps=None, history=None, regular=None)
    chosen = select(better & allowed, point(earlier), point(latest))
    return chosen._replace(
        status=status, steps=latest.steps, history=latest.history, regular=latest.regular
    )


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
