"""The barrier method: centre by Newton's method, raise t, and repeat. Both phases run this."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.loops import iterate, select
from ..._core.norms import finite, largest
from ..._status import RUNNING, Status, first_status
from .._certificates import is_unbounded
from .._optimality import Point, errors, residuals
from .._problem import Problem
from .newton import Weights, newton_step, step_length

_CENTRED = 0.9  # A Newton decrement below 1 makes the multipliers dual feasible.
_GROWTH = 20.0  # Of t, from one centre to the next.
_START = 2.0  # The proximal term's first radius, in sizes of the starting point.
_RADIUS_GROWTH = 10.0  # Of that radius, when it confines x.
_MOST_IDLE_STEPS = 8
_EXTRA_STEPS = 6  # Further steps in which a point that passes may come to pass strictly.

EarlyStop = Callable[[Point, Array, Array], Array]
"""(point, its ∇L, whether it is centred) ↦ a status with which to stop early, or RUNNING."""


class Path(NamedTuple):
    x: Array
    point: Point  # The last point that passed, or else the last.
    centred: Array  # Whether its multipliers are dual feasible.
    weights: Weights
    idle: Array  # Steps in a row that neither moved nor changed the weights by much.
    passed: Array  # Steps since a point first passed as promised.
    steps: Array
    status: Array


def initial_weights(problem: Problem, x: Array, gradient: Array, relaxation: Array) -> Weights:
    """A t at which the gap m/t is about what f can change within the proximal term's reach."""
    radius = _START * jnp.maximum(1, largest(x))
    free = problem.equalities.reduce(gradient)
    slope = jnp.maximum(abs(free).sum(), jnp.finfo(x.dtype).eps ** 0.5 * largest(gradient))
    t = finite((problem.cone.degree + 1) / (slope * radius))
    return Weights(jnp.where(t > 0, t, 1), x, radius, relaxation)


def follow_path(
    problem: Problem,
    weights: Weights,
    *,
    floor: Array,
    tol: Array,
    max_steps: Array,
    steps: Array,
    status: Array,
    verdict: EarlyStop | None = None,
) -> Path:
    """Follow the central path from `weights.first_x`, an interior point, if `status` is RUNNING."""
    equalities, relaxation = problem.equalities, weights.relaxation

    def advance(path: Path) -> Path:
        x, weights = path.x, path.weights
        slack = problem.g(x) + relaxation
        at = problem.expand(x, 1 / (weights.t * slack))
        newton = newton_step(problem, x, at, weights)
        point = Point(x, slack, newton.multipliers)
        left = residuals(problem, point, at)

        # The barrier alone raises the proximal term to at most m. Any more is due to f.
        pull = weights.pull(x)
        confining = pull @ (x - weights.first_x) > 4 * (slack.size + 1)
        judge = functools.partial(
            errors, problem, point, at, floor=floor, tol=tol, settled=~confining
        )
        error = judge(left)
        centred, closed = newton.decrement < _CENTRED, error.gap <= 1
        # Once the gap is closed, a larger t helps only against the proximal term's bias.
        bias = equalities.expand(equalities.reduce(pull)) / weights.t
        biased = judge(left._replace(dual=2 * bias)).strict > 1
        sharpen = centred & ~confining & (~closed | biased)
        # Going far beyond the t that is needed only brings rounding nearer.
        needed = jnp.where(closed, _GROWTH, 2 * error.gap)
        kappa = jnp.where(sharpen, jnp.minimum(_GROWTH, needed), 1)

        step = newton.towards(kappa)
        weights = weights._replace(t=kappa * weights.t)
        moved = x + step_length(problem, x, at, step, weights) * step
        loosen = confining & (centred | (path.idle > 0))
        weights = weights._replace(radius=jnp.where(loosen, _RADIUS_GROWTH, 1) * weights.radius)
        stuck = largest(moved - x) <= 4 * jnp.finfo(x.dtype).eps * largest(x)
        idle = jnp.where((centred | stuck) & ~sharpen & ~loosen, path.idle + 1, 0)

        passes = centred & closed & (error.promised <= 1)
        passed = path.passed + (passes | (path.passed > 0)).astype(jnp.int32)
        status = first_status(
            (~at.is_finite(), Status.NONFINITE),
            (~newton.convex, Status.INVALID_INPUT),
            (passes & (error.strict <= 1), Status.SUCCESS),
            (confining & is_unbounded(problem, x, at, weights.first_x), Status.UNBOUNDED),
            (~jnp.isfinite(largest(moved)) | (idle > _MOST_IDLE_STEPS), Status.STALLED),
            (path.steps >= max_steps, Status.MAX_STEPS),
        )
        stands = (passed > _EXTRA_STEPS) | ((passed > 0) & (status != RUNNING) & newton.convex)
        status = jnp.where(stands, jnp.int32(Status.SUCCESS), status)
        if verdict is not None:
            early = verdict(point, left.dual, centred)
            status, passes = jnp.where(early == RUNNING, status, early), passes | (early != RUNNING)
        going = (status == RUNNING).astype(jnp.int32)
        restored = problem.without_drift(moved)
        moved = jnp.where((problem.g(2 * restored - moved) + relaxation > 0).all(), restored, moved)
        point, centred = select(
            passes | (path.passed == 0), (point, centred), (path.point, path.centred)
        )
        return Path(moved, point, centred, weights, idle, passed, path.steps + going, status)

    x, nothing = weights.first_x, jnp.zeros_like(relaxation)
    point, count = Point(x, nothing, nothing), jnp.int32(0)
    first = Path(x, point, jnp.bool_(False), weights, count, count, steps, status)
    return iterate(advance, first)
