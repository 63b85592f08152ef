"""The choice between steps on an active set and barrier steps.

The opening begins on the set that the start suggests, and revises it while ever fewer constraints
prove wrong (Hintermüller, Ito and Kunisch, 2002). Otherwise it follows the central path, until the
barrier points to a set, and tries that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.loops import select
from ..._core.norms import largest_each, sum_each
from .limits import Limits
from .step import Expansion, Point, Step

_REVISABLE = 4  # A set with this many wrong constraints is given up for the barrier.
_PUSH, _FIRST_MU = 0.2, 0.05  # The barrier's first gaps and first μ, after a step of size 1.
_LEAST_CENTRING = 0.1  # The least factor on μ in one step.
_TO_BOUNDARY = 0.95  # The share of a slack or a multiplier that one step may remove.
_CROSSOVER, _LATER = 1e-4, 30  # The μ at which a set is first tried, and its fall after a failure.
_TOUCHING = 1e-5  # A start this close to a bound, relative to its own size, lies on it.
_CLOSING = 0.3  # A constraint is taken for active only if its slack falls by this share.


class Mode(NamedTuple):
    """How the next step treats the bounds and inequalities."""

    on_set: Array
    """Whether it holds the `active` constraints and leaves out the others."""
    inside: Array
    """Whether the point is one of the barrier's. A step on a set from there is a crossover."""
    active: Array
    revisable: Array
    """The set is revised if fewer constraints than this prove wrong."""
    mu: Array
    """The mean product of a slack and its multiplier at the last point inside, or 0."""
    centring: Array
    """The share of μ that the next barrier step aims at."""
    crossover: Array
    """The scaled μ below which a set is tried."""

    @classmethod
    def first(cls, limits: Limits, point: Point) -> "Mode":
        """Hold the bounds that x lies on, and the inequalities that have a multiplier."""
        zero, n = jnp.zeros((), point.x.dtype), limits.n_bounded
        touching = abs(point.x[:n] - limits.edges[:, :n]) <= _TOUCHING * abs(point.x[:n])
        active = limits.free & jnp.concatenate([touching, point.z[:, n:] > 0], axis=1)
        yes, no = jnp.bool_(True), jnp.bool_(False)
        return cls(yes, no, active, zero + _REVISABLE, zero, zero, zero + _CROSSOVER)

    def held(self, limits: Limits) -> Array:
        return self.on_set & self.active | limits.fixed

    def barrier(self, limits: Limits) -> Array:
        return ~self.on_set & limits.free


class Move(NamedTuple):
    """What a pass makes of its step."""

    point: Point
    mode: Mode | None
    length: Array
    taken: Array
    """Whether `point` is a new one. Otherwise only the set or the shift changes."""
    on_set: Array
    """Whether the step holds a set that it proves right."""
    enters: Array
    """Whether `point` is the first of the barrier."""
    reenters: Array
    """Whether it is so for a second time."""


def unbounded_move(here: Expansion, step: Step) -> Move:
    """Take the step, if there is one, in a problem with no bound and no inequality."""
    point = jax.tree.map(lambda v, dv: v + step.longest * dv, here.point, step.direction)
    no = jnp.bool_(False)
    return Move(point, None, step.longest, step.definite, step.definite, no, no)


