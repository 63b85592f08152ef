"""The best point so far, which is what a solve returns if it gives up."""

import jax.numpy as jnp
from jax import Array

from .._core.loops import select
from .._core.problem import Answer, Units
from .._solution import Residuals
from .._status import RUNNING, Status
from .context import Context
from .state import Level, State
from .verdict import hard_error

_FAR_WORSE = 1e3  # An error this many times larger shows that a solve was driven away.


def level_of(context: Context, scaling: Units) -> Level:
    objective = context.here.f + context.problem.penalty(context.here.rows).sum()
    margin = context.tol**0.5 * context.units.objective + 100 * context.problem.eps * abs(objective)
    return Level(objective * scaling.objective, hard_error(context), margin * scaling.objective)


def keep_best(state: State, latest: Answer, level: Level, tol: Array) -> State:
    """Adopt the latest point, unless it has no verdict and is plainly worse than the answer."""
    best, old = state.answer, state.level
    refuted = state.feasible & (latest.status == Status.INFEASIBLE)
    latest = latest._replace(status=jnp.where(refuted, jnp.int32(Status.STALLED), latest.status))
    no_less_feasible = lambda a, b: a.violation <= jnp.maximum(b.violation, tol)
    dominated = no_less_feasible(old, level) & (old.objective < level.objective - level.margin)
    improved = no_less_feasible(level, old) & (level.objective <= old.objective)
    driven_away = (_FAR_WORSE * _error(best.residuals) < _error(latest.residuals)) & ~improved
    undecided = [RUNNING, Status.MAX_STEPS, Status.STALLED, Status.NONFINITE]
    kept = (dominated | driven_away) & (latest.status == jnp.array(undecided, jnp.int32)).any()
    best = best._replace(status=latest.status, steps=latest.steps, history=latest.history)
    return state._replace(
        answer=select(kept, best, latest),
        level=select(kept, old, level),
        start_level=select(state.start_level.violation == jnp.inf, level, state.start_level),
        feasible=state.feasible | (level.violation <= tol),
    )


def _error(residuals: Residuals) -> Array:
    return residuals.stationarity + residuals.feasibility + residuals.complementarity
