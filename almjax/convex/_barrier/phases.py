"""Phase I, then phase II."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.norms import finite, largest
from ..._status import Status
from .._optimality import Result, feasibility_tolerance, objective_floor
from .._problem import Problem
from .._status import Goal
from .path import Original, follow_path, initial_weights
from .phase_one import find_interior

_MARGIN = 1e-4  # A start nearer the boundary than this leaves it faster through phase I.


def barrier_method(
    problem: Problem, x: Array, warm: Array | None, tol: Array, max_steps: Array, status: Array
) -> Result:
    """Solve from any x on the equalities, if `status` is RUNNING."""
    margin, warm_t = jnp.full_like(tol, _MARGIN), jnp.zeros_like(tol)
    if warm is not None:
        # On the central path, active rows are about 1/(t |∇f|) from the boundary.
        warm_t = _warm_t(problem, x, warm)
        margin = jnp.fmin(margin, _MARGIN / (warm_t * largest(jax.grad(problem.f)(x))))
    start = find_interior(problem, x, margin, feasibility_tolerance(tol), max_steps, status)

    at = problem.expand(start.x, jnp.zeros_like(start.relaxation))
    weights = initial_weights(problem, start.x, at.gradient, start.relaxation)
    floor = objective_floor(problem, at, 1 / (at.rows + start.relaxation))
    point, status, steps = follow_path(
        problem,
        weights._replace(t=jnp.maximum(weights.t, jnp.where(start.steps > 0, 0, warm_t))),
        Original(problem, lambda _, at: at),
        Goal(tol, floor, start.x, jnp.bool_(False), proofs=(Status.UNBOUNDED,)),
        max_steps=max_steps,
        steps=start.steps,
        status=start.status,
    )
    z = jnp.where(start.status == Status.INFEASIBLE, start.proof, point.z)
    return Result(point._replace(z=z), status, steps)


def _warm_t(problem: Problem, x: Array, multipliers: Array) -> Array:
    """m over the gap that earlier multipliers leave at x, or 0 if they say nothing."""
    residual = jax.grad(lambda x: problem.f(x) - multipliers @ problem.g(x))(x)
    free = abs(problem.equalities.reduce(residual)).sum()
    gap = abs(multipliers @ problem.g(x)) + free * jnp.maximum(1, largest(x))
    return finite(problem.cone.degree / gap)
