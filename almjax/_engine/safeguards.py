"""What the engine does when Newton's method is in trouble."""

import jax.numpy as jnp
from jax import Array

from .._core.loops import select
from .._core.problem import Linearisation, largest
from .context import Context
from .line_search import Search
from .newton import NewtonSystem
from .scaling import sizes
from .state import Attempt, Safeguards, State
from .subproblem import Point
from .verdict import MOST_POLISHING, Findings

_REVIEW_PERIOD = 10


def settle_if_idle(
    attempt: Attempt, state: State, here: Linearisation, curvature: Array, solved: Array
) -> tuple[State, Array]:
    """Come to rest if f has stopped changing while the residuals wander.

    That happens along a flat valley, and when dependent rows have let the multipliers drift.
    Damped steps with λ = 0 return to the constraints and find the smallest multipliers that fit.
    """
    guards = state.safeguards
    review = state.answer.steps % _REVIEW_PERIOD == 0
    idle = abs(here.f - guards.mark) <= 1e-5 * jnp.maximum(
        attempt.initial.at_most_one().objective, 1e-2 * state.scales.objective
    )
    violation = attempt.problem.violation(here.rows + attempt.problem.omega * state.point.y)
    rest = review & idle & ~solved & (largest(violation / state.scales.rows) <= 1e-3)
    rested = state._replace(
        anchor=jnp.where(attempt.problem.omega > 0, state.point.y, 0),
        omega_tilde=jnp.full_like(state.omega_tilde, jnp.finfo(here.f.dtype).eps ** 0.5),
        safeguards=guards._replace(
            shift=jnp.zeros_like(guards.shift),
            damping=jnp.maximum(curvature, 1),
            polished=jnp.maximum(guards.polished, MOST_POLISHING),
        ),
    )
    state = select(rest, rested, state)
    mark = jnp.where(review, here.f, guards.mark)
    return state._replace(safeguards=state.safeguards._replace(mark=mark)), rest


def after_step(
    guards: Safeguards, system: NewtonSystem, search: Search, findings: Findings, gained: Array
) -> Safeguards:
    """Damp the next step if this one was cut short, as a trust region would, and keep count."""
    context = system.context
    damping = jnp.where(search.share < 1, guards.damping, guards.damping / 10)
    damping = jnp.where(search.share < 0.15, jnp.maximum(10 * system.shift, 1e-4), damping)
    violation = _violation(context)
    halved = (violation <= guards.least_violation / 2) | (violation <= 1e-4)
    return guards._replace(
        shift=jnp.where(system.indefinite, system.shift, guards.shift),
        damping=jnp.where(damping < 1e-8, 0, damping),
        failures=jnp.where(gained | _moved(context, search), 0, guards.failures + 1),
        polished=guards.polished + findings.within_tolerance,
        error=context.optimality.error,
        blocked=findings.blocked,
        least_violation=jnp.where(halved, violation, guards.least_violation),
        waited=jnp.where(halved, 0, guards.waited + 1),
        retreat=context.point.x,
    )


def catch_up(search: Search, point: Point, step: Point) -> Search:
    """Give y its whole step if x could take almost none, as near a minimum of the violation.

    The rows' curvature then enters the Hessian at once, instead of over many short steps.
    """
    lagging = search.accepted & (search.length < 1e-3) & (search.share < 0.1)
    y = jnp.where(lagging, point.y + step.y, search.point.y)
    return search._replace(point=search.point._replace(y=y))


def retreat(state: State) -> State:
    """Go halfway back from a point where a derivative is not finite."""
    guards = state.safeguards
    return state._replace(
        point=state.point._replace(x=(state.point.x + guards.retreat) / 2),
        safeguards=guards._replace(failures=guards.failures + 1),
    )


def _moved(context: Context, search: Search) -> Array:
    old, new = context.point, search.point
    in_x = largest((new.x - old.x) / sizes(old.x))
    in_y = largest((new.y - old.y) / (abs(old.y) + context.scales.multipliers))
    return jnp.maximum(in_x, in_y) > 100 * jnp.finfo(old.x.dtype).eps


def _violation(context: Context) -> Array:
    problem = context.problem
    shifted = context.here.rows + problem.omega * context.point.y
    return largest(problem.violation(shifted) / context.scales.rows)
