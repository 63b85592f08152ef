"""The test for success: each residual against the terms that cancel in it, at the point itself."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.checks import tolerance
from .._core.norms import OFFSET, ROUNDING, finite, largest, largest_each, sum_each
from ._problem import LEAST_FLOOR, Expansion, Problem, rounding_scale

_GAP_ROUNDING = 30  # The gap sums the errors of all the rows.
_RESOLVED = 100  # An objective of this many gaps is not on its way to 0.
_LEAST_BALANCE = 0.01  # The share of a linear cost that may be left, however small the cost.


class Point(NamedTuple):
    """x, with a slack s in the cone that stands for g(x), and multipliers z in the dual cone."""

    x: Array
    s: Array
    z: Array


class Result(NamedTuple):
    """Where a method ended."""

    point: Point
    status: Array
    steps: Array


class Residuals(NamedTuple):
    """For L = f − λᵀ(Ax − b) − zᵀg, with the λ that fits best."""

    eq: Array  # λ
    dual: Array  # ∇L
    primal: Array  # g(x) − s


class Errors(NamedTuple):
    """Each is relative to what `tol` allows, so at most 1 passes."""

    promised: Array
    """With floors where all the terms vanish. This is what success means."""
    strict: Array
    """With those floors near rounding, so that a wrong guess of the units cannot pass."""
    gap: Array
    """The part of `strict` that is sᵀz."""
    inside: Array
    """Whether g(x) itself is interior."""


def residuals(problem: Problem, point: Point, at: Expansion) -> Residuals:
    dual = at.gradient - point.z @ at.jacobian
    eq = dual @ problem.equalities.inverse
    return Residuals(eq, dual - eq @ problem.equalities.matrix, at.rows - point.s)


def feasibility_tolerance(tol: Array) -> Array:
    """Whether there is a feasible point should not depend on how roughly the optimum is wanted."""
    return jnp.minimum(tol, tolerance(None, tol.dtype))


def objective_floor(problem: Problem, at: Expansion, reciprocal: Array) -> Array:
    """Errors in f count absolutely below 1, or below its change over a unit if that is less.

    `reciprocal` is that of the slack at a start. It limits how far curvature there can be trusted.
    """
    reach = 1 if problem.origin else 1 / (1 + abs(reciprocal) @ abs(at.jacobian))
    at = problem.origin or at
    change = largest(at.gradient)
    if at.hessian is not None:
        change += largest(jnp.diag(at.hessian) * reach**2)
    return jnp.where(change > 0, jnp.minimum(1, change), 1)


def gap_ceiling(allowed: Array, variation: Array) -> Array:
    """The gap that is `allowed`, and the rounding in an objective with terms of this size."""
    return allowed + _GAP_ROUNDING * jnp.finfo(allowed.dtype).eps * variation


def errors(
    problem: Problem,
    point: Point,
    at: Expansion,
    left: Residuals,
    *,
    floor: Array,
    tol: Array,
    settled: Array,
) -> Errors:
    """Rounding in ∇L counts only once x has `settled`. Along a ray it grows to hide any error."""
    x, s, z = point
    cone, eps, slopes = problem.cone, jnp.finfo(x.dtype).eps, abs(at.jacobian)
    curvatures = jnp.zeros_like(x) if at.hessian is None else abs(jnp.diag(at.hessian))
    terms = abs(at.gradient) + abs(z) @ slopes + abs(left.eq) @ abs(problem.equalities.matrix)
    span, steepest, largest_term = largest_each(x, at.gradient, terms)

    row_terms, inside = slopes @ abs(x) + abs(at.rows), cone.contains(at.rows)
    row_noise = ROUNDING * eps * cone.pooled(row_terms + slopes.sum(axis=1) * rounding_scale(span))
    row_noise += problem.error * cone.pooled(row_terms)
    primal = jnp.where(inside, 0, jnp.maximum(abs(left.primal) - row_noise, 0))

    slope_floor = floor / jnp.maximum(1, span)
    noise = problem.curvature_eps * jnp.maximum(largest_term, slope_floor)
    if at.hessian is not None:
        # Far along a ray without curvature, H x is all rounding, and nearly orthogonal to x.
        image = at.hessian @ x
        along = jnp.fmin(largest(image), abs(image @ x) / span)
        unit = problem.curvature_eps
        noise += jnp.minimum(unit * abs(at.hessian) @ abs(x), unit**0.5 * along)
    dual = jnp.maximum(abs(left.dual) - jnp.where(settled, ROUNDING * noise, 0), 0)

    variation, bend, dual_gain = sum_each(abs(at.gradient * x), curvatures * x**2, dual * abs(x))
    slack_gap, row_gap, primal_gain, row_size = sum_each(
        s * z, at.rows * z, abs(z) * primal, abs(z) * row_terms
    )
    # Without an interior, even a violation by rounding can be worth much of the objective.
    outside_gap = slack_gap + primal_gain + abs(row_gap - slack_gap) / ROUNDING
    outside_gap = jnp.maximum(outside_gap - problem.error * row_size, slack_gap)
    gap = jnp.where(inside, row_gap, outside_gap) + dual_gain
    # A constant in f inflates |f| and a shift of x inflates its terms. Neither may loosen tol.
    # With both, there is still f's change over the distance to the farthest constraint.
    extent = largest(finite(s / slopes.max(axis=1, initial=0)))
    size = jnp.maximum(OFFSET * extent * abs(at.gradient).sum(), floor)
    size = jnp.minimum(size, jnp.minimum(abs(at.value), variation + bend))
    # The floor is needed only while the optimum may be 0.
    least = jnp.where(size > _RESOLVED * slack_gap, 0, tol * LEAST_FLOOR * floor)
    aim = jnp.clip(_GAP_ROUNDING * eps * row_size, least, tol * floor)
    strict_gap = gap_ceiling(jnp.maximum(tol * size, aim), variation)
    promised_gap = gap_ceiling(tol * jnp.maximum(size, floor), variation)

    # However small a variable's cost, nothing limits how far it leads unless it is balanced.
    has_linear_cost = (at.gradient != 0) & (curvatures == 0)
    balanced = jnp.where(has_linear_cost, _LEAST_BALANCE * terms, jnp.inf)
    terms += jnp.sqrt(curvatures * jnp.maximum(size, floor))
    excess = jnp.concatenate([primal, dual])

    def ratios(row_floor: Array | float, dual_floor: Array | float) -> Array:
        allowed = tol * (row_terms + row_floor), jnp.minimum(tol * (terms + dual_floor), balanced)
        return jnp.where(excess == 0, 0, excess / jnp.concatenate(allowed))

    floors = cone.pooled(slopes @ problem.floors), jnp.maximum(steepest, slope_floor)
    promised, strict = largest_each(ratios(*floors), ratios(0, 0))
    drift = problem.drift(x) / tol
    return Errors(
        promised=jnp.maximum(jnp.maximum(promised, drift), gap / promised_gap),
        strict=jnp.maximum(jnp.maximum(strict, drift), gap / strict_gap),
        gap=slack_gap / strict_gap,
        inside=inside,
    )
