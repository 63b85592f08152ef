"""The outer iteration: tell the schedule how the solve stands, and act on its decision."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import like, select
from .._core.norms import beyond, largest_each
from .._core.problem import Linearisation, Problem
from ..schedules import Progress, Schedule
from .context import Standing
from .optimality import Optimality
from .state import Attempt, State
from .subproblem import Subproblem, joined, minus_slacks, of_inequalities
from .terms import Terms

CEILING = 1e3  # The most that a row may be violated by, in its first unit.
_NEGLIGIBLE = 1e-3  # An ω̃ of this share of ω no longer slows a soft row.
_SHARP = 1e-8  # The same for a hard row, in its unit.
_UNFELT = 1e-2  # A λ that moves the rows by less than this share of the error is not needed yet.


def blank_memory(schedule: Schedule, omega_tilde: Array, steps: Array) -> Any:
    """The schedule's state in its shape, for a loop to carry until `decide` fills it in."""
    zero = jnp.zeros((), omega_tilde.dtype)
    progress = Progress(steps, omega_tilde, omega_tilde, zero, zero, zero, zero, zero)
    typed = lambda v: jnp.zeros(v.shape, zero.dtype if v.dtype.kind == "f" else v.dtype)
    return jax.tree.map(typed, jax.eval_shape(schedule.init, progress))


def decide(
    schedule: Schedule, progress: Progress, memory: Any, first: Array, floor: float
) -> tuple[Array, Array, Any]:
    """The new ω̃, whether to set λ ← y, and the schedule's state, in the types that came in."""
    memory = select(first, like(schedule.init(progress), memory), memory)
    omega_tilde, accept, updated = schedule.update(progress, memory)
    omega_tilde = jnp.fmax(like(omega_tilde, progress.omega_tilde), floor)
    return omega_tilde, jnp.asarray(accept), like(updated, memory)


def _is_proximal(attempt: Attempt) -> bool:
    """Whether to set λ ← y at every step. No step on a quadratic program can mislead y."""
    return attempt.engine.walls.quadratic and attempt.engine.schedule._safeguarded


def penalty_unit(attempt: Attempt, state: State) -> Array:
    """The unit of ω̃. Where y can be trusted, ω̃y must also stay small in the row's unit."""
    units = state.units
    if _is_proximal(attempt):
        return jnp.minimum(units.penalty, units.rows / abs(state.point.y))
    return units.penalty


def subproblem(
    attempt: Attempt, state: State, problem: Problem, unit: Array, verifying: Any
) -> Subproblem:
    """The current subproblem. To verify a solution, one as near as can be to the user's problem."""
    engine, omega = attempt.engine, problem.omega
    omega_tilde = state.omega_tilde * (unit if engine.scale else 1 / state.scaling.penalty)
    sharp = jnp.minimum(omega_tilde, jnp.where(omega > 0, _NEGLIGIBLE * omega, _SHARP * unit))
    if engine.schedule._safeguarded:
        omega_tilde = jnp.where(omega > 0, sharp, omega_tilde)
    # The residuals of a least-squares objective come first, and are no business of the schedule.
    scheduled = jnp.arange(omega.size) >= omega.size - state.answer.y.size
    usual = engine.subproblem(omega, jnp.where(scheduled, omega_tilde, 0), state.anchor)
    return select(verifying, Subproblem(omega, sharp, state.point.y), usual)


def stand(
    attempt: Attempt,
    state: State,
    problem: Problem,
    here: Linearisation,
    terms: Terms,
    optimality: Optimality,
    gradient: Array,
) -> Standing:
    point, units = state.point, state.units
    signed = minus_slacks(here.rows, point.s) + problem.omega * point.y
    clear = beyond(signed, optimality.rounding.rows)
    residuals, worth = clear / units.rows, abs(jnp.sum(point.y * jnp.sign(signed) * clear))
    (primal,) = largest_each(residuals)
    left, gap = attempt.engine.walls.balance(problem, state.walls, point, gradient)
    noise = joined(8 * problem.eps * (terms.pulls + terms.bends), jnp.zeros_like(point.s))
    (dual,) = largest_each(
        beyond(left, noise) * joined(terms.unit, of_inequalities(units.rows, point.s))
    )
    return Standing(residuals, primal, dual / units.objective, gap, worth)


def consult(
    attempt: Attempt,
    state: State,
    problem: Problem,
    here: Linearisation,
    optimality: Optimality,
    standing: Standing,
    unit: Array,
) -> State:
    """Let the schedule move ω̃ and λ, once for each step."""
    rounding, units = optimality.rounding.rows, state.units
    sub = subproblem(attempt, state, problem, unit, verifying=False)
    defect = sub.defect(here.rows, state.point)
    defect, violation = largest_each(
        beyond(defect, rounding) / units.rows,
        beyond(problem.violation(here.rows), rounding) / state.first.rows,
    )
    # Near the ceiling the subproblem is running away, and there is no use in pursuing it.
    spent = (state.safeguards.failures > 0) | (violation > CEILING / 10)
    progress = Progress(
        steps=state.answer.steps,
        omega_tilde=state.omega_tilde,
        residuals=standing.residuals,
        defect=jnp.where(spent, 0, defect),
        subproblem_error=jnp.where(spent, 0, jnp.maximum(standing.dual, defect)),
        error=jnp.maximum(standing.error, standing.gap / units.objective),
        step_length=state.step_length,
        tol=attempt.settings.tol,
    )
    first = state.answer.steps == attempt.first_step
    omega_tilde, accept, memory = decide(
        attempt.engine.schedule, progress, state.schedule, first, problem.eps**1.4
    )
    anchor = jnp.where(accept | _is_proximal(attempt), state.point.y, state.anchor)
    if attempt.engine.schedule._safeguarded:
        # λ would keep for good a spurious part of y that cancels between dependent rows, and that
        # spoils the steps. Without λ the multipliers are the least that fit.
        (effect,) = largest_each(omega_tilde * unit * anchor / units.rows)
        spare = (state.step_length < 1) & (effect < _UNFELT * standing.error)
        anchor = jnp.where(problem.hard & spare, 0, anchor)
    consulted = state._replace(anchor=anchor, omega_tilde=omega_tilde, schedule=memory)
    return select(state.fresh, consulted, state)._replace(fresh=jnp.bool_(False))
