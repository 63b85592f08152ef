"""A way out of a saddle: a direction of negative curvature along the constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import repeat
from .._core.norms import probe, sum_each
from .subproblem import Point, joined
from .system import System

_MOST_ITERATIONS = 50  # Enough to bring out curvature that is a tenth of the shift.
_SHARP = 0.05  # Curvature of this share of the shift is as good as the most negative.
SIGNIFICANT = 1e-6  # Less curvature than this, in the metric, may be an error in the multipliers.


class _Iterate(NamedTuple):
    step: Point
    bend: Array
    """Its curvature, in the metric."""


def escape(system: System, wanted: Array) -> tuple[Point, Array]:
    """A downhill direction of one unit, by inverse iteration, and whether it curves down."""
    context, metric = system.context, system.metric.shifted
    none = Point(*map(jnp.zeros_like, context.point))

    def iterate(last: _Iterate) -> _Iterate:
        pushed = metric * last.step.x
        step = system.solve(joined(-pushed, none.s), none.y, exact=False)
        length = context.distance(step.x)
        step = Point(*(part / length for part in step))
        work, norm = sum_each(step.x * pushed, metric * step.x**2)
        return _Iterate(step, work / length / norm - system.shift)

    unit = context.terms.unit
    first = _Iterate(none._replace(x=unit * probe(unit)), jnp.zeros_like(system.shift))
    sharp = lambda last: last.bend < -_SHARP * system.shift
    step, bend = repeat(iterate, first, until=sharp, most=jnp.where(wanted, _MOST_ITERATIONS, 0))
    uphill = jnp.sum(context.gradient * step.primal) > 0
    return Point(*(jnp.where(uphill, -part, part) for part in step)), bend < -SIGNIFICANT
