"""A primal-dual logarithmic barrier whose weight is chosen at each step from the step itself."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.norms import largest_each, sum_each
from ..context import Context
from ..subproblem import Point, joined, of_inequalities
from ..system import System
from .box import Box

_PUSH = 0.05  # How far off its wall a variable starts, in its unit.
_QUADRATIC_PUSH = 10.0  # No function's domain is at stake, and central starts take fewer steps.
_BOLDEST = 1e-4  # The least ratio of the new weight to the mean product of gap and force.
_JAMMED = 0.2  # A wall that cuts a step to less than this is too near.
_MOST_GROWTH = 10.0  # The greatest ratio of the new weight to the mean.
_HEAVIEST = 100.0  # The most that a step's gain may add to a rising weight, in f's unit.
_RISING = 1.01  # A weight that is meant to stay at the mean may round to just above it.
_NEARLY = 0.1  # The error, and the predicted fall of that mean, at which the active set is tried.
_DRAG = 1e-5  # A pull towards a lone wall, so that the barrier cannot drive a variable to infinity.


class Aim(NamedTuple):
    weight: Array
    target: Array
    """For each product of gap and force."""
    active: Array
    """The walls that seem to hold the solution."""
    nearly_done: Array


def enter(
    context: Context, cap: Array, whole: Array, quadratic: bool
) -> tuple[Point, Array, Array]:
    """A point off the walls, a weight, and the force that each wall starts with.

    Both are in proportion to the error, so that a good start is kept.
    """
    point, box = context.point, Box.of(context.problem, context.point)
    v, n = point.primal, point.x.size
    root = jnp.where(whole, 1, jnp.sqrt(jnp.clip(context.standing.error, 1e-6, 1)))
    push = (_QUADRATIC_PUSH if quadratic else _PUSH) * root
    width = box.edges[1] - box.edges[0]
    room = jnp.minimum(push * context.primal_units, jnp.minimum(push, 0.25) * width)
    wanted = push * root * context.units.objective
    weight = jnp.minimum(wanted, cap)
    room *= jnp.sqrt(weight / wanted)
    if not quadratic:
        room = joined(jnp.minimum(room[:n], jnp.sqrt(weight / context.terms.diagonal)), room[n:])
    # A wall that an earlier barrier found to be active keeps its force.
    gaps, again = box.gaps(v), context.walls.finish_below < jnp.inf
    force = jnp.where((gaps == 0) & again, box.inward(context.gradient), 0)
    room = jnp.where(force > 0, jnp.minimum(room, weight / force), room)
    room = jnp.maximum(room, 4 * context.problem.eps * jnp.where(box.exists, abs(box.edges), 0))
    close = box.exists & (gaps < 1e-2 * room)
    v = box.clip(box._replace(edges=box.edges + box.inward(room)).onto(close, v))
    forces = jnp.where(box.exists, weight / jnp.maximum(room, box.gaps(v)), 0)
    return point.with_primal(v), weight, forces


def force_step(context: Context, target: Array, step: Point) -> Array:
    """The Newton step of the walls' forces, for gap · force = target."""
    box, z = Box.of(context.problem, context.point), context.walls.forces
    wanted = (target - z * box.inward(step.primal)) / box.gaps(context.point.primal)
    return jnp.where(box.exists, wanted - z, 0)


def longest(shrinking: Array, keep: Array | float = 0.0) -> Array:
    """The length, at most 1, at which something that falls at this relative rate keeps `keep`."""
    return jnp.minimum(1, (1 - keep) / largest_each(jnp.maximum(shrinking, 0))[0])


def least_kept(context: Context, weight: Array) -> Array:
    """The share of its gap that a step leaves."""
    return jnp.clip(weight / context.units.objective, context.problem.eps**0.5, 0.01)


