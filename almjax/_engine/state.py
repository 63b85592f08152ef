"""What the engine is made of, what it carries from step to step, and how it begins."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import select
from .._core.problem import Answer, Problem, Settings, Start, largest
from .._status import RUNNING, Status
from ..schedules import Schedule
from .optimality import assess
from .scaling import Scales, crowding, initial_scales, neighbour
from .subproblem import Point, Subproblem
from .walls import Walls


class Engine(NamedTuple):
    """The exchangeable parts. A method is a choice of these."""

    schedule: Schedule
    walls: Walls
    subproblem: Callable[[Array, Array, Array], Subproblem]
    """From ω, ω̃ and λ."""
    scale: bool


class Attempt(NamedTuple):
    """What stays fixed during one run from the starting point."""

    problem: Problem
    settings: Settings
    engine: Engine
    initial: Scales
    ceiling: Array
    """The largest violation of each row that a step may reach."""
    is_retry: Array
    uniform: Array
    """Whether all rows are weighted alike."""


class Safeguards(NamedTuple):
    shift: Array
    """The last shift that inertia correction needed."""
    damping: Array
    """The least shift of the next step."""
    failures: Array
    """Steps in a row that got nowhere."""
    polished: Array
    """Steps taken from points that already met the tolerance."""
    error: Array
    """In the optimality conditions, at the last point."""
    mark: Array
    """f at the last review."""
    least_violation: Array
    waited: Array
    """Steps since the violation last halved."""
    blocked: Array
    """Whether the last step found that f no longer counts, and the violation stays."""
    retreat: Array
    """The last x with finite derivatives."""


class State(NamedTuple):
    point: Point
    anchor: Array
    omega_tilde: Array
    """In scaled units."""
    schedule: Any
    walls: Any
    scales: Scales
    safeguards: Safeguards
    step_length: Array
    answer: Answer
    """The last finite point that was assessed."""

    @property
    def status(self) -> Array:
        return self.answer.status


def begin(
    problem: Problem,
    start: Start,
    settings: Settings,
    engine: Engine,
    answer: Answer,
    is_retry: Array,
    earlier: Scales,
) -> tuple[Attempt, State]:
    """The first state, without the schedule's. A retry is cold, with a mild penalty."""
    walls, zero = engine.walls, jnp.zeros((), start.x.dtype)
    warm = ~is_retry & ((start.omega_tilde > 0).any() if start.warm is None else start.warm)
    x = walls.enter(start.x, jnp.where(warm, 0, 0.01))
    here = problem.linearise(x)
    initial = select(is_retry, earlier, initial_scales(problem, here, x))
    scales = initial if engine.scale else jax.tree.map(jnp.ones_like, initial)

    y = jnp.zeros_like(here.rows)
    crowd = crowding(problem, x) if engine.scale else 1
    omega_tilde = jnp.full_like(y, engine.schedule.start)
    omega_tilde = jnp.maximum(omega_tilde, jnp.where(is_retry, 1e-2, 0)) / crowd
    s, wall_state = walls.start(x, here.rows, scales._replace(objective=crowd * scales.objective))
    if start.y is not None and start.omega_tilde is not None:
        y = jnp.where(warm & jnp.isfinite(start.y), start.y, 0)
        fit = assess(problem, here, x, y, initial, zero, settings.tol)
        gradient = here.gradient - here.jacobian.transpose_times(y)
        error = largest((here.rows + problem.omega * y) * fit.active[0] / scales.rows)
        error = jnp.clip(jnp.maximum(error, fit.error), settings.tol, 1)
        resumed = walls.resume(Point(x, s, y), here.rows, gradient, scales, error)
        s, wall_state = select(warm, resumed, (s, wall_state))
        kept = jnp.where(start.omega_tilde > 0, start.omega_tilde, omega_tilde)
        # An ω̃ that suited a solved problem is too sharp for one with this much error.
        kept = jnp.maximum(kept, jnp.minimum(omega_tilde, error**2))
        omega_tilde = jnp.where(warm, kept, omega_tilde)

    worst = largest(problem.violation(here.rows) / initial.rows)
    ceiling = 1e3 * jnp.maximum(worst, 1) * initial.rows
    count, never = jnp.int32(0), zero + jnp.inf
    safeguards = Safeguards(
        shift=zero,
        damping=zero,
        failures=count,
        polished=count,
        error=never,
        mark=never,
        least_violation=never,
        waited=count,
        blocked=jnp.bool_(False),
        retreat=neighbour(problem, x, 0.01),
    )
    uniform = answer.status == Status.INFEASIBLE
    answer = answer._replace(status=jnp.int32(RUNNING))
    state = State(
        Point(x, s, y), y, omega_tilde, (), wall_state, scales, safeguards, zero + 1, answer
    )
    return Attempt(problem, settings, engine, initial, ceiling, is_retry, uniform), state
