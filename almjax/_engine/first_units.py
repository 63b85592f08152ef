"""The variables' units at the start, where |x| may be an offset or next to nothing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import few_passes, repeat
from .._core.norms import beyond, finite, norm, reciprocal
from . import constants as k
from .evaluation import Evaluation


def first_units(here: Evaluation, wanted: Array) -> Array:
    """A variable's unit is |x| at the start, unless that is an offset or next to nothing."""
    problem, size = here.problem, abs(here.x)
    width = jnp.inf if problem.bounds is None else known(problem.bounds[1] - problem.bounds[0])
    values = beyond(here.margins, k.ROUNDING * problem.eps * here.jacobian.row_sums(size))
    asked, gain = _asked_moves(here, values)
    cap = jnp.maximum(k.OFFSET * jnp.minimum(known(asked), width), problem.eps**0.5 * size)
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
    violation = jnp.minimum(abs(problem.violation(here.rows)), values) * problem.hard

    def sweep(last: _Sweep) -> _Sweep:
        unit = last.unit
        # The part of a row's value that comes from starts which count as 0 is no hint.
        hints = beyond(plausible, 4 * jacobian.row_sums(jnp.where(last.zero, size, 0)))
        hints = jnp.where(last.lenient, values, hints)
        moving = problem.movable(unit)
        reach = jacobian.row_sizes(moving)
        rows = jnp.maximum(reach, hints)
        objective = jnp.maximum(norm(jnp.maximum(slopes, curvature * unit) * unit), gain)
        by_curvature = known(jnp.sqrt(objective / curvature))
        least = jnp.minimum(1 / jacobian.column_sizes(reciprocal(rows)), width)
        least = jnp.minimum(least, jnp.minimum(known(objective / slopes), by_curvature))
        most = jnp.minimum(jnp.maximum(jacobian.column_reach(rows), asked), by_curvature)
        vanishes = ~last.zero & (unit < eps**0.5 * jnp.minimum(most, 1 / eps**0.25))
        usable = least < jnp.where(last.lenient, jnp.inf, 1 / tiny)
        # On a plateau no move is noticed, however sound the start. So only a small one is raised.
        negligible = unit < k.NEGLIGIBLE * jnp.minimum(least, 1)
        raised = jnp.where(negligible & usable, least, unit)
        raised = jnp.maximum(raised, jnp.minimum(_to_reach(here, violation, moving, reach), width))
        raised = jnp.where(vanishes, 0, raised)
        same = (raised == unit).all()
        done = same & (last.lenient | (unit > 0).all())
        return _Sweep(raised, last.zero | vanishes, last.lenient | same, done)

    zero = size < tiny
    first = _Sweep(jnp.where(zero, 0, unit), zero, jnp.bool_(False), ~wanted)
    return few_passes(lambda: repeat(sweep, first, until=lambda s: s.done, most=k.SWEEPS).unit)


def _to_reach(here: Evaluation, violation: Array, unit: Array, reach: Array) -> Array:
    """A hard row violated far beyond its `reach` raises its variables, each by its share."""
    factor = here.jacobian.column_sizes(finite(violation / reach / reach)) * unit / k.SPAN
    return jnp.where(factor > 2, factor * unit, 0)


def known(v: Array) -> Array:
    """Infinite where v says nothing, so that a minimum ignores it."""
    return jnp.where(v > 0, v, jnp.inf)
