"""From one iterate to the next: factor, find the direction, and choose how far to go."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.loops import repeat
from ..._core.norms import largest
from ..._core.rounded_data import unit_of_rounding
from .._newton import curvature_root, factor, proximal_diagonal
from .._optimality import Point, Residuals, residuals
from .._problem import Expansion, Problem
from .step import Step, predict_and_correct

_CENTRED = 0.05  # Off the central path by ε, x is wrong by ε√μ along a curved boundary.
_AGREEMENT = 0.99  # Any further from the slack that the step meant, and it would not be centred.
_IGNORED = 4  # Roundings in a row. The test for success forgives more.
_KEPT_SLACK = 0.3  # The share of a curved row's predicted slack that must be there.
_MODEL_ERROR = 0.25  # The share of the Newton decrement by which L may exceed its quadratic model.
_SHORTER, _MOST_SHORTENINGS = 0.6, 100  # Together they reach below rounding.


class Iterate(NamedTuple):
    point: Point
    kappa: Array
    at: Expansion


class Move(NamedTuple):
    to: Iterate
    length: Array
    tau: Array  # The factor by which τ changed.
    least_sigma: Array  # For the next step: near 1 if the functions cut this one short.
    gain: Array  # As in `Step`.
    centred: Array  # Whether it reached the feasible centre that it aimed for.
    convex: Array


def move(problem: Problem, here: Iterate, centring_aim: Array, least_sigma: Array) -> Move:
    """See `predict_and_correct` for `centring_aim` and `least_sigma`."""
    (point, kappa, at), cone, equalities = here, problem.cone, problem.equalities
    left, scaling = residuals(problem, point, at), cone.scaling(point.s, point.z)
    # Without an interior, rounding can leave g infeasible. Chasing it would only inflate z.
    eps = unit_of_rounding(problem.error, kappa.dtype)
    noise = eps * (abs(at.jacobian) @ abs(point.x) + abs(at.rows))
    noise = jnp.where(centring_aim > 0, 0, _IGNORED * noise)
    left = left._replace(primal=left.primal - jnp.clip(left.primal, -noise, noise))
    diagonal, size = proximal_diagonal(equalities, at, point, kappa)
    root = curvature_root(at.hessian, diagonal, size, problem)
    step = predict_and_correct(
        factor(scaling.apply, at.reduced, root, equalities),
        scaling,
        left,
        kappa=kappa,
        degree=cone.degree,
        centring_aim=centring_aim,
        least_sigma=least_sigma,
        bend=None if problem.curved is None else functools.partial(_bend, problem, point.x),
    )
    if problem.origin is None:
        length, moved = _line_search(problem, here, left, step)
    else:
        length, moved = step.length, _along(problem, point, step, step.length)
    tau = 1 + length * step.tau
    new = problem.expand(moved.x, moved.z, at)
    # The scaled step is accurate for a small slack. For a large one, g itself is more so.
    slack = cone.prefer(new.rows - step.remaining(length) * left.primal, moved.s, _AGREEMENT)
    there = Iterate(moved._replace(s=slack), (kappa + length * step.kappa) / tau, new)
    centred = (
        (centring_aim > 0) & (length == 1) & (cone.is_polyhedral | (step.off_centre < _CENTRED))
    )
    convex = True if at.hessian is None else jnp.isfinite(root[-1, -1]) | ~jnp.isfinite(size)
    least_sigma = (1 - length / step.length) ** 2
    return Move(there, length, tau, least_sigma, step.gain, centred, jnp.asarray(convex))


def _bend(problem: Problem, x: Array, dx: Array) -> Array:
    """The second-order change in g."""
    slope = lambda x: jax.jvp(problem.g, (x,), (dx,))[1]
    return jax.jvp(slope, (x,), (dx,))[1] / 2


def _along(problem: Problem, point: Point, step: Step, length: Array) -> Point:
    x, s, z = jax.tree.map(lambda v, dv: v + step.weight(length) * dv, point, step.change)
    return Point(problem.without_drift(x), s, z)


def _line_search(
    problem: Problem, here: Iterate, left: Residuals, step: Step
) -> tuple[Array, Point]:
    """Shorten the step until f and g are near enough to the model from which it came.

    A curved row's slack takes up the model's error, so that a feasible x stays feasible.
    """
    (point, _, at), dx = here, step.change.x
    assert at.hessian is not None
    lagrangian = lambda x: problem.f(x) - point.z @ problem.g(x)
    value, slope = at.value - point.z @ at.rows, (at.gradient - point.z @ at.jacobian) @ dx
    curvature = dx @ at.hessian @ dx
    noise = jnp.finfo(dx.dtype).eps * largest(at.gradient) * abs(dx).sum()

    def attempt(carry: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
        length = carry[0]
        trial, weight = _along(problem, point, step, length), step.weight(length)
        new_value, new_slope = jax.jvp(lagrangian, (trial.x,), (dx,))
        # Convexity bounds L's change by its slope, which a large constant in f cannot hide.
        rise = jnp.minimum(new_value - value, weight * new_slope)
        error = rise - weight * slope - weight**2 * curvature / 2
        fits = error <= weight * (_MODEL_ERROR * step.decrement + noise)
        fits &= jnp.isfinite(new_value + new_slope)
        if problem.curved is not None:
            slack = problem.g(trial.x) - step.remaining(length) * left.primal
            fits &= (~problem.curved | (slack > _KEPT_SLACK * trial.s)).all()
            trial = trial._replace(s=jnp.where(problem.curved, slack, trial.s))
        return jnp.where(fits, length, _SHORTER * length), trial, fits

    length = step.length
    if problem.curved is not None:
        # H was weighted by the old z. If z more than doubled, x would overshoot.
        length = jnp.minimum(length, 0.5 / jnp.maximum(-step.tau, 0.5))
    first = length, point, jnp.bool_(False)
    length, trial, fits = repeat(attempt, first, until=lambda c: c[2], most=_MOST_SHORTENINGS)
    return jnp.where(fits, length, jnp.nan), trial
