"""A backtracking search on the merit function, with second-order corrections (section 4)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import ARMIJO, repeat, select, shorten
from .._core.norms import beyond, largest_each, sum_each
from .merit import Merit
from .newton import Direction
from .subproblem import Point
from .walls import Walls

NEARLY_NEWTON = 1e-3  # With less shift than this, the functions should do as the step predicts.
_MOST_TRIALS = 80  # Each at least halves the step, so these reach any rounding level.
_MOST_CORRECTIONS = 10  # Each must halve the departure, or they end sooner.
_LONG = 0.7  # The share of the model's decrease asked of a step longer than a variable's unit.


class Limits(NamedTuple):
    """Where no step may go."""

    reach: Array
    """How many of its units each variable may move."""
    ceiling: Array
    """The largest violation of each row."""
    roof: Array
    """The largest objective."""


class Search(NamedTuple):
    point: Point
    length: Array
    """0 if no trial was accepted."""
    share: Array
    """Of the longest step allowed."""
    change: Array
    finite: Array
    """Whether the last trial's values were."""
    frozen: Array
    """Whether x moved and the functions that should have followed did not."""

    @property
    def accepted(self) -> Array:
        return self.length > 0


class _Trial(NamedTuple):
    length: Array
    correction: Point
    corrections: Array
    departure: Array
    """From the linearised rows, before the last correction."""
    plain_change: Array
    """In the merit function, without corrections."""
    result: Search
    over: Array


def line_search(
    direction: Direction,
    merit: Merit,
    walls: Walls,
    limits: Limits,
    *,
    escaping: Array,
    least_gain: Array,
    wanted: Array,
) -> Search:
    """A step that is `escaping` from a seeming solution must bring `least_gain`."""
    system, plan, step = direction.system, direction.plan, direction.step
    context = system.context
    problem, point, here = context.problem, context.point, context.here
    eps, unit, rounding = problem.eps, context.terms.unit, context.optimality.rounding.rows
    distance, stretch = largest_each(step.x / unit, step.x / (unit * limits.reach))
    longest = jnp.minimum(walls.longest(context, plan, step), 1 / stretch)
    slope = jnp.where(escaping, 0, merit.slope)
    margin = jnp.where(escaping, -least_gain, merit.noise)
    violation = abs(problem.violation(here.rows))
    ceiling = jnp.maximum(limits.ceiling, 2 * violation) + 30 * rounding
    roof = jnp.maximum(limits.roof, here.f + problem.penalty(here.rows).sum())
    d_defect = merit.d_defect(step)
    shortfall = beyond(problem.violation(here.rows + problem.omega * point.y), rounding)
    holds = problem.hard & (context.optimality.row_errors <= context.tol)
    # A row may also stand still because an ω̃ above its ω asks too little of it.
    due = (context.sub.omega_tilde <= problem.omega) | (abs(merit.d_rows) > shortfall / 2)
    none = Point(*map(jnp.zeros_like, point))

    def attempt(last: _Trial) -> _Trial:
        length = last.length
        trial = jax.tree.map(lambda v, d, e: v + length * d + e, point, step, last.correction)
        trial = walls.confine(context, plan, trial, length)
        f, rows = problem.model(trial.x)
        trial = walls.settle(context, plan, trial, rows, merit.weights)
        change, dr = merit.change(trial, f, rows, length * d_defect)
        change += walls.barrier_change(context, plan, trial)
        error = dr - length * d_defect
        count = lambda flags: flags.astype(f.dtype)
        departure, penalties, too_far, responding = sum_each(
            merit.mild * error**2,
            problem.penalty(rows),
            count(~(abs(problem.violation(rows)) <= ceiling)),
            count(~(holds | due & (problem.violation(rows) == problem.violation(here.rows)))),
        )
        finite, moved = jnp.isfinite(f + departure), context.distance(trial.x - point.x)

        model = length * slope * (1 - length / 2)
        demand = ARMIJO if walls.quadratic else jnp.where(moved > 1, _LONG, ARMIJO)
        accepted = change <= demand * model + margin
        accepted &= finite & (too_far == 0) & (f + penalties <= roof)
        frozen = (f == here.f) & (responding == 0) & (moved > 0) & (length * distance > 100 * eps)
        frozen &= (length > 0.05) & (system.shift < NEARLY_NEWTON)
        taken = jnp.where(accepted, length, 0)
        result = Search(trial, taken, taken / longest, change, finite, frozen | last.result.frozen)

        over = accepted | ~finite & walls.landing(context, plan)
        # A rejected trial is bent back to the linearised rows, for as long as that converges.
        correction, usable = none, jnp.bool_(False)
        if error.size and not walls.quadratic:

            def corrected() -> tuple[Point, Array]:
                back = system.solve(jnp.zeros_like(context.gradient), error, exact=False)
                total = jax.tree.map(
                    lambda t, v, d, e: t - v - length * d + e, trial, point, step, back
                )
                return total, context.distance(back.x) <= length * distance

            shrinking = (departure < last.departure / 2) & (last.corrections < _MOST_CORRECTIONS)
            shrinking &= ~over & finite
            correction, usable = lax.cond(shrinking, corrected, lambda: (none, jnp.bool_(False)))

        plain = jnp.where(last.corrections == 0, change, last.plain_change)
        shorter = shorten(length, plain, slope)
        hopeless = (shorter * distance < 1e-3 * eps) & (shorter < 1e-8)
        over |= ~usable & (hopeless | walls.finishing(context, plan))
        return _Trial(
            length=jnp.where(usable, length, shorter),
            correction=select(usable, correction, none),
            corrections=jnp.where(usable, last.corrections + 1, 0),
            departure=jnp.where(usable, departure, jnp.inf),
            plain_change=plain,
            result=result,
            over=over,
        )

    zero = jnp.zeros_like(longest)
    nothing = Search(point, zero, zero, zero, jnp.bool_(True), jnp.bool_(False))
    first = _Trial(longest, none, jnp.int32(0), zero + jnp.inf, zero, nothing, ~wanted)
    found = repeat(attempt, first, until=lambda trial: trial.over, most=_MOST_TRIALS).result
    return found._replace(point=select(found.accepted, found.point, point))
