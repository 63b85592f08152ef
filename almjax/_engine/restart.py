"""The state at which a run begins: at the start, or afresh after one that got nowhere."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.norms import norm, probe
from .._problem import Answer, Problem, Start, Units
from ..schedules import Schedule
from . import constants as k
from .box import Box, joined
from .iterate import Iterate
from .outer import blank_memory
from .progress import blank_records
from .scaling import magnitudes
from .state import BoundState, Escapes, LastStep, Origin, Outer, Phase, State
from .status import Decision
from .watchdog import Watchdog


def first_state(problem: Problem, start: Start, schedule: Schedule, answer: Answer) -> State:
    x, slacks = answer.x, jnp.zeros(problem.n_ineq, answer.x.dtype)
    zero, rows, no = jnp.zeros((), x.dtype), jnp.zeros_like(problem.omega), jnp.bool_(False)
    y, omega_tilde = (
        problem.admissible(start.multipliers(rows)),
        jnp.full_like(rows, schedule.start),
    )
    if (given := start.omega_tilde) is not None:
        given = jnp.pad(jnp.where(start.warm, given, 0), (rows.size - given.size, 0))
        omega_tilde = jnp.where(given > 0, given, omega_tilde)
    return State(
        v=joined(x, slacks),
        y=y,
        bounds=BoundState.blank(Box.of(problem, x.size).edges, no),
        outer=Outer(y, omega_tilde, rows, blank_memory(schedule, omega_tilde, answer.steps)),
        last=LastStep(joined(neighbour(problem, x), slacks), zero + 1, zero, zero),
        derivatives=None,
        origin=Origin(x, zero),
        units=Units(jnp.zeros_like(x), rows, zero),
        records=blank_records(rows),
        phase=Phase(problem.omega, zero, jnp.int32(0), no, problem.rounded and no),
        escapes=Escapes(jnp.int32(0), zero + jnp.inf) if problem.backend.first_order else None,
        watchdog=None if rows.size or problem.backend.first_order else Watchdog.blank(x),
        fresh=~no,
        retreats=jnp.int32(0),
        answer=answer,
    )


def neighbour(problem: Problem, x: Array, distance: Array | None = None) -> Array:
    """A point near x and within the bounds, in no special direction."""
    step = (1e-2 * jnp.where(x == 0, 1, abs(x)) if distance is None else distance) * probe(x)
    return problem.clip(x + jnp.where(problem.clip(x + step) == x + step, step, -step))


def retreat(state: State) -> State:
    """Go halfway back from a point where a derivative is not finite, and keep off the bounds."""
    return state._replace(
        v=(state.v + state.last.origin) / 2,
        bounds=state.bounds._replace(wants_barrier=jnp.bool_(True)),
        retreats=state.retreats + 1,
    )


def moved_to(it: Iterate, x: Array, state: State) -> State:
    """Go on from x, with the multipliers and the Hessian's estimate as they are."""
    bounds = BoundState.blank(it.box.edges, jnp.bool_(False))._replace(active=state.bounds.active)
    return state._replace(v=joined(x, it.slacks), bounds=bounds, records=blank_records(state.y))


def restart(user: Problem, it: Iterate, decision: Decision, state: State, first: State) -> State:
    """Forget the multipliers and the scales. From an infeasible point, restore feasibility first.

    Bounds make corners in which the violation is locally least. So with bounds, the first restart
    is a second start, with the barrier and about one scale from the first. A run that escaped goes
    there too, and counts as stuck at once, so that restoration comes next.
    """
    phase, zero = state.phase, jnp.zeros_like(it.tol)
    home = (phase.restarts == 0) & user.has_bounds | decision.escaped
    restore = ~phase.restoring & (decision.infeasibility > it.tol) & ~home
    omega = jnp.where(restore, _restoration_omega(user, it, decision), user.omega)
    goal = jnp.where(restore, k.RESTORED**2 * it.units.objective / user.eps, 0)
    # Short steps may have left a soft row's y far behind, and with it that row's curvature.
    y = jnp.where((omega > 0) & ~home, -user.violation(it.here.rows) / omega, 0)
    return state._replace(
        v=jnp.where(home, _second_start(it, first), state.v),
        y=y,
        bounds=BoundState.blank(it.box.edges, wants_barrier=~restore),
        outer=state.outer._replace(estimate=jnp.zeros_like(y)),
        last=LastStep(state.last.origin, zero + 1, zero, zero),
        units=jax.tree.map(jnp.zeros_like, it.units),
        records=first.records._replace(idle=jnp.where(decision.escaped, k.PATIENCE, 0)),
        phase=Phase(
            omega, goal, phase.restarts + ~decision.restored, decision.feasible_seen, phase.flat
        ),
        fresh=jnp.bool_(True),
    )


def _second_start(it: Iterate, first: State) -> Array:
    x0 = first.v[: it.n]
    return it.over_v(neighbour(it.problem, x0, jnp.minimum(it.units.x, magnitudes(it.problem, x0))))


def _restoration_omega(user: Problem, it: Iterate, decision: Decision) -> Array:
    """An ω for the hard rows that makes their penalty dwarf f by 1/ε.

    Rows are weighed in the user's own units, as far as those are comparable.
    """
    unit, violation = it.units.rows, decision.violation
    common = jnp.clip(norm(jnp.where(violation > 0, unit, 0)), unit / 1e3, unit * 1e3)
    total = jnp.sum((violation / common) ** 2)
    return jnp.where(
        user.hard, user.eps * total * common * (common / it.units.objective), user.omega
    )
