"""Proofs that there is no solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.norms import ROUNDING, largest, largest_each, sum_each
from ._optimality import Point
from ._problem import Expansion, Problem

_MARGIN = 100  # What a proof leaves unbalanced must be this much less than what it proves.


class Proof(NamedTuple):
    """Whether it holds, in the two senses of `Errors`."""

    promised: Array
    strict: Array

    @classmethod
    def none(cls) -> "Proof":
        return cls(jnp.bool_(False), jnp.bool_(False))


def infeasibility(problem: Problem, point: Point, at: Expansion, tol: Array) -> Proof:
    """Whether λᵀ(Ax − b) + zᵀg(x) is negative for every x, as no feasible x allows."""
    x, _, z = point
    equalities, eps = problem.equalities, jnp.finfo(x.dtype).eps
    eq = -(z @ at.jacobian) @ equalities.inverse
    slope = abs(z @ at.jacobian + eq @ equalities.matrix)
    terms = abs(z) @ abs(at.jacobian) + abs(eq) @ abs(equalities.matrix)
    steepest, largest_term = largest_each(slope, terms)

    constants = problem.origin.rows if problem.origin else problem.g(jnp.zeros_like(x))
    if problem.curved is not None:  # A concave row lies below its tangent, which will do.
        constants = jnp.where(problem.curved, at.rows - at.jacobian @ x, constants)
    parts = jnp.concatenate([eq * equalities.offset, -z * constants])
    deficit, size = sum_each(parts, abs(parts))
    if problem.curved is not None and at.hessian is not None:
        # Curvature limits what a slope can gain. It is g's, since phase I has no f.
        terms += jnp.sqrt(abs(jnp.diag(at.hessian) * deficit))

    share = jnp.minimum(tol, deficit / size / _MARGIN)
    excess = largest(jnp.maximum(slope - share * terms, 0))
    negative = (deficit > (ROUNDING * eps + problem.error) * size) & (deficit > _MARGIN * steepest)
    holds = lambda floor: negative & (excess <= floor * largest_term)
    return Proof(holds(jnp.maximum(share, ROUNDING * eps)), holds(ROUNDING * eps))


def unboundedness(problem: Problem, x: Array, at: Expansion, first_x: Array, tol: Array) -> Proof:
    if problem.origin is not None:
        return _descent_ray(problem, x - first_x, tol)
    diverges = _diverges(problem, x, at, first_x)
    return Proof(diverges, diverges)


def _descent_ray(problem: Problem, ray: Array, tol: Array) -> Proof:
    """Whether a quadratic f falls for ever along a direction that no row resists."""
    at, cone, eps = problem.origin, problem.cone, jnp.finfo(ray.dtype).eps
    assert at is not None
    length, gains = largest(ray), -at.gradient * ray
    fall, size, cost = sum_each(gains, abs(gains), abs(at.gradient))
    # A row's tolerance, in its own terms or at the ray's length, must not explain the fall.
    share = jnp.minimum(tol, fall / size / _MARGIN)
    allowed = jnp.minimum(tol, fall / (cost * length) / _MARGIN)
    falls = allowed > eps
    if at.hessian is not None:
        # No curvature but rounding, and none in a variable whose own is merely small.
        bend, sizes = at.hessian @ ray, abs(at.hessian)
        curvature, terms = sum_each(ray * bend, abs(ray) * (sizes @ abs(ray)))
        stiffest, relative = largest_each(
            jnp.diag(sizes), jnp.where(bend == 0, 0, bend / sizes.sum(1))
        )
        falls &= curvature <= ROUNDING * problem.curvature_eps * (terms + length**2 * stiffest)
        falls &= relative <= _MARGIN * problem.curvature_eps**0.5 * length
        # By its derivatives alone, an f such as |x| passes for a quadratic.
        kink = jax.grad(problem.f)(ray / eps) - at.gradient - bend / eps
        falls &= (abs(kink) <= eps**0.5 * (abs(at.gradient) + sizes @ abs(ray) / eps)).all()

    slopes = abs(at.jacobian)
    own, reach = share * (slopes @ abs(ray)), length * cone.pooled(slopes.sum(axis=1))
    holds = lambda floor: cone.contains(at.jacobian @ ray + cone.inward(own + floor * reach))
    promised, strict = jax.vmap(holds)(jnp.stack([allowed, jnp.minimum(allowed, ROUNDING * eps)]))
    return Proof(falls & promised, falls & strict)


def _diverges(problem: Problem, x: Array, at: Expansion, first_x: Array) -> Array:
    """Whether the feasible path from `first_x` to x has shown that any f has no lower bound.

    It has if its continuation is, to working precision, a feasible ray on which f keeps falling,
    or if it has gone further than any finite answer could be.
    """
    eps, first = jnp.finfo(x.dtype).eps, problem.f(first_x)
    far, unit = x + (x - first_x) / eps**0.75, jnp.maximum(1, 1 / problem.units)
    travel, start, reach, slope = largest_each(
        x - first_x, jnp.maximum(abs(first_x), unit), far, at.gradient
    )
    allowance = eps**0.6 * reach * problem.cone.inward(abs(at.jacobian).max(axis=1))
    falls = problem.f(far) - at.value < (at.value - first) / 2
    is_ray = falls & problem.cone.contains(problem.g(far) + allowance)
    fell = jnp.isfinite(at.value) & (at.value < first - ROUNDING * eps * slope * travel * x.size)
    return fell & ((is_ray & (travel > start / eps**0.5)) | (travel > start / eps**1.5))
