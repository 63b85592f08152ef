"""The test for a saddle in a solve whose steps used no second derivatives.

A BFGS or Gauss-Newton matrix is definite, so its steps settle on a saddle as they do on a minimum.
At such a point, conjugate gradients run on the true Newton matrix, with products from differences
of gradients and with the steps' own factor as the preconditioner. They cannot reduce the residual
along a direction of negative curvature, so they meet one before they converge (Steihaug, 1983).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import select
from .._core.norms import norm, probe
from .._linear.conjugate_gradients import conjugate_gradients
from .._problem import Problem
from . import constants as k
from .direction import Direction
from .state import Escapes


def _difference_length(eps: float) -> float:
    """The scaled length of a difference of gradients: 6e-6 in float64, and 5e-3 in float32."""
    return eps ** (1 / 3)


class Saddle(NamedTuple):
    found: Array
    x: Array
    """A point beside it, along a direction of negative curvature."""
    escapes: Escapes


def find_saddle(problem: Problem, direction: Direction, last: Escapes, wanted: Array) -> Saddle:
    """Test the iterate of `direction`, if that is `wanted`. `problem` holds the true model.

    The direction may cross a weakly active constraint, and then the solve comes back. So a point is
    left once in each sense. If neither leads lower, it counts as a minimum.
    """
    it = direction.system.it
    x, scale = it.here.x, it.units.x
    objective = it.here.objective
    count = jnp.where(objective < last.objective - it.tol * it.units.objective, 0, last.made)

    def escape() -> Saddle:
        way, found = _negative_curvature(problem, direction)
        move = k.ESCAPE * way / norm(way / scale)
        ahead, behind = problem.clip(x + move), problem.clip(x - move)
        is_freer = norm((ahead - x) / scale) >= norm((behind - x) / scale)
        beside = jnp.where(is_freer == (count == 0), ahead, behind)
        return Saddle(found, beside, select(found, Escapes(count + 1, objective), last))

    return lax.cond(wanted & (count < 2), escape, lambda: Saddle(jnp.bool_(False), x, last))


def _negative_curvature(problem: Problem, direction: Direction) -> tuple[Array, Array]:
    """Return the last search direction, and whether its curvature is clearly negative."""
    system, it = direction.system, direction.system.it
    kkt, here, scale = system.kkt, it.here, it.units.x
    length = jnp.maximum(_difference_length(problem.eps) * scale, problem.eps**0.75 * abs(here.x))

    # The differences start from far enough inside the bounds that none of them leaves.
    origin, gradient = here.x, here.gradient
    if problem.bounds is not None:
        lower, upper = problem.bounds
        length = jnp.where(kkt.free, jnp.minimum(length, (upper - lower) / 2), length)
        origin = jnp.where(kkt.free, jnp.clip(origin, lower + length, upper - length), origin)
        anew = lambda: problem.lagrangian_gradient(origin, here.y)
        gradient = lax.cond((origin != here.x).any(), anew, lambda: gradient)

    def times(v: Array) -> Array:
        size = norm(v / length)
        moved = problem.lagrangian_gradient(problem.clip(origin + v / size), here.y)
        of_rows = here.jacobian.transpose_times(here.jacobian.times(v) / kkt.moderate)
        diagonal = system.diagonals.sigma + k.DIFFERENCE_ERROR * it.metric
        return jnp.where(kkt.free, (moved - gradient) * size + of_rows + diagonal * v, 0)

    sizes = here.hessian.diagonal()
    push = jnp.where(kkt.free, jnp.sqrt(jnp.where(sizes > 0, sizes, it.metric)) * probe(sizes), 0)
    # At a vertex the active constraints leave no direction, and the residual starts out as nothing.
    enough = lambda first: jnp.maximum(k.PROBED * jnp.minimum(first.size, 1), k.CURVATURE)
    last = conjugate_gradients(
        times,
        lambda v: kkt.solve_moderate(direction.factor, v, jnp.zeros_like(here.y))[0],
        push,
        close=lambda now, first: now.size <= enough(first),
        most=k.PROBES,
    )
    return last.search, ~last.definite & jnp.isfinite(last.size + last.search.sum())
