"""The units of a problem: found at the start, and followed as the iterates move.

Every size that the engine compares with a constant is first divided by its unit. Units scale with
the user's own, and do not grow with an offset in x or a constant in f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import repeat
from .._core.norms import beyond, finite, largest_each, norm, reciprocal
from .._core.problem import Units
from . import constants as k
from .evaluation import Evaluation


class Frame(NamedTuple):
    """Where a run began, and the units of x and f there."""

    origin: Array
    x: Array
    objective: Array

    def distance(self, x: Array) -> Array:
        return norm((x - self.origin) / self.x)


def resolution(size: Array, unit: Array) -> Array:
    """A quantity far below its unit is wanted relative to itself, down to ε^¼ of that unit."""
    return jnp.clip(size, float(jnp.finfo(unit.dtype).eps) ** 0.25 * unit, unit)


def measure(
    here: Evaluation, frame: Frame, old: Units, fresh: Array, restoring: Array
) -> tuple[Frame, Units]:
    """The frame, which is new if the run is `fresh`, and the units here."""
    # After a restart x may sit at a zero that the last run found. So units stay near the last.
    span, first = here.problem.eps**0.25, first_units(here, fresh & here.finite)
    first = jnp.where(fresh, jnp.clip(first, span * frame.x, _known(frame.x) / span), frame.x)
    origin = jnp.where(fresh, here.x, frame.origin)
    # A unit that was raised on a plateau would swamp the rows once the plateau is left.
    noticed = k.REACH / here.jacobian.column_sizes(reciprocal(old.rows))
    first = jnp.minimum(first, jnp.maximum(abs(origin), noticed))
    units = follow(here, jnp.maximum(first, abs(here.x - origin)), old, restoring)
    return Frame(origin, first, jnp.where(fresh, units.objective, frame.objective)), units


def follow(here: Evaluation, unit: Array, old: Units, restoring: Array | bool = False) -> Units:
    """The units of the rows and of f: by how much a move of one `unit` changes them.

    They rise at once, and fall by half in a step, unless a row's is far too large.
    `old` ones of 0 are unknown.
    """
    problem, moving = here.problem, here.problem.movable(unit)
    sizes = jnp.maximum(here.jacobian.row_sizes(moving), abs(here.rows))
    rows = jnp.clip(old.rows / 2, sizes, problem.eps**-0.6 * _known(sizes))
    # Curvature near x = 0 may be singular, and say little about a move of a whole unit. If it is
    # finite at 0 itself, it is not.
    nearby = jnp.where(here.x == 0, unit, resolution(abs(here.x), unit))
    by_slope, by_curvature = largest_each(
        abs(here.f_gradient) * moving, here.curvature * nearby * nearby
    )
    # Without an objective of its own, a problem is as large as its penalty terms.
    soft = lambda v: jnp.where(problem.hard, 0, v * (v / problem.omega))
    penalty, reach = largest_each(soft(problem.violation(here.rows)), soft(sizes))
    penalty = jnp.maximum(penalty, jnp.where(restoring, 0, problem.eps**0.5 * reach))
    alone = restoring | (by_slope + by_curvature * (old.objective == 0) == 0)
    least = jnp.maximum(by_slope, jnp.where(alone, penalty, 0))
    # The Hessian grows with the multipliers, which grow with f's unit. So it may only hold that up.
    held = jnp.clip(by_curvature, old.objective / 2, _known(old.objective))
    objective = jnp.where(restoring, least, jnp.maximum(least, held))
    objective = jnp.where(least > 0, objective, jnp.maximum(old.objective, objective))
    return Units(unit, jnp.where(rows > 0, rows, 1), jnp.where(objective > 0, objective, 1))


def typical_objective(here: Evaluation, units: Units) -> Array:
    """The unit of f, raised halfway to the Hessian's size, which large multipliers inflate."""
    curvature = norm(here.curvature * units.x * units.x)
    return jnp.maximum(units.objective, jnp.sqrt(units.objective * curvature))


def first_units(here: Evaluation, wanted: Array) -> Array:
    """A variable's unit is |x| at the start, unless that is an offset or next to nothing."""
    problem, size = here.problem, abs(here.x)
    width = jnp.inf if problem.bounds is None else _known(problem.bounds[1] - problem.bounds[0])
    values = beyond(here.rows, k.ROUNDING * problem.eps * here.jacobian.row_sums(size))
    asked, gain = _asked_moves(here, values)
    cap = jnp.maximum(k.OFFSET * jnp.minimum(_known(asked), width), problem.eps**0.5 * size)
    unit = _raise_negligible(here, jnp.minimum(size, cap), values, asked, gain, width, wanted)
    return jnp.where(unit > 0, unit, jnp.where(size > 0, size, 1))


