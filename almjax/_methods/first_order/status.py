"""When a first-order solve stops."""

import jax.numpy as jnp
from jax import Array

from ..._core.norms import largest
from ..._engine.inspection import Inspection, inspect
from ..._linear.conjugate_gradients import solve_definite
from ..._status import Status, first_status
from .descent import pressed
from .state import Run, State

_MOST_CONFIRMATIONS = 8
_MOST_FAILURES = 8


def examine(run: Run, state: State) -> Inspection:
    """Assess the point as a solution of the user's problem."""
    x, y, tol = state.point.x, _polished(run, state), run.settings.tol
    return inspect(
        run.problem, x, y, origin=run.initial.x, units=state.units, tol=tol, second_order=False
    )


def _polished(run: Run, state: State) -> Array:
    """y without the rounding of the rows, which the division by δ has magnified.

    Within that uncertainty, y moves towards the least-squares multipliers.
    """
    problem, point, unit = run.problem, state.point, state.penalty_units.rows
    if not point.y.size:
        return point.y
    jacobian = problem.backend.jacobian(problem.model, point.x)
    binding = ~problem.is_ineq | (point.y != 0)
    to_rows = lambda v: jnp.where(binding, jacobian.times(jnp.where(point.held, 0, v)), 0)
    normal = lambda v: to_rows(jacobian.transpose_times(v)) + problem.omega**2 * v
    precondition = lambda v: v / (unit**2 + problem.omega**2)
    change = solve_definite(normal, precondition, to_rows(point.gradient), 1e-2, 10)
    uncertainty = 100 * problem.eps * (unit + abs(point.rows)) / run.subproblem(state).delta
    return point.y + jnp.clip(jnp.nan_to_num(change), -uncertainty, uncertainty)


def multiplier_excess(seen: Inspection) -> Array:
    """By how much the slopes of conflicting soft rows exceed f's, and so loosen the test."""
    here, problem = seen.here, seen.here.problem
    confirmed = jnp.where(
        problem.hard, 0, jnp.minimum(abs(here.y), abs(here.margins) / problem.omega)
    )
    return jnp.maximum(largest(confirmed / seen.units.multipliers), 1)


def decide(run: Run, state: State, seen: Inspection) -> Array:
    problem, point, units, tol = run.problem, state.point, state.penalty_units, run.settings.tol
    eps, optimality = problem.eps, seen.optimality

    # Infeasible: f no longer counts beside the penalty, and the rows' gradients cancel.
    y = jnp.where(problem.hard, point.y, 0)
    slope = -seen.here.jacobian.transpose_times(y)
    slope = jnp.where(pressed(problem, point.x, slope), 0, slope) * units.x
    overwhelming = largest(y / units.multipliers) > max(eps**-0.55, 1e5)
    blocked = overwhelming & (largest(slope) <= eps**0.5 * largest(y * units.rows))

    # A residual that is small only beside the units can still move x a lot: go on a while.
    spent = state.answer.steps >= run.settings.max_steps
    moving = (state.confirmations <= 1) | (state.distance > 100 * tol)
    drifting = (optimality.error > tol / 100) & moving & ~spent
    drifting &= state.confirmations <= _MOST_CONFIRMATIONS
    # So can one in nearly dependent soft rows: there y itself must agree with −c/ω.
    residuals = optimality.row_errors * seen.here.terms.rows
    allowed = 100 * tol * problem.omega * (abs(point.y) + seen.units.multipliers)
    drifting |= (~problem.hard & (residuals > allowed)).any()

    far = run.out_of_reach(point.x, seen.here.f)
    return first_status(
        (~point.finite, Status.NONFINITE),
        (seen.solved & ~drifting, Status.SUCCESS),
        (state.step_length == 0, Status.NONFINITE),
        (blocked & ~seen.feasible, Status.INFEASIBLE),
        (far & seen.feasible & (point.value < state.origin.value), Status.UNBOUNDED),
        (spent, Status.MAX_STEPS),
        ((state.failures > _MOST_FAILURES) | far & ~run.ran_away(point.rows), Status.STALLED),
    )
