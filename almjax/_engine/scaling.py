"""The scales of the variables, the rows and f. `docs/mathematics.md` states the same formulas.

The user's units are trusted, unless the derivatives show them to be far off. `PointScales` follow
from one point alone, and serve the test of success. `step_scales` widens them with what a run has
seen, and serves only the steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import OFFSET, beyond, finite, largest_each, norm
from .._problem import Problem, Units
from . import constants as k
from .evaluation import Evaluation


def magnitudes(problem: Problem, x: Array) -> Array:
    """Return max(|x|, 1), with the user's `x_scale` in place of 1."""
    one = problem.user_units.x
    return jnp.maximum(
        abs(x), one if problem.x_scale is None else positive_or(problem.x_scale, one)
    )


def variable_scales(problem: Problem, x: Array, sensitivity: Array) -> Array:
    """Return s = max(|x|, 1), or 1 / sensitivity if that is far less, or the user's `x_scale`.

    The second takes over for a variable in a unit that is far too large, such as a capacitance in
    farads, and for one with an offset, such as a timestamp. No scale exceeds its bounds' width.
    """
    scale = magnitudes(problem, x)
    scale = jnp.where(scale * sensitivity > OFFSET, 1 / sensitivity, scale)
    scale = jnp.minimum(scale, _widths(problem))
    return scale if problem.x_scale is None else positive_or(problem.x_scale, scale)


def _sensitivities(here: Evaluation) -> Array:
    """Return the largest change that each variable makes in a row or in f, beside their sizes.

    This is one sweep of Ruiz's equilibration of H and J. The size of a row or of f is what it
    changes by over moves of min(|x|, 1), which no offset inflates, and is never less than 1.
    """
    problem, one = here.problem, here.problem.user_units
    moves, slope = jnp.minimum(abs(here.x), one.x), abs(problem.movable(here.f_gradient))
    rows = jnp.maximum(jnp.maximum(abs(here.margins), here.jacobian.row_sizes(moves)), one.rows)
    # At a start of zero, the gain of a Newton step in each variable tells the size of f.
    gain = slope * jnp.fmin(slope / here.curvature, one.x)
    objective = jnp.maximum(norm(jnp.maximum(gain, here.curvature * moves * moves)), one.objective)
    of_objective = jnp.sqrt(here.curvature / objective)
    if problem.backend.quasi_newton:  # No curvature may have been measured yet.
        of_slope = slope / jnp.maximum(norm(slope * moves), one.objective)
        of_objective = jnp.maximum(of_objective, of_slope)
    return jnp.maximum(here.jacobian.column_sizes(1 / rows), of_objective)


class PointScales(NamedTuple):
    """The scales that follow from one point alone. The test of success uses no others."""

    x: Array
    """s, the size of a typical change in each variable."""
    rows: Array
    """The most that a move of one variable by its s changes each row."""
    objective: Array
    """The same for f, to second order."""
    gradient: Array
    """The size of the terms in each entry of ∇f − Jᵀy."""
    curvature: Array
    """For each variable, the curvature that its own terms amount to over s."""

    @classmethod
    def at(cls, here: Evaluation, restoring: Array | bool = False) -> "PointScales":
        """While `restoring` feasibility, the rows' penalty stands for f."""
        problem, terms, unit = here.problem, here.terms, here.problem.user_units.objective
        scale = variable_scales(problem, here.x, _sensitivities(here))
        moving, slope = problem.movable(scale), abs(here.f_gradient)
        rows, bend = here.jacobian.row_sizes(moving), here.hessian.row_sums(moving)
        # The multipliers of dependent rows may blow up, and their curvature is not f's.
        own = norm((slope + beyond(bend, k.SPAN * terms.dual)) * moving)
        confirmed = jnp.minimum(abs(here.y), abs(here.margins) / problem.omega)
        stiffness = jnp.where(restoring, 0, rows / problem.omega)
        soft_slope, soft_bend = largest_each(
            *(jnp.where(problem.hard, 0, v * rows) for v in (confirmed, stiffness))
        )
        objective = jnp.where(restoring | (own == 0), jnp.maximum(soft_slope, soft_bend), own)
        objective = positive_or(objective, unit)
        floor = k.RESOLUTION * jnp.minimum(objective, unit) / scale
        gradient = slope + terms.dual + resolution(terms.gradient - slope, bend)
        gradient = jnp.minimum(gradient, objective / scale) + floor
        curvature = (slope + jnp.minimum(terms.dual, objective / scale) + bend + floor) / scale
        return cls(scale, rows, jnp.maximum(objective, soft_slope), gradient, curvature)


