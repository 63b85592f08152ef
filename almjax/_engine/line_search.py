"""Backtracking on the primal-dual merit function, with repeated second-order corrections."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import repeat, select, shorten
from .._core.problem import largest
from .context import Context
from .newton import NewtonSystem
from .scaling import sizes
from .subproblem import Point, minus_slacks

_MOST_TRIALS = 80
_MOST_CORRECTIONS = 10
# A step must achieve this share of the decrease that Newton's model predicts. A sharp penalty
# rewards any fall in the violation, so a long step that gains only by luck must not pass.
_DEMAND, _DEMAND_LONG, _LONG = 0.3, 0.7, 1.0
_REACH = 30  # The longest step, in multiples of the variables' sizes.


class Search(NamedTuple):
    point: Point
    length: Array
    share: Array
    """The length, as a share of the longest that was admissible."""
    accepted: Array
    finite: Array
    """Whether the functions were finite at the last trial point."""
    corrections: Array
    departure: Array
    """How far the rows at the last trial point were from their linearisation."""
    first_change: Array
    """The merit function's change at this length before any correction."""


def merit_noise(context: Context) -> Array:
    """The change in the merit function that rounding alone can cause."""
    _, point, here, _, optimality, sub, _, _ = context
    eps, blur = jnp.finfo(point.x.dtype).eps, optimality.rounding.rows
    lever = abs(sub.penalised(here.rows, point)) + abs(sub.defect(here.rows, point)) + blur
    own = abs(here.f) + jnp.sum(abs(here.gradient * point.x))
    return 10 * eps * own + jnp.sum(lever * blur / sub.delta)


def line_search(
    system: NewtonSystem, step: Point, slope: Array, margin: Array, ceiling: Array, wanted: Array
) -> Search:
    """Find a point along `step`, bent to follow the constraints, that lowers the merit function.

    The merit function may miss its target by `margin`. No row may be violated by more than
    `ceiling`, which stops the iterates when a mild penalty leaves the subproblem unbounded.
    """
    context = system.context
    problem, point, here, scales, _, sub, walls, wall_state = context
    size = sizes(point.x)
    linear_rows = minus_slacks(here.jacobian.times(step.x), step.s)

    longest = walls.longest(wall_state, point, step, scales)
    longest = jnp.minimum(longest, _REACH / largest(step.x / size))

    smooth_slope = slope - walls.merit_change(wall_state, point, step, linear=True)

    def along(length: Array) -> Point:
        return jax.tree.map(lambda p, d: p + length * d, point, step)

    def attempt(search: Search) -> Search:
        trial = walls.confine(wall_state, point, search.point, scales)
        f, rows = problem.model(trial.x)
        trial = walls.settle(wall_state, trial, rows, sub)
        moved = jax.tree.map(jnp.subtract, trial, point)
        change = context.merit_change(f - here.f, rows - here.rows, moved)
        finite = jnp.isfinite(f) & jnp.isfinite(rows).all()
        # Next to a wall, the barrier falls far less than its slope suggests.
        with_walls = smooth_slope * search.length + walls.merit_change(wall_state, point, moved)
        predicted = jnp.clip(with_walls, slope * search.length * (1 - search.length / 2), 0)
        demand = jnp.where(largest(moved.x / size) > _LONG, _DEMAND_LONG, _DEMAND)
        accepted = change <= demand * predicted + margin
        blur = context.optimality.rounding.rows
        accepted &= finite & (abs(problem.violation(rows)) <= ceiling + _REACH * blur).all()

        # Correct while the rows' curvature is to blame for the rejection, and corrections work.
        error = minus_slacks(rows - here.rows, moved.s) + sub.delta * moved.y
        error -= search.length * (linear_rows + sub.delta * step.y)
        departure = jnp.sum(error**2 / sub.delta)
        first_change = jnp.where(search.corrections == 0, change, search.first_change)
        curable = (departure < search.departure / 2) & (departure > change / 10)
        curable &= ~accepted & finite & (search.corrections < _MOST_CORRECTIONS)

        def corrected() -> tuple[Point, Array]:
            correction = system.correction(error)
            modest = largest(correction.x / size) <= search.length * largest(step.x / size)
            return jax.tree.map(jnp.add, trial, correction), modest

        if rows.size:
            bent, correct = lax.cond(curable, corrected, lambda: (trial, jnp.bool_(False)))
        else:
            bent, correct = trial, jnp.bool_(False)
        shorter = shorten(search.length, first_change, slope)
        length = jnp.where(accepted | correct, search.length, shorter)
        return Search(
            select(accepted, trial, select(correct, bent, along(length))),
            length,
            length / longest,
            accepted,
            finite,
            jnp.where(correct, search.corrections + 1, 0),
            jnp.where(correct, departure, jnp.inf),
            first_change,
        )

    unknown = jnp.full_like(longest, jnp.inf)
    first = Search(
        along(longest),
        longest,
        unknown,
        jnp.bool_(False),
        jnp.bool_(True),
        jnp.int32(0),
        unknown,
        unknown,
    )
    last = repeat(
        attempt, first, until=lambda s: s.accepted, most=jnp.where(wanted, _MOST_TRIALS, 0)
    )
    none = jnp.zeros_like(longest)
    return select(last.accepted, last, last._replace(point=point, length=none, share=none))