def aim(system: System, affine: Point, quadratic: bool) -> Aim:
    """Choose the weight by how far the step for the weight 0 gets, as Mehrotra does."""
    context, state = system.context, system.context.walls
    box, z = Box.of(context.problem, context.point), state.forces
    gaps, d_gaps = box.gaps(context.point.primal), box.inward(affine.primal)
    dz = force_step(context, jnp.zeros_like(z), affine)
    closing, fading = -d_gaps / gaps, jnp.where(box.exists, -dz / z, 0)
    rates = largest_each(jnp.maximum(closing, 1), jnp.maximum(fading, 1))
    primal, dual = (1 / rate for rate in rates)
    now, then = sum_each(gaps * z, (gaps + primal * d_gaps) * (z + dual * dz))
    mean, objective = now / box.total, context.units.objective

    # A weight far below what the step still gains would send the iterates along the walls.
    gain = abs(jnp.sum(affine.x * system.curvature(affine.x)))
    weight = jnp.clip(jnp.maximum((then / now) ** 3, gain / now), _BOLDEST, 1) * mean
    if not quadratic:  # There the corrector keeps the iterates off the walls, in fewer steps.
        weight = jnp.maximum(weight, _cautious_weight(context, mean, primal, gain, box.total))
    weight = jnp.minimum(jnp.maximum(weight, context.problem.eps**3 * objective), state.cap)
    target = jnp.full_like(z, weight)
    if quadratic:
        target -= d_gaps * dz * primal * dual
    nearly = (then < _NEARLY * now) & (context.standing.error < _NEARLY)
    # Tapia's indicator: an active wall's gap falls faster than its force.
    active = box.exists & (closing > fading) & (closing > 0.5)
    return Aim(weight, target, active, nearly | (now < context.tol**0.75 * objective))


def _cautious_weight(
    context: Context, mean: Array, length: Array, gain: Array, walls: Array
) -> Array:
    """The weight stays while the rows have more at stake, and rises to free a jammed step."""
    staying = jnp.minimum(mean, context.standing.worth / walls)
    growth = jnp.minimum(_JAMMED / length, _MOST_GROWTH)
    # Walls that leave no interior jam every step, whatever the weight. And the gain alone is no
    # limit: it includes the rows' curvature times y, which grows with the weight.
    unit = context.units.objective
    most = unit + jnp.minimum(gain / walls, _HEAVIEST * unit)
    rising = jnp.minimum(growth * mean, jnp.maximum(mean, most))
    return jnp.where(length < _JAMMED, rising, staying)


def lifted(context: Context, forces: Array, weight: Array, point: Point, length: Array) -> Array:
    """The forces at `point`. A jammed step moves them too little to follow a rising weight."""
    box = Box.of(context.problem, context.point)
    lagging = (weight > _RISING * context.standing.gap / box.total) & (length < _JAMMED)
    return jnp.maximum(forces, jnp.where(box.exists & lagging, weight / box.gaps(point.primal), 0))


def drag(context: Context) -> Array:
    box, first = Box.of(context.problem, context.point), context.first
    unit = joined(first.x, of_inequalities(first.rows, context.point.s))
    return box.net(jnp.ones_like(box.edges)) * _DRAG / unit


def pull(context: Context, weight: Array, target: Array) -> Array:
    box = Box.of(context.problem, context.point)
    return weight * drag(context) - box.net(target / box.gaps(context.point.primal))


def change(context: Context, weight: Array, trial: Point) -> Array:
    box, v = Box.of(context.problem, context.point), context.point.primal
    move = trial.primal - v
    logarithms = jnp.log1p(box.inward(move) / box.gaps(v))
    return weight * jnp.sum(drag(context) * move - logarithms[0] - logarithms[1])


def best_slacks(ideal: Array, spread: Array) -> Array:
    """The s that minimises (s − ideal)²/2 − spread · log s."""
    far = (abs(ideal) + jnp.sqrt(ideal**2 + 4 * spread)) / 2
    return jnp.where(ideal >= 0, far, spread / far)