def bounded_move(here: Expansion, mode: Mode, step: Step) -> Move:
    """Take a barrier step, take a step on the set, revise the set, or give it up."""
    limits, point, direction = here.limits, here.point, step.direction
    held, barrier = mode.held(limits), mode.barrier(limits)

    # The step, with the fraction-to-the-boundary rule for the slacks and for their multipliers.
    closing, fading = -direction.slacks / point.slacks, -direction.z / point.z
    blocked = largest_each(*(jnp.where(barrier & (v > 0), v, 0) for v in (closing, fading)))
    primal, dual = (_TO_BOUNDARY / jnp.maximum(v, _TO_BOUNDARY) for v in blocked)
    primal = jnp.minimum(primal, step.longest)
    dual = jnp.where(mode.on_set, primal, dual)
    stepped = Point(
        _onto_bounds(here, point.x + primal * direction.x, held & (primal == 1)),
        point.y + primal * direction.y,
        jnp.where(barrier, point.slacks + primal * direction.slacks, 1),
        jnp.maximum(point.z + dual * direction.z, jnp.where(limits.fixed, -jnp.inf, 0)),
    )

    # A set is given up if it has no step, or if too much of it is wrong.
    wrong = mode.on_set & _misjudged(here, direction, held)
    products = jnp.where(barrier, stepped.slacks * stepped.z, 0)
    errors, gap = sum_each(wrong.astype(products.dtype), products)
    usable = step.definite & ~step.leaps
    quits = mode.on_set & limits.free.any() & (~usable | (errors >= mode.revisable))
    enters, stepping = quits & ~mode.inside, step.definite & (errors == 0) & ~quits
    # These are stored, or XLA would work them out anew for each array that depends on them.
    quits, enters, stepping = lax.optimization_barrier((quits, enters, stepping))
    centred, first_mu = _centred(here, jnp.where(usable, stepped.x, point.x), step.stride)

    # Once μ is small, the slacks that fall faster than their multipliers are tried as the set.
    mu, on_path = gap / jnp.maximum(limits.free.sum(), 1), stepping & ~mode.on_set
    crosses = on_path & (mu < mode.crossover * here.units.objective)
    guess = limits.free & (closing > fading) & (closing > _CLOSING)
    centring = jnp.maximum((1 - jnp.minimum(primal, dual)) ** 2, _LEAST_CENTRING)
    following = Mode(
        on_set=mode.on_set & ~quits | crosses,
        inside=enters | mode.inside & ~(stepping & mode.on_set),
        active=jnp.where(mode.on_set, mode.active ^ wrong, guess),
        revisable=jnp.where(errors > 0, errors, _REVISABLE),
        mu=jnp.where(enters, first_mu, jnp.where(on_path, mu, mode.mu)),
        centring=jnp.where(stepping, centring, _LEAST_CENTRING),
        crossover=jnp.where(quits & mode.inside, mode.crossover / _LATER, mode.crossover),
    )
    return Move(
        point=select(enters, centred, stepped),
        mode=following,
        length=jnp.where(enters, 1, primal),
        taken=stepping | enters,
        on_set=stepping & mode.on_set,
        enters=enters,
        reenters=enters & (mode.mu > 0),
    )


def _misjudged(here: Expansion, direction: Point, held: Array) -> Array:
    """Return the held constraints whose multipliers turn negative, and the others that fail."""
    point, noise = here.point, here.problem.eps**0.75
    pulls = (point.z + direction.z) * here.v_units < -noise * here.units.objective
    fails = point.slacks + direction.slacks < -noise * here.v_units
    return here.limits.free & jnp.where(held, pulls, fails)


def _onto_bounds(here: Expansion, x: Array, held: Array) -> Array:
    """Return x within its bounds, and exactly on those that are `held`."""
    if (bounds := here.problem.bounds) is None:
        return x
    lower, upper = held[0, : x.size], held[1, : x.size]
    return jnp.where(lower, bounds[0], jnp.where(upper, bounds[1], jnp.clip(x, *bounds)))


def _centred(here: Expansion, x: Array, stride: Array) -> tuple[Point, Array]:
    """Return a point near x in which all products of slack and multiplier are μ, and μ.

    A short step shows that the start is a good one, so the point then stays close to it.
    """
    limits, nearness = here.limits, jnp.fmin(stride, 1)
    push = _PUSH * jnp.sqrt(nearness) * jnp.minimum(here.v_units, limits.width)
    if (bounds := here.problem.bounds) is not None:
        x = jnp.clip(x, bounds[0] + limits.on_x(push), bounds[1] - limits.on_x(push))
    slacks = jnp.where(limits.free, jnp.maximum(limits.gaps(limits.over_v(x, here.rows)), push), 1)
    mu = _FIRST_MU * nearness * here.units.objective
    return Point(x, here.point.y, slacks, jnp.where(limits.free, mu / slacks, 0)), mu
