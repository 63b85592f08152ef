"""The barrier method: centre by Newton's method, raise t, and repeat. Both phases run this."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import iterate
from .._core.norms import finite, largest
from .._status import RUNNING, Status, first_status
from ._newton import Weights, expand, newton_step, step_length
from ._optimality import Certificate, certify, is_unbounded, tolerances
from ._problem import Problem

_CENTRED = 0.9  # A Newton decrement below 1 makes the multipliers dual feasible.
_GROWTH = 20.0  # Of t, from one centre to the next.
_START = 2.0  # The tether's first radius, in sizes of the starting point.
_YIELD = 10.0  # The factor by which a taut tether lengthens.
_MOST_IDLE_STEPS = 8

Verdict = Callable[[Certificate, Array], Array]
"""(point, whether it is centred) ↦ a status with which to stop early, or RUNNING."""


class Path(NamedTuple):
    x: Array
    point: Certificate  # The last point examined.
    centred: Array  # Whether its multipliers are dual feasible.
    weights: Weights
    idle: Array  # Steps in a row that neither moved nor changed the weights by much.
    steps: Array
    status: Array


def initial_weights(problem: Problem, x: Array, gradient: Array) -> Weights:
    """A t at which the gap θ/t is about what f can change within the tether's reach."""
    radius = _START * jnp.maximum(problem.unit, largest(x))
    free = gradient @ problem.equalities.basis
    slope = jnp.maximum(abs(free).sum(), jnp.finfo(x.dtype).eps ** 0.5 * largest(gradient))
    t = finite((problem.cone.degree + 1) / (slope * radius))
    return Weights(jnp.where(t > 0, t, 1), x, radius)


def follow_path(
    problem: Problem,
    weights: Weights,
    *,
    floor: Array,
    tol: Array,
    max_steps: Array,
    steps: Array,
    status: Array,
    verdict: Verdict | None = None,
) -> Path:
    """Follow the central path from `weights.anchor`, an interior point, if `status` is RUNNING."""
    cone, equalities = problem.cone, problem.equalities

    def advance(path: Path) -> Path:
        x, weights = path.x, path.weights
        at = expand(problem, x, weights.t)
        newton = newton_step(problem, x, at, weights)
        point = certify(problem, x, at, newton.multipliers)
        allowed = tolerances(problem, point, at, floor, tol)

        centred = newton.decrement < _CENTRED
        closed = point.gap <= allowed.gap
        solved = centred & closed & allowed.cover(point.residual, x)

        # The barrier alone stretches the tether by at most θ. Any more is the objective's doing.
        pull = weights.pull(x)
        taut = pull @ (x - weights.anchor) > 4 * (cone.degree + 1)
        bias = equalities.basis @ (pull @ equalities.basis) / weights.t
        sharpen = centred & ~taut & ~(closed & allowed.cover(2 * bias, x))
        # Going far beyond the t that is needed only brings rounding nearer.
        needed = jnp.where(closed, _GROWTH, 2 * point.gap / allowed.gap)
        kappa = jnp.where(sharpen, jnp.minimum(_GROWTH, needed), 1)

        step = newton.towards(kappa)
        weights = weights._replace(t=kappa * weights.t)
        moved = x + step_length(problem, x, at, step, weights) * step
        loosen = taut & (centred | (path.idle > 0))
        weights = weights._replace(radius=jnp.where(loosen, _YIELD, 1) * weights.radius)
        stuck = largest(moved - x) <= 4 * jnp.finfo(x.dtype).eps * largest(x)
        idle = jnp.where((centred | stuck) & ~sharpen & ~loosen, path.idle + 1, 0)

        evaluated = jnp.isfinite(sum(map(largest, at)))
        status = first_status(
            (~evaluated, Status.NONFINITE),
            (~newton.convex, Status.INVALID_INPUT),
            (solved, Status.SUCCESS),
            (taut & is_unbounded(problem, x, at, weights.anchor), Status.UNBOUNDED),
            (~jnp.isfinite(largest(moved)) | (idle > _MOST_IDLE_STEPS), Status.STALLED),
            (path.steps >= max_steps, Status.MAX_STEPS),
        )
        if verdict is not None:
            early = verdict(point, centred)
            status = jnp.where(early == RUNNING, status, early)
        going = status == RUNNING
        moved = _without_drift(problem, moved)
        return Path(moved, point, centred, weights, idle, path.steps + going, status)

    x, nothing = weights.anchor, jnp.zeros_like(tol)
    eq, ineq = jnp.zeros_like(equalities.offset), jnp.zeros_like(problem.g(x))
    point = Certificate(x, nothing, eq, ineq, nothing + jnp.inf, x + jnp.inf)
    return iterate(advance, Path(x, point, jnp.bool_(False), weights, jnp.int32(0), steps, status))


def _without_drift(problem: Problem, x: Array) -> Array:
    """Undo the error that a long journey leaves in A x = b, if the cone has room for that."""
    equalities = problem.equalities
    restored = equalities.project(x)
    drifted = equalities.violation(x, problem.unit) > 0
    has_room = problem.cone.contains(problem.g(2 * restored - x))
    return jnp.where(drifted & has_room, restored, x)
