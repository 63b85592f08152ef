"""The natural units of a problem: found at the start, and followed as the iterates move.

Each rule is a ratio of the problem's own quantities. So a change of the user's units changes
these in step, and the solve, which reads everything in them, does not notice.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import repeat
from .._core.norms import largest_each, power_of_two, probe, reciprocal
from .._core.problem import Linearisation, Problem, Units
from .terms import Terms

_SWEEPS = 4  # Each passes units on from a variable to those that share a row with it.
_LEAST_START = 1e-3  # A start below this share of what the rows or f suggest is as good as zero.
_OVERSHOOT = 1e3  # A guess that is off by less than this does no harm.
_HYSTERESIS = 4  # A change of units changes the merit function, so it must be worth making.
_HOLDING = 1e-3  # A row this near zero keeps its unit, though its gradient may vanish there.
_YIELDING = 1e-3  # A penalty that lets a row go by this share of its unit is too mild to trust f.
_DOMINANT = 1e4  # Scaled multipliers beyond this show a penalty at work: it must not weaken.


class _Sweep(NamedTuple):
    number: Array
    unit: Array
    cleaned: Array
    """Whether it replaced a unit that was rounding. Its neighbours' may be too."""


def provisional(problem: Problem, x: Array) -> Units:
    """Units in which to evaluate the first derivatives."""
    one = jnp.ones((), x.dtype)
    return Units(power_of_two(jnp.where(x == 0, 1, abs(x))), jnp.ones_like(problem.omega), one)


def rounded(units: Units) -> Units:
    return jax.tree.map(power_of_two, units)


def first_units(
    problem: Problem,
    here: Linearisation,
    diagonal: Array,
    x: Array,
    generous: bool = False,
    literal: Array | bool = False,
) -> Units:
    """A variable's unit is its start. For a zero, it is the least move that a row or f notices.

    `generous` takes the largest such move where a row gives no other hint, as suits a quadratic
    program: its steps cannot overshoot. `literal` trusts a start, however small it seems.
    """
    jacobian, slopes = here.jacobian, abs(problem.movable(here.gradient))
    lower, upper = problem.bounds or (-jnp.inf, jnp.inf)
    width = jnp.broadcast_to(upper - lower, x.shape).astype(x.dtype)
    span = jnp.where(width < jnp.inf, width, 0)
    anchored = jacobian.row_sums(abs(x)) > 0
    binding = ~problem.is_ineq | (here.rows <= 0)
    known = lambda v: jnp.where(v > 0, v, jnp.inf)

    def sweep(last: _Sweep) -> _Sweep:
        k, unit, _ = last
        rows = jnp.maximum(jacobian.row_sizes(unit), abs(here.rows))
        rows = jnp.where(binding | (k > 0), rows, 0)
        guesses = largest_each(
            jnp.maximum(slopes, diagonal * unit) * unit,
            slopes * (slopes * reciprocal(diagonal)),
            slopes * span,
            unit,
        )
        objective = _first_positive(
            guesses[0],
            jnp.where(k > 0, _first_positive(abs(here.f), guesses[1]), 0),
            jnp.where(k > 1, guesses[2], 0),
        )
        by_objective = jnp.minimum(known(objective / slopes), known(jnp.sqrt(objective / diagonal)))
        # With nothing to go by, the gentlest variable gets the unit 1 and passes it on.
        blind = (k > 1) & (objective == 0) & (guesses[3] == 0)
        by_objective = jnp.where(blind, 1 / jnp.maximum(slopes, jnp.sqrt(diagonal)), by_objective)
        if generous:
            least = lambda mask: 1 / jacobian.column_sizes(jnp.where(mask, reciprocal(rows), 0))
            most = jacobian.column_reach(jnp.where(anchored, 0, rows))
            most = jnp.maximum(most, jnp.where(diagonal == 0, _LEAST_START * span, 0))
            loose = jnp.where(unit > 0, jnp.maximum(least(~anchored), _LEAST_START * most), most)
            by_rows = jnp.minimum(least(anchored), known(loose))
        else:
            by_rows = 1 / jacobian.column_sizes(reciprocal(rows))
        natural = jnp.minimum(known(by_rows), by_objective)
        natural = jnp.where(natural < jnp.inf, jnp.minimum(natural, width), (k == 2) * span)
        other = jnp.minimum(jnp.minimum(jacobian.column_reach(rows), by_objective), width)
        dusty = (x == 0) & _is_dust(problem, _first_positive(unit, natural), other)
        natural = jnp.where(dusty, other, natural)
        raised = jnp.where((k > 0) | literal, 0, _LEAST_START * natural)
        unit = jnp.maximum(unit, jnp.where(x == 0, natural, raised))
        return _Sweep(k + 1, _without_outliers(problem, here, unit, guessed=x == 0), dusty.any())

    first = _Sweep(jnp.int32(0), abs(x), jnp.bool_(False))
    over = lambda last: (last.number >= _SWEEPS) & ~last.cleaned
    unit = _first_positive(repeat(sweep, first, until=over, most=4 * _SWEEPS).unit, 1.0)
    reach = jacobian.row_sizes(problem.movable(unit))
    rows = jnp.where(binding | (reach == 0), jnp.maximum(reach, abs(here.rows)), reach)
    rows = _first_positive(rows, _as_weighty(problem, rows), 1.0)
    (steepest,) = largest_each(jnp.maximum(slopes, diagonal * unit) * unit)
    return Units(
        unit, rows, _first_positive(steepest, largest_penalty(problem, rows), abs(here.f), 1.0)
    )


