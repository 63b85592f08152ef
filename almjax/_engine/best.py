"""The best point so far, which is what a solve returns if it gives up."""

import jax.numpy as jnp
from jax import Array

from .._core.loops import select
from .._core.norms import largest_each
from .._core.problem import Answer
from .._solution import Residuals
from .._status import RUNNING, Status
from .context import Context
from .state import Level, State

_FAR_WORSE = 1e3  # An error this many times larger shows that a solve was driven away.


def level_of(context: Context, state: State, failing: Array) -> Level:
    problem, rows, scaling = context.problem, context.here.rows, state.scaling
    objective = context.here.f + problem.penalty(rows).sum()
    margin = context.tol**0.5 * context.units.objective + 100 * problem.eps * abs(objective)
    sizes = jnp.maximum(abs(rows) * (scaling.rows / state.original.rows), problem.eps)
    (violation,) = largest_each(jnp.where(failing, sizes, 0))
    return Level(objective * scaling.objective, violation, margin * scaling.objective)


def keep_best(state: State, latest: Answer, level: Level) -> State:
    """Adopt the latest point, unless it has no verdict and is plainly worse than the answer."""
    best, old = state.answer, state.level
    refuted = state.feasible & (latest.status == Status.INFEASIBLE)
    latest = latest._replace(status=jnp.where(refuted, jnp.int32(Status.STALLED), latest.status))
    lower = old.objective < level.objective - level.margin
    dominated = (old.violation <= level.violation) & lower
    improved = (level.violation <= old.violation) & (level.objective <= old.objective)
    driven_away = (_FAR_WORSE * _error(best.residuals) < _error(latest.residuals)) & ~improved
    undecided = [RUNNING, Status.MAX_STEPS, Status.STALLED, Status.NONFINITE]
    kept = (dominated | driven_away) & (latest.status == jnp.array(undecided, jnp.int32)).any()
    best = best._replace(status=latest.status, steps=latest.steps, history=latest.history)
    return state._replace(
        answer=select(kept, best, latest),
        level=select(kept, old, level),
        start_level=select(state.start_level.violation == jnp.inf, level, state.start_level),
        feasible=state.feasible | (level.violation == 0),
    )


def _error(residuals: Residuals) -> Array:
    return residuals.stationarity + residuals.feasibility + residuals.complementarity
