"""When the objective is set aside in order to find a feasible point.

A quadratic program needs that only to confirm that a ray of descent has somewhere to start. Any
other f may be undefined outside the cone, so x is brought inside first, and then stays there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.loops import repeat, select
from ..._status import RUNNING, Status
from .._optimality import Point, Result, feasibility_tolerance
from .._problem import Problem
from .._status import Goal, is_well_inside
from .loop import run
from .start import first_iterate

_MARGIN = 1e-4  # A start nearer the boundary than this leaves it faster through phase I.
_FIRST, _SEEKING, _SECOND, _DONE = range(4)


class _State(NamedTuple):
    phase: Array
    x: Array
    result: Result


def primal_dual(
    problem: Problem, x: Array, warm: Array | None, tol: Array, max_steps: Array, status: Array
) -> Result:
    """Solve from any x on the equalities, if `status` is RUNNING."""
    is_quadratic = problem.origin is not None
    strict = feasibility_tolerance(tol)

    def advance(state: _State) -> _State:
        phase, before = state.phase, state.result
        seeking = phase == _SEEKING
        posed = problem.unless(seeking)
        margin = jnp.ones_like(tol)
        if not is_quadratic:
            # Phase I leaves every cone interior, or some within `strict` of their boundaries.
            found = is_well_inside(problem, problem.g(state.x), before.point.s)
            margin = jnp.where(phase == _SECOND, jnp.where(found, 0, strict), _MARGIN)
        earlier = None if warm is None else jnp.where(phase == _FIRST, warm, jnp.nan)
        start = first_iterate(posed, state.x, earlier, margin)

        outside = (phase == _FIRST) & ~start.inside & (not is_quadratic)
        evaluated = start.iterate.at.is_finite()
        skip = jnp.where(outside | ~evaluated, jnp.int32(Status.NONFINITE), RUNNING)
        goal = Goal(jnp.where(seeking, strict, tol), start.floor, state.x, seeking)
        result = run(
            posed, start.iterate, goal, max_steps=max_steps, steps=before.steps, status=skip
        )
        feasible = seeking & (result.status == Status.SUCCESS)
        if is_quadratic:
            phase = jnp.where(~seeking & (result.status == Status.UNBOUNDED), _SEEKING, _DONE)
            return _State(phase, x, select(feasible, before._replace(steps=result.steps), result))
        phase = jnp.where(outside, _SEEKING, jnp.where(feasible, _SECOND, _DONE))
        return _State(phase, result.point.x, result)

    nothing = jnp.zeros_like(problem.g(x))
    result = Result(Point(x, nothing, nothing), status, jnp.int32(0))
    first = _State(jnp.where(status == RUNNING, _FIRST, _DONE), x, result)
    return repeat(advance, first, until=lambda state: state.phase == _DONE, most=_DONE).result
