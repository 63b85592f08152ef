"""A round assesses the point, lets the schedule move λ and ω̃, and then solves the subproblem.

An assessment costs dozens of products with J, which is why there is not one for every step.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.loops import repeat, select
from ..._core.norms import beyond, largest
from ..._engine import outer
from ..._engine.answer import best_of, log
from ..._engine.inspection import Inspection
from ..._problem import Units
from ..._status import RUNNING
from ...schedules import Progress
from . import descent
from . import status as stopping
from .state import Run, State, penalty_units

_ROUND = 100  # The most steps between two assessments.
_INEXACT = 0.1  # A subproblem is solved when its gradient is this share of the violation.


def outer_iteration(run: Run, state: State) -> State:
    settings, seen = run.settings, stopping.examine(run, state)
    ran_away = run.ran_away(state.point.rows)
    state = state._replace(units=select(seen.here.finite & ~ran_away, seen.units, state.units))
    still = (state.distance <= 10 * run.problem.eps) & (state.answer.steps > 0)
    stuck = still & (_progress(run, state, seen).subproblem_error > 0)
    state = state._replace(
        failures=jnp.where(ran_away | stuck, state.failures + 1, 0),
        confirmations=state.confirmations + seen.solved.astype(jnp.int32),
    )
    answer = seen.noted(state.answer, run.scaling, state.omega_tilde)
    answer = answer._replace(status=stopping.decide(run, state, seen))
    best = best_of(state.best, answer)._replace(history=None)
    answer = select(best.status == RUNNING, answer, best._replace(history=answer.history))
    state = state._replace(answer=answer, best=best)
    state = _next_subproblem(run, state, seen, ran_away, still)

    sub, first_step = run.subproblem(state), answer.steps
    watched = settings.history or settings.observe is not None

    def step(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, answer = carry[0], carry[0].answer
        if watched:
            now = stopping.examine(run, state).noted(answer, run.scaling, state.omega_tilde)
            answer = select(answer.steps > first_step, now, answer)
        point, memory, length = descent.step(
            run.optimizer, run.problem, sub, state.point, state.optimizer, state.units.objective
        )
        none = jnp.zeros_like(length)
        answer = log(answer, settings, jnp.bool_(True), none, none, length)
        state = state._replace(point=point, optimizer=memory, step_length=length, answer=answer)
        over = (state.status != RUNNING) | (answer.steps >= settings.max_steps) | (length == 0)
        over |= run.ran_away(point.rows) | run.out_of_reach(point.x, point.value)
        return state, over | (_progress(run, state, seen).subproblem_error == 0)

    return repeat(step, (state, jnp.bool_(False)), until=lambda carry: carry[1], most=_ROUND)[0]


def _progress(run: Run, state: State, last: Inspection) -> Progress:
    """The schedule's view. It needs no derivatives beyond those of the `last` assessment."""
    point, units, tol = state.point, state.penalty_units, run.settings.tol
    optimality = last.optimality
    # This is |c + ωy|, and for an inequality that has let go, what is left of its multiplier.
    residuals = state.omega_tilde * units.penalty * (point.y - state.estimate)
    residuals = beyond(residuals, optimality.row_noise) / units.rows
    gradient = beyond(point.gradient, optimality.gradient_rounding)
    unit = jnp.maximum(units.objective, 1e-2 * largest(point.y * units.rows))
    stationarity, violation = largest(gradient * units.x) / unit, largest(residuals)
    solved = stationarity <= _INEXACT * jnp.minimum(violation, 1)
    enough = tol / 2 / stopping.multiplier_excess(last)
    solved |= largest(gradient / optimality.scales.gradient) <= enough
    return Progress(
        steps=state.answer.steps,
        omega_tilde=state.omega_tilde,
        residuals=residuals,
        defect=jnp.zeros_like(tol),
        subproblem_error=jnp.where(solved, 0, jnp.maximum(stationarity, 2 * tol)),
        error=jnp.maximum(stationarity, violation),
        step_length=state.step_length,
        tol=jnp.where(run.problem.hard.all(), tol, tol**1.5),
        multipliers=point.y / units.multipliers,
        omega=run.problem.omega / units.penalty,
    )


def _next_subproblem(
    run: Run, state: State, seen: Inspection, ran_away: Array, still: Array
) -> State:
    """Let the schedule move ω̃ and λ. If x diverged, go back and try a sharper penalty."""
    point, progress, eps = state.point, _progress(run, state, seen), run.problem.eps
    error = jnp.where(still, 0, progress.subproblem_error)
    progress = dataclasses.replace(progress, subproblem_error=error)
    first = state.answer.steps == 0
    omega_tilde, accept, memory = outer.decide(run.schedule, progress, state.schedule, first, eps)
    # An optimizer that only jitters about the minimum will never finish the subproblem.
    accept |= (point.value >= state.origin.value) & ~first
    x = jnp.where(ran_away, state.origin.x, _extrapolated(run, state))
    state = state._replace(
        estimate=jnp.where(accept & ~ran_away, point.y, state.estimate),
        omega_tilde=jnp.where(ran_away, jnp.maximum(state.omega_tilde / 10, eps), omega_tilde),
        penalty_units=select(ran_away, state.penalty_units, _reweighed(run, state, seen)),
    )
    origin = descent.evaluate(run.problem, run.subproblem(state), x)

    # L-BFGS would take the jump in the gradient for curvature.
    rebase = lambda lbfgs: lbfgs._replace(updates=lbfgs.updates + origin.gradient - point.gradient)
    optimizer = descent.edit_lbfgs(rebase, state.optimizer)
    return state._replace(
        point=origin,
        origin=origin,
        optimizer=select(ran_away, run.optimizer.init(x), optimizer),
        schedule=select(ran_away, state.schedule, memory),
    )


def _extrapolated(run: Run, state: State) -> Array:
    """x, or a leap along the last round's path if x is already huge and the descent keeps up.

    An optimizer's own steps are too short to show that a problem is unbounded.
    """
    point, origin, stretch = state.point, state.origin, 1e3
    huge = largest(point.x / run.initial.units.x) > 1e6
    x = run.problem.clip(jnp.where(huge, point.x + stretch * (point.x - origin.x), point.x))
    value, (rows, _) = descent.value_of(run.problem, run.subproblem(state), x)
    keeps_up = point.value - value > stretch / 2 * abs(origin.value - point.value)
    return jnp.where(keeps_up & jnp.isfinite(value) & ~run.ran_away(rows), x, point.x)


def _reweighed(run: Run, state: State, seen: Inspection) -> Units:
    """The units at x, where they differ much from those in use."""

    def updated(old: Array, new: Array, first: Array) -> Array:
        new = jnp.maximum(new, jnp.minimum(first, 1))
        return jnp.where((new > 2 * old) | (2 * new < old), new, old)

    local = penalty_units(run.problem, seen.here, state.point.x, state.penalty_units)
    return jax.tree.map(updated, state.penalty_units, local, run.first_penalty_units)
