"""The units of a problem: found at the start, and followed as the iterates move.

Every size that the engine compares with a constant is first divided by its unit. Units scale with
the user's own, and do not grow with an offset in x or a constant in f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import beyond, largest_each, norm, reciprocal
from .._problem import Units
from . import constants as k
from .evaluation import Evaluation
from .first_units import first_units, known


class Frame(NamedTuple):
    """Where a run began, and the units of x and f there."""

    origin: Array
    x: Array
    """Before a run has measured them, the most that they may be, or 0 for no limit."""
    objective: Array
    least: Array
    """A floor for the unit of x. Without one, it could shrink to nothing along with a row's."""

    @property
    def slopes(self) -> Array:
        return self.objective / self.x

    def distance(self, x: Array) -> Array:
        return norm((x - self.origin) / self.x)


def resolution(size: Array, unit: Array) -> Array:
    """A quantity far below its unit is wanted relative to itself, down to ε^¼ of that unit."""
    return jnp.clip(size, float(jnp.finfo(unit.dtype).eps) ** 0.25 * unit, unit)


def measure(
    here: Evaluation, frame: Frame, old: Units, fresh: Array, restoring: Array
) -> tuple[Frame, Units]:
    """The frame, which is new if the run is `fresh`, and the units here."""
    first = first_units(here, fresh & here.finite)
    first = jnp.where(fresh, jnp.minimum(first, known(frame.x)), frame.x)
    origin = jnp.where(fresh, here.x, frame.origin)
    first = jnp.maximum(_lowered(first, here, origin, old), frame.least)
    units = follow(here, jnp.maximum(first, abs(here.x - origin)), old, restoring)
    objective = jnp.where(fresh, units.objective, frame.objective)
    return Frame(origin, first, objective, frame.least), units


def _lowered(first: Array, here: Evaluation, origin: Array, old: Units) -> Array:
    """A unit that was raised on a plateau would swamp the rows once the plateau is left."""
    noticed = k.SPAN / here.jacobian.column_sizes(reciprocal(old.rows))
    return jnp.minimum(first, jnp.maximum(abs(origin), noticed))


def follow(here: Evaluation, unit: Array, old: Units, restoring: Array | bool = False) -> Units:
    """The units of the rows and of f: by how much a move of one `unit` changes them.

    They rise at once, and fall by half in a step, unless they are far too large.
    `old` ones of 0 are unknown.
    """
    problem, moving = here.problem, here.problem.movable(unit)
    reach = here.jacobian.row_sizes(moving)
    sizes = jnp.maximum(reach, abs(here.margins))
    # With more, an old unit would let any error pass. A quasi-Newton step would not expose it.
    lag = problem.eps ** -(k.BFGS_LAG if problem.backend.quasi_newton else k.LAG)
    rows = jnp.clip(old.rows / 2, sizes, lag * known(sizes))
    # Curvature near x = 0 may be singular, and say little about a move of a whole unit. If it is
    # finite at 0 itself, it is not.
    nearby = jnp.where(here.x == 0, unit, resolution(abs(here.x), unit))
    # What the multipliers may have added to the Hessian is not f's. In dependent rows it is huge.
    own = beyond(here.curvature * nearby * nearby, k.SPAN * here.terms.dual * moving)
    by_slope, by_curvature = largest_each(abs(here.f_gradient) * moving, own)
    # Without an objective of its own, a problem is as large as its penalty terms. But one that
    # no move changes noticeably is a constant, and would hide every slope.
    violation = abs(problem.violation(here.rows))
    change = jnp.clip(reach / k.LEAST_SLOPE, problem.eps * violation, violation)
    change = jnp.where(restoring, violation, change)
    least = jnp.where(restoring, 0, problem.eps**0.5 * reach * (reach / problem.omega))
    penalty = jnp.maximum(change * (violation / problem.omega), least)
    penalty = norm(jnp.where(problem.hard, 0, penalty))
    alone = restoring | (by_slope + by_curvature * (old.objective == 0) == 0)
    least = jnp.maximum(by_slope, jnp.where(alone, penalty, 0))
    # The Hessian grows with the multipliers, which grow with f's unit. So it may only hold that up.
    held = jnp.clip(by_curvature, old.objective / 2, known(old.objective))
    held = jnp.minimum(held, lag * known(jnp.maximum(least, by_curvature)))
    objective = jnp.where(restoring, least, jnp.maximum(least, held))
    objective = jnp.where(least > 0, objective, jnp.maximum(old.objective, objective))
    return Units(unit, jnp.where(rows > 0, rows, 1), jnp.where(objective > 0, objective, 1))


def typical_objective(here: Evaluation, units: Units) -> Array:
    """The unit of f, raised halfway to the Hessian's size, which large multipliers inflate."""
    curvature = norm(here.curvature * units.x * units.x)
    return jnp.maximum(units.objective, jnp.sqrt(units.objective * curvature))
