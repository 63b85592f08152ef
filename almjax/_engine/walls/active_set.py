"""A Newton step with some walls held, and the check that they were the right ones."""

import jax.numpy as jnp
from jax import Array

from ..subproblem import Point, joined, of_inequalities
from ..system import System
from .box import Box


def misjudged(system: System, held: Array, step: Point) -> Array:
    """The held walls that would have to pull, and the others that the step crosses."""
    context = system.context
    point, box = context.point, Box.of(context.problem, context.point)
    in_x = system.curvature(step.x) - context.here.jacobian.transpose_times(step.y)
    forces = box.inward(context.gradient + joined(in_x, of_inequalities(step.y, step.s)))
    # The step fits the soft rows' rounding away. What force is left may lead far down a valley.
    noise, terms = context.optimality.rounding.gradient, context.terms
    least = jnp.minimum(noise, 8 * context.problem.eps * (terms.slopes + terms.pulls))
    noise = jnp.where(context.solved_softly, least, noise)
    noise = joined(noise, jnp.zeros_like(step.s))
    gaps = box.gaps(point.primal) + box.inward(step.primal)
    crossed = gaps < -4 * context.problem.eps * abs(step.primal)
    return box.exists & jnp.where(held, forces < -noise, crossed)
