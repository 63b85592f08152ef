"""The outer iteration: tell the schedule how the solve stands, and act on its decision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import like, select
from .._core.norms import beyond, norm
from ..schedules import Progress, Schedule
from .bounds import Strategy
from .iterate import Iterate
from .state import Outer, State
from .subproblem import Subproblem


class Engine(NamedTuple):
    """The exchangeable parts."""

    schedule: Schedule
    strategy: Strategy
    subproblem: Callable[[Array, Array, Array], Subproblem]
    """Builds the subproblem from ω, ω̃ and λ."""
    scale: bool
    """Whether the schedule's ω̃ is in scaled units."""


class Errors(NamedTuple):
    """The scaled residuals of the equations that the steps solve, with their slacks."""

    dual: Array
    rows: Array
    largest: Array

    @classmethod
    def at(cls, it: Iterate, strategy: Strategy) -> "Errors":
        dual = beyond(strategy.dual_residual(it), it.over_v(it.optimality.gradient_rounding))
        dual = norm(dual * it.v_units) / it.units.objective
        rows = _scaled(it, it.rows + it.problem.omega * it.here.y)
        return cls(dual, rows, jnp.maximum(dual, norm(rows)))


def outer_step(engine: Engine, it: Iterate, errors: Errors, state: State) -> Outer:
    """Let the schedule move ω̃, and set λ ← y if it says so. That is the paper's λ ← λ + λ̃."""
    y, outer, units = it.here.y, state.outer, it.units
    unit = units.penalty if engine.scale else jnp.ones_like(y)
    # Units grow with the violation. If one subproblem's ω̃ grew with them, x could run off.
    outer = outer._replace(unit=jnp.where(state.fresh, unit, jnp.minimum(outer.unit, unit)))
    sub = _scheduled(engine, it, outer, state.answer.y.size)
    # After a failed line search, Newton's method can do no more for this subproblem.
    left = lambda error: jnp.where(state.last.length == 0, 0, error)
    primal = norm(_scaled(it, sub.primal_residual(it.rows, y)))
    gap = norm(it.gaps * it.bounds.multipliers) / units.objective
    progress = Progress(
        steps=state.answer.steps,
        omega_tilde=outer.omega_tilde,
        residuals=errors.rows,
        defect=left(primal),
        subproblem_error=left(jnp.maximum(errors.dual, primal)),
        error=jnp.maximum(errors.largest, gap),
        step_length=state.last.length,
        tol=it.tol,
        multipliers=y * units.rows / units.objective,
        omega=it.problem.omega / unit,
    )
    floor = it.problem.eps**1.4
    omega_tilde, accept, memory = decide(
        engine.schedule, progress, outer.memory, state.fresh, floor
    )
    estimate, unit = select(accept, (y, unit), (outer.estimate, outer.unit))
    return Outer(estimate, omega_tilde, unit, memory)


def subproblem(engine: Engine, it: Iterate, outer: Outer, scheduled: int) -> Subproblem:
    """The schedule's subproblem. To verify a point, one as near as can be to the user's problem."""
    omega, usual = it.problem.omega, _scheduled(engine, it, outer, scheduled)
    negligible = jnp.where(omega > 0, 1e-3 * omega, it.problem.eps**0.5 * it.units.penalty)
    sharp = jnp.minimum(_omega_tilde(outer, scheduled), negligible)
    return select(it.converged, Subproblem(omega, sharp, it.here.y), usual)


def _scheduled(engine: Engine, it: Iterate, outer: Outer, scheduled: int) -> Subproblem:
    return engine.subproblem(it.problem.omega, _omega_tilde(outer, scheduled), outer.estimate)


def _omega_tilde(outer: Outer, scheduled: int) -> Array:
    """In the units of ω. Rows before the `scheduled` ones are the residuals of a fit."""
    m = outer.unit.size
    return jnp.where(jnp.arange(m) >= m - scheduled, outer.omega_tilde * outer.unit, 0)


def _scaled(it: Iterate, rows: Array) -> Array:
    return beyond(rows, it.optimality.row_noise) / it.units.rows


def blank_memory(schedule: Schedule, omega_tilde: Array, steps: Array) -> Any:
    """The schedule's state in its shape, for a loop to carry until `decide` fills it in."""
    zero, rows = jnp.zeros((), omega_tilde.dtype), omega_tilde
    progress = Progress(steps, rows, rows, zero, zero, zero, zero, zero, rows, rows)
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
