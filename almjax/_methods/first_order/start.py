"""The units that the optimizer works in, and the state before the first round."""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from ..._core.norms import largest, power_of_two
from ..._engine import evaluation
from ..._engine.answer import blank_answer
from ..._engine.inspection import InitialPoint, Secant
from ..._engine.outer import blank_memory
from ..._engine.restart import neighbour
from ..._engine.subproblem import Subproblem
from ..._problem import Problem, Settings, Start, Units
from ...schedules import Schedule
from .descent import evaluate, uses_lbfgs
from .state import Run, State, penalty_units

_SWEEPS = 4
_CEILING = 1e3  # The most that a row may be violated by, in its first unit.


def begin(
    optimizer: optax.GradientTransformation,
    schedule: Schedule,
    problem: Problem,
    start: Start,
    settings: Settings,
) -> tuple[Run, State]:
    answer = blank_answer(problem, start, settings)
    initial = InitialPoint.at(problem, start.x, second_order=False)
    if uses_lbfgs(jax.eval_shape(optimizer.init, start.x)):
        scaling = _balanced(problem, initial)
    else:
        scaling = jax.tree.map(jnp.ones_like, initial.units)
    problem, initial = problem.in_units(scaling), initial.in_units(scaling)
    x, first = initial
    y = jnp.zeros_like(problem.omega)
    here = evaluation.evaluate(problem, x, y, Secant(problem, x, y))
    weights = penalty_units(problem, here, x, first)
    weights = weights._replace(objective=jnp.maximum(weights.objective, 1e-3 * first.objective))
    worst = jnp.maximum(largest(problem.violation(here.rows) / weights.rows), 1)
    run = Run(
        problem=problem,
        scaling=scaling,
        settings=settings,
        optimizer=optax.with_extra_args_support(optimizer),
        schedule=schedule,
        initial=initial,
        first_penalty_units=weights,
        ceiling=_CEILING * worst * weights.rows,
    )

    # Gradients never break a symmetry of the start, and may follow it to a saddle.
    nudged = neighbour(problem, x, 1e-3 / x.size**0.5 * first.x)
    f, rows = problem.model(nudged)
    defined = jnp.isfinite(f + rows.sum() + here.f + here.rows.sum())
    resumed = start.omega_tilde is not None and (start.omega_tilde > 0).any()
    x = jnp.where(resumed, x, jnp.where(defined & (settings.max_steps > 0), nudged, x))
    estimate, omega_tilde = jnp.zeros_like(rows), jnp.full_like(rows, schedule.start)
    if start.y is not None and start.omega_tilde is not None:
        y = jnp.where(start.warm & jnp.isfinite(start.y), start.y, 0)
        estimate = problem.admissible(y / scaling.multipliers)
        # Newton's method leaves an ω̃ that is far too sharp for gradient steps.
        kept = jnp.maximum(start.omega_tilde, omega_tilde / 100)
        omega_tilde = jnp.where(start.omega_tilde > 0, kept, omega_tilde)

    point = evaluate(problem, Subproblem(problem.omega, omega_tilde * weights.penalty, estimate), x)
    return run, State(
        point=point,
        origin=point,
        estimate=estimate,
        omega_tilde=omega_tilde,
        penalty_units=weights,
        units=first,
        optimizer=optimizer.init(x),
        schedule=blank_memory(schedule, omega_tilde, answer.steps),
        step_length=jnp.ones_like(point.value),
        failures=jnp.int32(0),
        confirmations=jnp.int32(0),
        answer=answer,
        best=answer._replace(history=None),
    )


def _balanced(problem: Problem, initial: InitialPoint) -> Units:
    """Units in which every variable meets about the same curvature, by Ruiz's iteration."""
    scaling = initial.scaling
    problem, initial = problem.in_units(scaling), initial.in_units(scaling)
    x, first = initial
    jacobian = problem.backend.jacobian(problem.model, x)
    hessian = Secant(problem, x, jnp.zeros_like(problem.omega))

    def sweep(_: Array, unit: Array) -> Array:
        moving = problem.movable(unit)
        by_rows = jacobian.column_sums(jacobian.row_sums(moving) / first.penalty)
        bends = hessian.row_sums(moving) + by_rows
        balanced = jnp.minimum(jnp.sqrt(unit * first.objective / bends), 1e3 * first.x)
        return jnp.where((bends > 0) & (bends < jnp.inf), balanced, unit)

    unit = lax.fori_loop(0, _SWEEPS, sweep, first.x)
    return scaling._replace(x=scaling.x * power_of_two(unit))