def step_scales(
    here: Evaluation,
    point: PointScales,
    origin: Array,
    last: Units,
    restoring: Array | bool = False,
) -> Units:
    """Return the scales for a step from `here`, given the `last` ones, which are 0 at first.

    A variable's scale is at least |x| once x has moved that far from its `origin`, since x is then
    no offset. Those of the rows and of f are their changes over the variables' scales.
    """
    problem = here.problem
    needed = jnp.minimum(k.NEEDED * _needed_moves(here, point), positive_or(last.x, jnp.inf))
    travel = jnp.minimum(abs(here.x), abs(here.x - origin))
    # A fit's small parameter, such as a rate, would leap on to a plateau if it moved by 1.
    is_fit = ~(here.f_gradient.any() | problem.hard.all() | restoring) & (problem.x_scale is None)
    own = jnp.clip(positive_or(abs(origin), point.x), point.x / OFFSET, point.x)
    scale = jnp.maximum(jnp.maximum(jnp.where(is_fit, own, point.x), needed), travel)
    moving = problem.movable(scale)

    # A row's scale falls by at most half in a step, as its gradient may vanish along with it.
    change = here.jacobian.row_sizes(moving)
    rows = jnp.maximum(change, abs(here.margins))
    rows = jnp.clip(last.rows / 2, rows, problem.eps**-k.LAG * positive_or(rows, jnp.inf))

    # The Hessian grows with the multipliers, and those with the scale of f. So that they cannot
    # feed each other, curvature may hold that scale up but never raise it.
    own_curvature = beyond(here.curvature * scale * scale, k.SPAN * here.terms.dual * moving)
    slope, bend = largest_each(abs(here.f_gradient) * moving, own_curvature)
    if problem.bounds is not None:
        # Variables that their bounds hold must not dwarf all that the steps can change.
        held = here.x == jnp.where(here.f_gradient > 0, *problem.bounds)
        free = norm(jnp.where(held, 0, jnp.maximum(abs(here.f_gradient) * moving, own_curvature)))
        most = k.DWARFING * jnp.maximum(free, problem.user_units.objective)
        slope, bend = jnp.minimum(slope, most), jnp.minimum(bend, most)
    bend = jnp.minimum(bend, positive_or(last.objective, jnp.inf))
    # Without an objective of its own, a problem is as large as its penalty terms.
    least = jnp.where(restoring, 0, problem.eps**0.5 * change)
    residuals = jnp.maximum(abs(problem.violation(here.rows)), least)
    penalty = norm(jnp.where(problem.hard, 0, residuals * (residuals / problem.omega)))
    alone = restoring | (slope + bend * (last.objective == 0) == 0)
    objective = jnp.maximum(slope, jnp.where(alone, penalty, 0))
    objective = jnp.maximum(positive_or(objective, last.objective), jnp.where(restoring, 0, bend))
    return Units(scale, positive_or(rows, 1), positive_or(objective, 1))


def _needed_moves(here: Evaluation, point: PointScales) -> Array:
    """Return how far each variable must move to meet a hard row, or from zero to minimise f."""
    violation = abs(here.problem.violation(here.rows)) * here.problem.hard
    # A row asks each of its variables for a move in proportion to that variable's effect on it.
    of_rows = here.jacobian.column_sizes(finite(violation / point.rows / point.rows)) * point.x**2
    of_objective = jnp.where(here.x == 0, finite(abs(here.f_gradient) / here.curvature), 0)
    return jnp.minimum(jnp.maximum(of_rows, of_objective), _widths(here.problem))


def _widths(problem: Problem) -> Array | float:
    """Return the distance between each variable's bounds, or infinity if it is fixed."""
    if problem.bounds is None:
        return jnp.inf
    return positive_or(problem.bounds[1] - problem.bounds[0], jnp.inf)


def resolution(size: Array, scale: Array) -> Array:
    """Return `size` kept within [ε^¼, 1] `scale`, so a small quantity counts beside itself."""
    return jnp.clip(size, float(jnp.finfo(scale.dtype).eps) ** 0.25 * scale, scale)


def positive_or(value: Array, default: Array | float) -> Array:
    """Return `value` where it is positive, and `default` where it says nothing."""
    return jnp.where(value > 0, value, default)
