"""The first iterate: x as it is given, with s and z inside their cones and centred."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.norms import finite, largest
from .._optimality import Point, objective_floor
from .._problem import Expansion, Problem
from .move import Iterate

_FIRST_GAP = 4  # In changes of f over a unit. Too small a gap costs more steps than too large.
_LEAST_BLEND = 100  # In roundings, so that a warm start is interior for certain.


class Start(NamedTuple):
    iterate: Iterate
    floor: Array  # See `objective_floor`.
    inside: Array  # Whether s is g(x).


def first_iterate(problem: Problem, x: Array, warm: Array | None, margin: Array) -> Start:
    """A cone in which g(x) lies deeper than `margin` keeps it as its slack.

    Earlier multipliers `warm` are blended with the cold start, in the share of the cold start's
    gap that they leave.
    """
    cone, eps = problem.cone, jnp.finfo(x.dtype).eps
    at = problem.expand(x, jnp.zeros_like(problem.g(x)))
    length = jnp.maximum(1, largest(x))
    inward = problem.inward(at.rows, at.jacobian, length)
    depth = cone.depth(at.rows, inward)

    def shift(blend: Array | float) -> Array:
        needed = blend * jnp.clip(1 - depth, 0, 1) + 2 * jnp.maximum(-depth, 0)
        return jnp.where(depth > blend * margin, 0, needed) * inward

    added = shift(1.0)
    reciprocal = cone.reciprocal(at.rows + added)
    gap = _FIRST_GAP * _change(problem, at, length)
    mu = gap / (cone.degree + 1)
    z = mu * reciprocal
    if warm is not None:
        slopes = problem.equalities.reduce(at.gradient - warm @ at.jacobian)
        left = abs(warm @ at.rows) + abs(warm @ shift(0.0)) + abs(slopes).sum() * length
        blend = jnp.clip(left / gap, _LEAST_BLEND * eps, 1)
        blend = jnp.where(cone.contains(cone.as_primal(warm + blend * z)), blend, 1)
        added, mu = shift(blend), blend * mu
        z = jnp.where(blend < 1, (1 - blend) * warm + blend * z, z)

    floor = objective_floor(problem, at, reciprocal)
    if problem.curved is not None:
        at = problem.expand(x, z)
    return Start(Iterate(Point(x, at.rows + added, z), mu, at), floor, ~added.any())


def _change(problem: Problem, at: Expansion, length: Array) -> Array:
    """About how much f changes over a step of this length within the equalities; never 0."""
    free = abs(problem.equalities.reduce(at.gradient)).sum()
    change = jnp.maximum(free, jnp.finfo(free.dtype).eps ** 0.5 * largest(at.gradient)) * length
    if problem.origin is not None and at.hessian is not None:
        change = jnp.maximum(change, jnp.trace(at.hessian) * length**2)
    return jnp.where(finite(change) > 0, change, 1)
