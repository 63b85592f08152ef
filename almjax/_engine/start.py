"""How an attempt begins: its first pass through the loop only finds the problem's units."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import select
from .._core.problem import Answer, Linearisation, Problem, Units
from . import outer, safeguards
from .state import Attempt, Level, State
from .subproblem import Point
from .terms import Terms
from .units import first_units, largest_penalty, provisional, rounded

_GENTLE = 1e-6  # The barrier's greatest weight under a roof, in the unit of f.


def begin(
    attempt: Attempt,
    y: Array,
    omega_tilde: Array,
    answer: Answer,
    level: Level,
    leanest: Array,
    feasible: Array,
) -> State:
    problem = attempt.problem
    scaling, zero = provisional(problem, attempt.x0), jnp.zeros((), y.dtype)
    point = Point(attempt.x0 / scaling.x, jnp.zeros(problem.n_ineq, y.dtype), y)
    _, walls = attempt.engine.walls.start(problem, point, y, attempt.barrier, zero)
    ones = jax.tree.map(jnp.ones_like, scaling)
    return State(
        scaling=scaling,
        calibrated=jnp.bool_(False),
        first=ones,
        original=attempt.original,
        units=ones,
        point=point,
        walls=walls,
        previous=(point, walls),
        anchor=y,
        omega_tilde=omega_tilde,
        schedule=outer.blank_memory(attempt.engine.schedule, omega_tilde, answer.steps),
        safeguards=safeguards.blank(zero),
        step_length=zero + 1,
        fresh=jnp.bool_(True),
        answer=answer,
        level=level,
        astray=jnp.bool_(False),
        leanest=leanest,
        start_level=Level(zero + jnp.inf, zero + jnp.inf, zero),
        feasible=feasible,
    )


def calibrate(
    attempt: Attempt, state: State, problem: Problem, here: Linearisation, terms: Terms
) -> State:
    """Find the units, and restate the point in the powers of two nearest to them."""
    point, walls = state.point, attempt.engine.walls
    size = jnp.maximum(abs(point.x), attempt.least_unit / state.scaling.x)
    units = first_units(
        problem, here, terms.diagonal, size, generous=walls.quadratic, literal=attempt.timid
    )
    common = jnp.max(jnp.where(problem.hard, units.rows, 0), initial=0)
    units = units._replace(rows=jnp.where(attempt.uniform & problem.hard, common, units.rows))
    factor = rounded(units)
    scaling: Units = jax.tree.map(jnp.multiply, state.scaling, factor)
    units = jax.tree.map(jnp.divide, units, factor)
    scaled = attempt.problem.in_units(scaling)
    # The penalties may have been too small to represent in the user's units.
    penalties = largest_penalty(scaled, units.rows)
    alone = (terms.steepest == 0) & (penalties > 0)
    units = units._replace(objective=jnp.where(alone, penalties, units.objective))
    in_users = jax.tree.map(jnp.multiply, units, scaling)
    original = select(attempt.original.objective < jnp.inf, attempt.original, in_users)
    point = point._replace(x=point.x / factor.x, y=point.y / factor.multipliers)
    # A start at which a derivative is not finite is likely to be on the edge of a domain.
    inside = attempt.barrier | (state.safeguards.failures > 0)
    cap = jnp.where(attempt.roof < jnp.inf, _GENTLE * units.objective, jnp.inf)
    point, wall_state = walls.start(scaled, point, here.rows / factor.rows, inside, cap)
    return state._replace(
        scaling=scaling,
        calibrated=jnp.bool_(True),
        first=units,
        original=original,
        units=units,
        point=point,
        walls=wall_state,
        previous=(point, wall_state),
        anchor=point.y,
        safeguards=safeguards.blank(jnp.zeros_like(here.f)),
    )
