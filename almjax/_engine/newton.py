"""The Newton step: factor until the inertia is that of a minimum and the walls accept the step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import repeat, select
from .._core.norms import probe
from .context import Context
from .subproblem import Point
from .system import Factored, Metric, System
from .walls import Walls

_MOST_SHIFTS = 30  # They span more than any finite curvature in the metric.
_FIRST_SHIFT = 1e-4  # In the metric. This and the factors below follow Wächter and Biegler.


class Direction(NamedTuple):
    system: System
    plan: Any
    """How the walls were treated."""
    step: Point
    found: Array
    indefinite: Array
    """Whether the least shift was too small."""


class _Trial(NamedTuple):
    factored: Factored
    plan: Any
    step: Point
    shifts: Array
    """How many were too small for this plan."""
    found: Array
    over: Array


def newton_step(
    context: Context, metric: Metric, walls: Walls, least: Array, last: Array, wanted: Array
) -> Direction:
    """The shifts tried are `least`, a third of the `last` one needed, then ever larger ones."""
    guess = jnp.where(last > 0, last / 3, _FIRST_SHIFT)
    # At the end of a fit, any shift beyond the need hides the valleys that are left.
    guess = jnp.where(context.solved_softly, 10 * context.problem.eps, guess)
    growth = jnp.where(last > 0, 8, 30).astype(last.dtype)

    def attempt(trial: _Trial) -> _Trial:
        larger = trial.factored.shift * growth * jnp.where(trial.shifts > 6, 10, 1)
        shift = jnp.where(trial.shifts == 0, least, jnp.maximum(larger, guess))
        system = System.factored(context, metric, walls.hold(context, trial.plan), shift)
        step, plan = walls.direct(system, trial.plan)
        definite = jnp.isfinite(step.x.sum() + _probed(system))
        revised, found, again = walls.review(system, plan, step, definite)
        over = (found | definite | (trial.shifts >= _MOST_SHIFTS)) & ~again
        shifts = jnp.where(again, 0, trial.shifts + (~definite).astype(jnp.int32))
        plan = select(definite | again, revised, trial.plan)
        return _Trial(system.arrays, plan, step, shifts, found, over)

    plan = walls.plan(context)
    shapes = jax.eval_shape(
        lambda: System.factored(context, metric, walls.hold(context, plan), least).arrays
    )
    factored, step = jax.tree.map(jnp.zeros_like, (shapes, context.point))
    first = _Trial(factored, plan, step, jnp.int32(0), jnp.bool_(False), ~wanted)
    end = repeat(attempt, first, until=lambda trial: trial.over, most=5 * _MOST_SHIFTS)
    system = System(context, metric, *end.factored)
    return Direction(system, end.plan, end.step, end.found, end.shifts > 0)


def _probed(system: System) -> Array | float:
    """NaN if a solution is a saddle that an iterative solver's step would not reveal."""
    context = system.context
    if not context.problem.backend.iterative:
        return 0.0
    pushed = jnp.where(context.solved, system.metric.shifted * context.terms.unit, 0)
    rhs = pushed * probe(pushed), jnp.zeros_like(context.defect)
    return system.kkt.solve_moderate(system.factor, *rhs)[0].sum()
