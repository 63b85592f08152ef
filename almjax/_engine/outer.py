"""The outer iteration: tell the schedule how the solve stands, and act on its decision."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import select
from .._core.problem import Linearisation, largest
from ..schedules import Progress
from .optimality import Rounding, beyond
from .scaling import sizes
from .state import Attempt, State
from .subproblem import Subproblem, minus_slacks, of_inequalities


def subproblem(attempt: Attempt, state: State, verifying: Any = False) -> Subproblem:
    """The current subproblem. To verify a solution, the one nearest to the user's problem."""
    omega, unit = attempt.problem.omega, state.scales.penalty
    omega_tilde = state.omega_tilde * unit
    sharp = jnp.where(omega > 0, 1e-3 * omega, jnp.finfo(unit.dtype).eps ** 0.5 * unit)
    return attempt.engine.subproblem(
        omega,
        jnp.where(verifying, jnp.minimum(omega_tilde, sharp), omega_tilde),
        jnp.where(verifying, state.point.y, state.anchor),
    )


def report(attempt: Attempt, state: State, here: Linearisation, rounding: Rounding) -> Progress:
    problem, point, scales = attempt.problem, state.point, state.scales
    residuals = minus_slacks(here.rows, point.s) + problem.omega * point.y
    residuals = beyond(residuals, rounding.rows) / scales.rows
    defect = subproblem(attempt, state).defect(here.rows, point)
    defect = largest(beyond(defect, rounding.rows) / scales.rows)

    gradient = here.gradient - here.jacobian.transpose_times(point.y)
    on_x, on_slacks = attempt.engine.walls.forces(state.walls, point, gradient)
    in_x = beyond(problem.movable(gradient - on_x), rounding.gradient) * sizes(point.x)
    in_slacks = of_inequalities(point.y, point.s) - on_slacks
    in_slacks *= of_inequalities(scales.rows, point.s)
    unit = jnp.maximum(scales.objective, 1e-2 * largest(point.y * scales.rows))
    stationarity = jnp.maximum(largest(in_x), largest(in_slacks)) / unit

    # Near the ceiling the subproblem is running away, and there is no use in pursuing it.
    runaway = largest(beyond(problem.violation(here.rows), rounding.rows) / attempt.ceiling) > 0.1
    spent = (state.safeguards.failures > 0) | runaway
    return Progress(
        steps=state.answer.steps,
        omega_tilde=state.omega_tilde,
        residuals=residuals,
        defect=jnp.where(spent, 0, defect),
        subproblem_error=jnp.where(spent, 0, jnp.maximum(stationarity, defect)),
        error=jnp.maximum(stationarity, largest(residuals)),
        step_length=state.step_length,
        tol=attempt.settings.tol,
    )


def consult(attempt: Attempt, state: State, progress: Progress, fresh: Array) -> State:
    """Let the schedule move ω̃ and λ, and the walls their barrier. `fresh` restarts the schedule."""
    schedule, walls = attempt.engine.schedule, attempt.engine.walls
    like = lambda new, old: jnp.broadcast_to(new, old.shape).astype(old.dtype)
    memory = select(
        fresh, jax.tree.map(like, schedule.init(progress), state.schedule), state.schedule
    )
    omega_tilde, update_multipliers, memory = schedule.update(progress, memory)
    floor = jnp.finfo(state.omega_tilde.dtype).eps ** 1.4
    least_barrier = 1e-4 * progress.tol * attempt.initial.at_most_one().objective
    error = jnp.where(state.safeguards.failures > 0, 0, progress.error)
    return state._replace(
        anchor=jnp.where(update_multipliers, state.point.y, state.anchor),
        omega_tilde=jnp.fmax(like(omega_tilde, state.omega_tilde), floor),
        schedule=jax.tree.map(like, memory, state.schedule),
        walls=walls.tighten(state.walls, state.point, error, state.scales, least_barrier),
    )


def blank_schedule(attempt: Attempt, state: State) -> State:
    """Give the schedule's state its shape; `consult` fills it in before the first step."""
    rows, zero = state.omega_tilde, state.step_length
    progress = Progress(state.answer.steps, rows, rows, zero, zero, zero, zero, zero)
    typed = lambda v: jnp.zeros(v.shape, zero.dtype if v.dtype.kind == "f" else v.dtype)
    shapes = jax.eval_shape(attempt.engine.schedule.init, progress)
    return state._replace(schedule=jax.tree.map(typed, shapes))
