"""Proofs that there is no solution. Like `Errors`, each is a pair: as promised, and strict."""

import jax.numpy as jnp
from jax import Array

from .._core.norms import largest
from ._optimality import Point
from ._problem import ROUNDING, Expansion, Problem

_MARGIN = 100  # What is left of a proof's slopes must be this much less than what it proves.


def conflict_multipliers(problem: Problem, z: Array, at: Expansion) -> Array:
    """The λ with which λᵀ(Ax − b) + zᵀg depends least on x."""
    return -(z @ at.jacobian) @ problem.equalities.inverse


def infeasibility(problem: Problem, point: Point, at: Expansion, tol: Array) -> tuple[Array, Array]:
    """Whether λᵀ(Ax − b) + zᵀg(x) is negative for every x, as no feasible x allows."""
    x, _, z = point
    equalities, eps = problem.equalities, jnp.finfo(x.dtype).eps
    eq = conflict_multipliers(problem, z, at)
    slope = abs(z @ at.jacobian + eq @ equalities.matrix)
    terms = abs(z) @ abs(at.jacobian) + abs(eq) @ abs(equalities.matrix)
    # A concave row lies below its tangent, so a proof for the tangents will do.
    constants = problem.g(jnp.zeros_like(x))
    if problem.curved is not None:
        constants = jnp.where(problem.curved, at.rows - at.jacobian @ x, constants)
    deficit = eq @ equalities.offset - z @ constants
    size = abs(eq) @ abs(equalities.offset) + abs(z) @ abs(constants)
    largest_term = largest(terms)
    if problem.curved is not None and at.hessian is not None:
        # Curvature limits what a slope can gain. It is g's, since phase I has no f.
        terms += jnp.sqrt(abs(jnp.diag(at.hessian) * deficit))
    allowed = jnp.minimum(tol, deficit / size / _MARGIN) * terms
    negative = deficit > ROUNDING * eps * size
    holds = lambda floor: negative & (slope <= allowed + floor).all()
    noise = ROUNDING * eps * largest_term
    distant = _MARGIN * largest(slope) < deficit
    return holds(jnp.maximum(noise, largest(allowed))) & distant, holds(noise) & distant


def descent_ray(problem: Problem, point: Point, start: Array, tol: Array) -> tuple[Array, Array]:
    """Whether a quadratic f falls for ever along the way from `start`, which no row resists."""
    at = problem.origin
    assert at is not None
    gradient, jacobian, hessian = at.gradient, at.jacobian, at.hessian
    cone, eps = problem.cone, jnp.finfo(point.x.dtype).eps
    ray = point.x - start
    length, terms = largest(ray), abs(jacobian) @ abs(ray)
    fall, size = -gradient @ ray, abs(gradient) @ abs(ray)
    allowed = jnp.minimum(tol, fall / size / _MARGIN)

    # What a row is forgiven at the ray's full length must not account for the fall.
    forgiven = jnp.minimum(tol, fall / (abs(gradient).sum() * length) / _MARGIN)
    falls = forgiven > eps
    if hessian is not None:
        # No curvature but rounding, and none in a variable whose own is merely small.
        bend, sizes = hessian @ ray, abs(hessian)
        noise = abs(ray) @ sizes @ abs(ray) + length**2 * largest(hessian)
        falls &= ray @ bend <= ROUNDING * eps * noise
        falls &= (abs(bend) <= _MARGIN * eps**0.5 * length * sizes.sum(axis=1)).all()

    def holds(floor: Array) -> Array:
        room = allowed * terms + floor * length * cone.pooled(abs(jacobian).sum(axis=1))
        return falls & cone.contains(jacobian @ ray + cone.inward(room))

    return holds(forgiven), holds(jnp.minimum(forgiven, ROUNDING * eps))


def is_unbounded(problem: Problem, x: Array, at: Expansion, anchor: Array) -> Array:
    """Whether the path from `anchor` to x has proved that f has no lower bound.

    It has if its continuation is, to working precision, a feasible ray on which f keeps falling,
    or if it has gone further than any finite answer could be.
    """
    eps = jnp.finfo(x.dtype).eps
    travel, start = (
        largest(x - anchor),
        largest(jnp.maximum(abs(anchor), 1 / jnp.minimum(1, problem.units))),
    )
    far = x + (x - anchor) / eps**0.75
    allowance = eps**0.6 * largest(far) * problem.cone.inward(abs(at.jacobian).max(axis=1))
    falls = problem.f(far) - at.value < (at.value - problem.f(anchor)) / 2
    is_ray = falls & problem.cone.contains(problem.g(far) + allowance)
    noise = ROUNDING * eps * abs(at.gradient).sum() * travel
    fell = jnp.isfinite(at.value + travel) & (at.value < problem.f(anchor) - noise)
    return fell & ((is_ray & (travel > start / eps**0.5)) | (travel > start / eps**1.5))
