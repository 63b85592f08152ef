"""The test for success: each residual against the terms that cancel in it, at the point itself."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import largest
from .._user.checks import tolerance
from ._problem import DOUBT, ROUNDING, Expansion, Problem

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


def gap_ceiling(x: Array, at: Expansion, floor: Array, tol: Array) -> Array:
    """A cheap bound on the gap that `errors` allows."""
    noise = _GAP_ROUNDING * jnp.finfo(x.dtype).eps * abs(at.gradient) @ abs(x)
    return tol * jnp.maximum(abs(at.value), floor) + noise


def errors(
    problem: Problem, point: Point, at: Expansion, left: Residuals, *, floor: Array, tol: Array, settled: Array
) -> Errors:
    """Rounding in ∇L is allowed for only if x has `settled`: along a ray, it grows to excuse anything."""
    x, s, z = point
    cone, equalities, eps = problem.cone, problem.equalities, jnp.finfo(x.dtype).eps
    slopes, span = abs(at.jacobian), largest(x)
    hessian = jnp.zeros_like(x) if at.hessian is None else abs(jnp.diag(at.hessian))

    # A constant added to f inflates |f| and a shift of x inflates this; neither may loosen tol.
    variation = abs(at.gradient) @ abs(x)
    size = jnp.minimum(abs(at.value), variation + hessian @ x**2)

    row_terms = slopes @ abs(x) + abs(at.rows)
    row_noise = ROUNDING * eps * cone.pooled(row_terms + slopes.sum(axis=1) * span)
    row_floors = cone.pooled(slopes @ problem.floors)
    inside = cone.contains(at.rows)
    primal = jnp.where(inside, 0, jnp.maximum(abs(left.primal) - row_noise, 0))

    terms = abs(at.gradient) + abs(z) @ slopes + abs(left.eq) @ abs(equalities.matrix)
    slope_floor = floor / jnp.maximum(1, span)
    noise = eps * jnp.maximum(largest(terms), slope_floor)
    if at.hessian is not None:
        noise += jnp.minimum(eps * abs(at.hessian) @ abs(x), eps**0.5 * largest(at.hessian @ x))
    dual = jnp.maximum(abs(left.dual) - jnp.where(settled, ROUNDING * noise, 0), 0)
    # However small a variable's cost, nothing limits how far it leads unless it is balanced.
    has_linear_cost = (at.gradient != 0) & (hessian == 0)
    unbalanced = _ratio(jnp.where(has_linear_cost, dual, 0), _LEAST_BALANCE * terms)

    complementarity = s @ z
    gap = jnp.where(inside, at.rows @ z, complementarity) + abs(z) @ primal + dual @ abs(x)
    gap_noise = _GAP_ROUNDING * eps * variation
    # The floor is needed only while the optimum may be 0.
    least = jnp.where(size > _RESOLVED * complementarity, 0, tol * DOUBT * floor)
    aim = jnp.clip(_GAP_ROUNDING * eps * abs(z) @ row_terms, least, tol * floor)
    strict_gap = jnp.maximum(tol * size, aim) + gap_noise
    terms += jnp.sqrt(hessian * jnp.maximum(size, floor))
    dual_floor = jnp.maximum(largest(at.gradient), slope_floor)

    common = jnp.maximum(unbalanced, problem.drift(x) / tol)

    def worst(row_floor: Array | float, dual_floor: Array | float, allowed_gap: Array) -> Array:
        rows = _ratio(primal, tol * (row_terms + row_floor))
        columns = _ratio(dual, tol * (terms + dual_floor))
        return jnp.maximum(jnp.maximum(rows, columns), jnp.maximum(common, gap / allowed_gap))

    return Errors(
        promised=worst(row_floors, dual_floor, tol * jnp.maximum(size, floor) + gap_noise),
        strict=worst(0, 0, strict_gap),
        gap=complementarity / strict_gap,
        inside=inside,
    )


def _ratio(excess: Array, allowed: Array) -> Array:
    return largest(jnp.where(excess == 0, 0, excess / allowed))
