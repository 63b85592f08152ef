"""How far a point and its multipliers are from solving the problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import largest
from ._newton import Expansion
from ._problem import Problem


class Certificate(NamedTuple):
    """A point with multipliers, for L = f − λᵀ(Ax − b) − μᵀg."""

    x: Array
    value: Array
    eq: Array  # λ
    ineq: Array  # μ
    gap: Array  # μᵀg: θ/t on the central path.
    residual: Array  # ∇L


class Tolerances(NamedTuple):
    gap: Array
    residual: Array
    rounding: Array  # The error with which the residual can be evaluated.

    def cover(self, residual: Array, x: Array) -> Array:
        """Whether a residual is small, both beside ∇f and in what it adds to the gap."""
        excess = jnp.maximum(abs(residual) - self.rounding, 0)
        return (excess <= self.residual).all() & (excess @ abs(x) <= self.gap)


def certify(problem: Problem, x: Array, at: Expansion, ineq: Array) -> Certificate:
    """Complete μ with the λ that fits best."""
    residual = at.gradient - ineq @ at.jacobian
    eq = residual @ problem.equalities.inverse
    residual -= eq @ problem.equalities.matrix
    return Certificate(x, at.value, eq, ineq, ineq @ at.slack, residual)


def tolerances(
    problem: Problem, point: Certificate, at: Expansion, floor: Array, tol: Array
) -> Tolerances:
    """What `tol` allows at this point. Objective values below `floor` are judged absolutely."""
    x, eps = point.x, jnp.finfo(point.x.dtype).eps
    # A constant added to f inflates |f| and a shift of x inflates this; neither should loosen tol.
    variation = abs(at.gradient) @ abs(x)
    gap = tol * jnp.maximum(floor, jnp.minimum(abs(at.value), variation)) + 30 * eps * variation
    gradient = jnp.maximum(largest(at.gradient), floor / jnp.maximum(problem.unit, largest(x)))
    terms = abs(at.gradient) + abs(point.ineq) @ abs(at.jacobian)
    terms += abs(point.eq) @ abs(problem.equalities.matrix)
    # Far out along a ray, rounding in H x could excuse any residual, so it is capped.
    curved = jnp.minimum(eps * abs(at.hessian) @ abs(x), eps**0.5 * largest(at.hessian @ x))
    # However small a variable's cost, nothing limits how far it leads unless it is balanced.
    has_linear_cost = (at.gradient != 0) & (jnp.diag(at.hessian) == 0)
    residual = jnp.minimum(tol * gradient, jnp.where(has_linear_cost, terms / 100, jnp.inf))
    return Tolerances(gap, residual, 10 * (eps * largest(terms) + curved))


def is_unbounded(problem: Problem, x: Array, at: Expansion, anchor: Array) -> Array:
    """Whether the path from `anchor` to x has proved that f has no lower bound.

    It has if its continuation is, to working precision, a feasible ray on which f keeps falling,
    or if it has gone further than any finite answer could be.
    """
    eps = jnp.finfo(x.dtype).eps
    travel, start = largest(x - anchor), jnp.maximum(problem.unit, largest(anchor))
    far = x + (x - anchor) / eps**0.75
    allowance = eps**0.6 * largest(far) * problem.cone.inward(abs(at.jacobian).max(axis=1))
    falls = problem.f(far) - at.value < (at.value - problem.f(anchor)) / 2
    is_ray = falls & problem.cone.contains(problem.g(far) + allowance)
    return (is_ray & (travel > start / eps**0.5)) | (travel > start / eps**1.5)