def _as_weighty(problem: Problem, rows: Array) -> Array:
    """For a soft row with neither value nor slope, the unit that matches the weightiest other.

    A unit of 1 would set the size of a fit, however small its data are.
    """
    root = jnp.sqrt(problem.omega)
    return root * largest_each(jnp.where(problem.hard, 0, rows / root))[0]


def _without_outliers(problem: Problem, here: Linearisation, unit: Array, guessed: Array) -> Array:
    """Guess again where a guess drowns all the other terms of a row in its rounding.

    It came through a slope that should be zero, and that rounding has disturbed.
    """
    jacobian, values, drowned = here.jacobian, abs(here.rows), problem.eps**0.75
    largest = jacobian.row_sizes(unit)
    alone = jacobian.row_sums(unit) + values < (1 + drowned) * largest
    suspect = guessed & (jacobian.column_sizes(jnp.where(alone, 1 / largest, 0)) * unit > 0.5)
    others = jnp.maximum(jacobian.row_sizes(jnp.where(suspect, 0, unit)), values)
    noticed = 1 / jacobian.column_sizes(reciprocal(others))
    suspect &= (noticed < drowned * unit) & ~_is_dust(problem, noticed, unit)
    return jnp.where(suspect, noticed, unit)


def _is_dust(problem: Problem, guess: Array, other: Array) -> Array:
    """Whether a guess stems from a row's value that should be zero, like 0.3 − 0.1 − 0.2.

    In other units that is the same as a disturbed slope behind the other guess. So here alone the
    user's units decide.
    """
    return (guess > 0) & (guess < jnp.minimum(problem.eps**0.75 * other, problem.eps**0.6))


def within_reason(first: Units, units: Units, here: Linearisation, x0: Array) -> Units:
    """Take back a guessed unit over which a row would now move by far more than its own.

    The slope that it was guessed from may have been a zero that rounding disturbed.
    """
    steepness = here.jacobian.column_sizes(1 / jnp.maximum(first.rows, units.rows))
    most = jnp.maximum(abs(x0), _OVERSHOOT / steepness)
    return first._replace(x=jnp.where(most > 0, jnp.fmin(first.x, most), first.x))


def follow(
    units: Units,
    first: Units,
    problem: Problem,
    here: Linearisation,
    terms: Terms,
    x: Array,
    y: Array,
    omega_tilde: Array | float = 0.0,
) -> Units:
    """The units at x, where they differ much from those in use.

    f's unit is local, so that steep slopes at the start loosen no later test.
    """
    rows = jnp.minimum(terms.reach, jnp.maximum(first.rows, terms.in_rows))
    violation = abs(problem.violation(here.rows))
    rows = jnp.maximum(rows, jnp.minimum(units.rows, violation))
    old = units.objective
    by_slope, by_curvature = largest_each(terms.slopes * x, terms.in_gradient * x)
    penalties, force = largest_each(
        2 * problem.penalty(-rows), jnp.where(problem.hard, y / units.multipliers, 0)
    )
    rows = jnp.where(rows > 0, rows, units.rows)
    # Where x or the slopes vanish, the unit sinks by a tenth a step and not below this.
    floor = jnp.maximum(jnp.minimum(old / 10, 1e-2 * terms.steepest), 1e-12 * terms.steepest)
    objective = jnp.maximum(by_slope, jnp.minimum(old, jnp.maximum(by_curvature, floor)))
    objective = jnp.where(terms.has_objective, objective, _first_positive(penalties, old))
    rows = jnp.where(abs(here.rows) < _HOLDING * units.rows, jnp.maximum(rows, units.rows), rows)
    rows = jnp.where(force > _DOMINANT, jnp.minimum(rows, units.rows), rows)
    # If f falls because a mild penalty yields, a smaller unit would make the penalty milder still.
    give = jnp.minimum(omega_tilde * abs(y) / units.multipliers, violation / units.rows)
    held = (force > _DOMINANT) | (problem.hard & (give > _YIELDING)).any()
    objective = jnp.where(held, jnp.maximum(objective, old), objective)

    def adopted(old: Array, new: Array) -> Array:
        return jnp.where((new > _HYSTERESIS * old) | (_HYSTERESIS * new < old), new, old)

    return Units(terms.unit, adopted(units.rows, rows), adopted(old, objective))


def neighbour(problem: Problem, x: Array, unit: Array, distance: float) -> Array:
    """A point near x, within the bounds, in no special direction."""
    step = distance * unit * probe(x)
    if problem.bounds is None:
        return x + step
    lower, upper = problem.bounds
    step *= jnp.minimum(1, (upper - lower) / unit)
    return problem.clip(x + jnp.where((x + step > lower) & (x + step < upper), step, -step))


def largest_penalty(problem: Problem, rows: Array) -> Array:
    """With no objective of its own, a problem is as large as its penalty terms."""
    tiny = jnp.finfo(rows.dtype).tiny
    return largest_each(jnp.where(problem.hard, 0, jnp.maximum(2 * problem.penalty(-rows), tiny)))[
        0
    ]


def _first_positive(first: Array, *others: Array | float) -> Array:
    for other in others:
        first = jnp.where(first > 0, first, other)
    return first
