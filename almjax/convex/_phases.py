"""Phase I, then phase II, then a check of the result on the problem as it was posed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import repeat, select
from .._core.norms import finite, largest
from .._status import Status
from ._optimality import Certificate
from ._path import follow_path, initial_weights
from ._phase_one import find_interior
from ._problem import Problem

_MARGIN = 1e-4  # A start nearer the boundary than this leaves it faster through phase I.


class Outcome(NamedTuple):
    point: Certificate
    violation: Array  # Of the cone: a bound on how far a row of g is from it.
    steps: Array
    status: Array


def _warm_t(problem: Problem, x: Array, multipliers: Array) -> Array:
    """θ over the gap that earlier multipliers leave at x, or 0 if they say nothing."""
    residual = jax.grad(lambda x: problem.f(x) - multipliers @ problem.g(x))(x)
    free = abs(residual @ problem.equalities.basis).sum()
    gap = abs(multipliers @ problem.g(x)) + free * jnp.maximum(problem.unit, largest(x))
    return finite(problem.cone.degree / gap)


def _violation(problem: Problem, x: Array) -> Array:
    """To within a factor of 2, the least shift that takes g(x) into the cone."""
    slack = problem.g(x)
    inward = problem.cone.inward(jnp.ones_like(slack))
    suffices = lambda s: problem.cone.contains(slack + s * inward)
    least = jnp.finfo(x.dtype).eps ** 2
    shift = repeat(lambda s: jnp.maximum(2 * s, least), 0 * problem.unit, until=suffices, most=300)
    return jnp.where(suffices(shift), shift, jnp.inf)


def run_phases(
    problem: Problem, x: Array, warm: Array | None, tol: Array, max_steps: Array, status: Array
) -> Outcome:
    """Solve from any x, if `status` is RUNNING. `warm` holds an earlier solve's μ."""
    gradient = jax.grad(problem.f)
    margin, warm_t = _MARGIN * problem.unit, jnp.zeros_like(tol)
    if warm is not None:
        # On the central path, active rows are about 1/(t |∇f|) from the boundary.
        warm_t = _warm_t(problem, x, warm)
        margin = jnp.fmin(margin, _MARGIN / (warm_t * largest(gradient(x))))
    start = find_interior(problem, x, margin, tol, max_steps, status)

    relaxed = problem._replace(g=lambda x: problem.g(x) + start.relaxation)
    weights = initial_weights(relaxed, start.x, gradient(start.x))
    # Errors in f are judged absolutely below 1, or below its change over a unit if that is less.
    change = largest(gradient(start.x)) * problem.unit
    floor = jnp.where(change > 0, jnp.minimum(1, change), 1)
    weights = weights._replace(t=jnp.maximum(weights.t, jnp.where(start.steps, 0, warm_t)))
    path = follow_path(
        relaxed,
        weights,
        floor=floor,
        tol=tol,
        max_steps=max_steps,
        steps=start.steps,
        status=start.status,
    )
    proof = path.point._replace(eq=start.eq, ineq=start.ineq)
    point = select(start.status == Status.INFEASIBLE, proof, path.point)

    feasible = problem.is_feasible(point.x, tol)
    # Without an interior, a tiny relaxation can be worth a great deal of the objective.
    gain = point.ineq @ start.relaxation
    faithful = gain <= 10 * jnp.maximum(point.gap, tol * jnp.maximum(floor, abs(point.value)))
    refuted = (path.status == Status.SUCCESS) & ~(feasible & faithful)
    status = jnp.where(refuted, jnp.int32(Status.STALLED), path.status)
    point = point._replace(gap=jnp.where(path.centred, point.gap, jnp.inf))
    return Outcome(point, _violation(problem, point.x), path.steps, status)
