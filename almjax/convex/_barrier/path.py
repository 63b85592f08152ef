"""The barrier method: centre by Newton's method, raise t, and repeat. Both phases run this."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.loops import iterate
from ..._core.norms import finite, largest
from ..._status import RUNNING, Status, first_status
from .._optimality import Point, Result, errors, residuals
from .._problem import Expansion, Problem
from .._status import BRIEF, Goal, Report, Review, review
from .newton import Weights, newton_step, step_length

_CENTRED = 0.9  # A Newton decrement below 1 makes the multipliers dual feasible.
_GROWTH = 20.0  # Of t, from one centre to the next.
_START = 2.0  # The proximal term's first radius, in sizes of the starting point.
_RADIUS_GROWTH = 10.0  # Of that radius, when it confines x.


class Original(NamedTuple):
    """The problem by which iterates are judged. Its variables are the last of the path's."""

    problem: Problem
    expansion: Callable[[Array, Expansion], Expansion]
    """Its expansion at its x, given the path's."""


class _State(NamedTuple):
    x: Array
    weights: Weights
    review: Review
    idle: Array  # Steps in a row that neither moved nor changed the weights by much.
    steps: Array

    @property
    def status(self) -> Array:
        return self.review.status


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
    original: Original,
    goal: Goal,
    *,
    max_steps: Array,
    steps: Array,
    status: Array,
) -> Result:
    """Follow the central path from `weights.first_x`, an interior point, if `status` is RUNNING."""
    equalities, relaxation, n = problem.equalities, weights.relaxation, goal.first_x.size

    def advance(state: _State) -> _State:
        x, weights = state.x, state.weights
        slack = problem.g(x) + relaxation
        at = problem.expand(x, 1 / (weights.t * slack))
        newton = newton_step(problem, x, at, weights)
        centred = newton.decrement < _CENTRED
        # The barrier alone raises the proximal term to at most m. Any more is due to f.
        proximal = weights.proximal_gradient(x)
        confining = proximal @ (x - weights.first_x) > 4 * (slack.size + 1)

        # Away from the path, Newton's multipliers can be negative and bound nothing.
        point = Point(x[-n:], slack, jnp.where(centred, newton.multipliers, 0))
        seen = original.expansion(point.x, at)
        left = residuals(original.problem, point, seen)
        measure = functools.partial(
            errors, original.problem, point, seen, floor=goal.floor, tol=goal.tol
        )
        error = measure(left, settled=~confining)

        # Once the gap is closed, a larger t helps only against the proximal term's bias.
        bias = equalities.expand(equalities.reduce(proximal))[-n:] / weights.t
        biased = measure(left._replace(dual=2 * bias), settled=~confining).strict > 1
        closed = error.gap <= 1
        sharpen = centred & ~confining & (~closed | biased)
        # Going far beyond the t that is needed only brings rounding nearer.
        needed = jnp.where(closed, _GROWTH, 2 * error.gap)
        kappa = jnp.where(sharpen, jnp.minimum(_GROWTH, needed), 1)

        step = newton.towards(kappa)
        weights = weights._replace(t=kappa * weights.t)
        moved = x + step_length(problem, x, at, step, weights) * step
        loosen = confining & (centred | (state.idle > 0))
        weights = weights._replace(radius=jnp.where(loosen, _RADIUS_GROWTH, 1) * weights.radius)
        stuck = largest(moved - x) <= 4 * jnp.finfo(x.dtype).eps * largest(x)
        idle = jnp.where((centred | stuck) & ~sharpen & ~loosen, state.idle + 1, 0)

        failure = first_status(
            (~at.is_finite(), Status.NONFINITE),
            (~newton.convex, Status.INVALID_INPUT),
            (~jnp.isfinite(largest(moved)) | (idle > BRIEF), Status.STALLED),
            (state.steps >= max_steps, Status.MAX_STEPS),
        )
        # Off the path there is no gap to judge by, though a feasible point needs none.
        promised = jnp.where(centred | goal.phase_one, error.promised, jnp.inf)
        error = error._replace(promised=promised, gap=jnp.where(centred, error.gap, jnp.inf))
        report = Report(centred, jnp.bool_(False), failure)
        latest = review(original.problem, goal, state.review, point, seen, error, report)

        restored = problem.without_drift(moved)
        moved = jnp.where((problem.g(2 * restored - moved) + relaxation > 0).all(), restored, moved)
        return _State(moved, weights, latest, idle, state.steps + (latest.status == RUNNING))

    nothing = jnp.zeros_like(relaxation)
    first = Review.first(Point(goal.first_x, nothing, nothing), status)
    end = iterate(advance, _State(weights.first_x, weights, first, jnp.int32(0), steps))
    return Result(end.review.best, end.status, end.steps)
