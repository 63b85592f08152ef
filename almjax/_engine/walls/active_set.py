"""A Newton step with some walls held, and the check that they were the right ones."""

import jax.numpy as jnp
from jax import Array

from ..._core.norms import largest_each
from ..subproblem import Point, joined, of_inequalities
from ..system import System
from .box import Box

_STRAINED = 1e3  # Scaled multipliers beyond this suggest that the held walls contradict the rows.


def misjudged(system: System, held: Array, step: Point) -> Array:
    """The held walls that would have to pull, and the others that the step crosses."""
    context = system.context
    point, box = context.point, Box.of(context.problem, context.point)
    in_x = system.curvature(step.x) - context.here.jacobian.transpose_times(step.y)
    forces = box.inward(context.gradient + joined(in_x, of_inequalities(step.y, step.s)))
    noise = joined(context.optimality.rounding.gradient, jnp.zeros_like(step.s))
    gaps = box.gaps(point.primal) + box.inward(step.primal)
    crossed = gaps < -4 * context.problem.eps * abs(step.primal)
    return box.exists & jnp.where(held, forces < -noise, crossed)


def overdetermined(system: System, step: Point) -> Array:
    """Whether the step leaves the hard rows violated, with only the penalty to hold them."""
    context = system.context
    y, units, sub = context.point.y + step.y, context.units, context.sub
    hard = lambda v: jnp.where(context.problem.hard, v, 0)
    left, force = largest_each(
        hard((y - sub.anchor) * sub.omega_tilde / units.rows), hard(y / units.multipliers)
    )
    return (left > jnp.maximum(0.1 * context.standing.primal, context.tol)) & (force > _STRAINED)