def _asked_moves(here: Evaluation, values: Array) -> tuple[Array, Array]:
    """How far the rows or f ask each variable to move, and the most that f gains by one move."""
    jacobian, curvature, size = here.jacobian, here.curvature, abs(here.x)
    slopes = abs(here.problem.movable(here.f_gradient))
    weights = reciprocal(jnp.maximum(jacobian.row_sizes(size), values))
    steepest = jacobian.column_sizes(weights)
    by_rows = finite(jacobian.column_sums(weights * (weights * values)) / steepest / steepest)
    asked = jnp.maximum(by_rows, finite(slopes / curvature))
    gain = norm(slopes * jnp.minimum(asked, jnp.where(curvature > 0, slopes / curvature, size)))
    return jnp.maximum(asked, finite(jnp.fmin(jnp.sqrt(gain / curvature), gain / slopes))), gain


class _Sweep(NamedTuple):
    unit: Array
    zero: Array
    """The variables whose start counts as 0."""
    lenient: Array
    """Whether the sweeps have settled once, so that even implausibly small values are hints."""
    done: Array


def _raise_negligible(
    here: Evaluation,
    unit: Array,
    values: Array,
    asked: Array,
    gain: Array,
    width: Array | float,
    wanted: Array,
) -> Array:
    """Raise a unit that is next to nothing to the least move that f or a row notices."""
    problem, jacobian, curvature = here.problem, here.jacobian, here.curvature
    eps = problem.eps
    slopes, size, tiny = abs(problem.movable(here.f_gradient)), abs(here.x), eps**0.75
    plausible = jnp.where(values > tiny * jacobian.row_sizes(jnp.ones_like(size)), values, 0)
    violation = jnp.minimum(abs(problem.violation(here.rows)), values)

    def sweep(last: _Sweep) -> _Sweep:
        unit = last.unit
        # The part of a row's value that comes from starts which count as 0 is no hint.
        hints = beyond(plausible, 4 * jacobian.row_sums(jnp.where(last.zero, size, 0)))
        hints = jnp.where(last.lenient, values, hints)
        reach = jacobian.row_sizes(problem.movable(unit))
        rows = jnp.maximum(reach, hints)
        objective = jnp.maximum(norm(jnp.maximum(slopes, curvature * unit) * unit), gain)
        by_curvature = _known(jnp.sqrt(objective / curvature))
        least = jnp.minimum(1 / jacobian.column_sizes(reciprocal(rows)), width)
        least = jnp.minimum(least, jnp.minimum(_known(objective / slopes), by_curvature))
        most = jnp.minimum(jnp.maximum(jacobian.column_reach(rows), asked), by_curvature)
        vanishes = ~last.zero & (unit < eps**0.5 * jnp.minimum(most, 1 / eps**0.25))
        usable = least < jnp.where(last.lenient, jnp.inf, 1 / tiny)
        # On a plateau no move is noticed, however sound the start. So only a small one is raised.
        negligible = unit < k.NEGLIGIBLE * jnp.minimum(least, 1)
        raised = jnp.where(negligible & usable, least, unit)
        # A violation far out of reach raises its row's variables, each by its share in the row.
        needed = jacobian.column_sizes(finite(violation / reach / reach)) * unit / k.REACH
        raised = jnp.where(
            needed > 2, jnp.maximum(raised, jnp.minimum(needed * unit, width)), raised
        )
        raised = jnp.where(vanishes, 0, raised)
        same = (raised == unit).all()
        done = same & (last.lenient | (unit > 0).all())
        return _Sweep(raised, last.zero | vanishes, last.lenient | same, done)

    zero = size < tiny
    first = _Sweep(jnp.where(zero, 0, unit), zero, jnp.bool_(False), ~wanted)
    return repeat(sweep, first, until=lambda last: last.done, most=k.SWEEPS).unit


def _known(v: Array) -> Array:
    """Infinite where v says nothing, so that a minimum ignores it."""
    return jnp.where(v > 0, v, jnp.inf)
