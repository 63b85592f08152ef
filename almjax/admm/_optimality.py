"""The tests that end a solve: for a solution, and for a problem that has none."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._results import largest
from ._coupling import Coupling
from ._splitting import Iterate, Splitting
from ._term import Term


class Residual(NamedTuple):
    norm: Array
    scale: Array  # The size of the terms that the residual is the difference of.
    floor: Array  # Terms below this are judged absolutely: 1, or less if they never were so large.
    excess: Array  # At most 1 when every entry is within the tolerance.


def _judge(
    problem: Splitting, residual: Array, terms: Array, floor: Array, noise: Array, tol: Array
) -> Residual:
    # Entry by entry, so that one large row cannot hide the error in a small one.
    local = jnp.stack([largest(residual), largest(terms), noise])
    norm, scale, noise = problem.max_over_devices(local)
    floor = jnp.clip(scale, floor, 1)
    rounding = 10 * jnp.finfo(tol.dtype).eps * scale + noise
    allowed = tol * jnp.maximum(terms, floor) + rounding
    excess = problem.max_over_devices(largest(jnp.where(residual == 0, 0, residual / allowed)))
    return Residual(norm, scale, floor, excess)


def primal_residual(problem: Splitting, z: Iterate, floor: Array, tol: Array) -> Residual:
    """A x + B y − c."""
    ax, by = problem.a.times(z.x.x), problem.b.times(z.y.x)
    terms = jnp.maximum(jnp.maximum(abs(ax), abs(by)), abs(problem.c))
    return _judge(problem, ax + by - problem.c, terms, floor, jnp.zeros_like(tol), tol)


def dual_residual(
    problem: Splitting, z: Iterate, rho: Array, cancelled: Array, floor: Array, tol: Array
) -> Residual:
    """∂F(x) − Aᵀλ and ∂G(y) − Bᵀλ. `cancelled` is the size of what cancels within the slopes."""
    eps = jnp.finfo(tol.dtype).eps
    slopes = jnp.concatenate([z.x.slope, z.y.slope])
    pulls = -rho * jnp.concatenate([problem.a.transpose_times(z.u), problem.b.transpose_times(z.u)])
    # A step cannot see a slope below this, and a very large ρ would pass any point as optimal.
    reach = jnp.maximum(problem.a.gain * largest(z.x.x), problem.b.gain * largest(z.y.x))
    blur = eps * rho * reach
    residual = abs(slopes - pulls) + blur
    terms = jnp.maximum(abs(slopes), abs(pulls))
    noise = 10 * eps * cancelled + jnp.minimum(10 * blur, tol)
    return _judge(problem, residual, terms, floor, noise, tol)


def is_infeasible(problem: Splitting, z: Iterate, residual: Array) -> Array:
    """Whether r = A x + B y − c is normal to a plane that separates the two domains.

    Each block is pushed far along the direction that would reduce r, and projected back onto its
    domain. If together they take little off rᵀr, no point within that distance closes the gap.
    """
    size = problem.max_over_devices(largest(residual))
    normal, far = residual / size, jnp.finfo(size.dtype).eps ** -0.4

    def closing(term: Term, coupling: Coupling, x: Array) -> Array:
        push = -coupling.transpose_times(normal) / jnp.sqrt(coupling.gain)
        length = jnp.maximum(problem.max_over_devices(largest(x)), size / jnp.sqrt(coupling.gain))
        moved = term.nearest(x + far * length * push) - x
        return abs(problem.sum_over_devices(normal @ coupling.times(moved)))

    closed = closing(problem.f, problem.a, z.x.x) + closing(problem.g, problem.b, z.y.x)
    return closed < problem.sum_over_devices(normal @ residual) / 4


def is_unbounded(problem: Splitting, before: Iterate, after: Iterate) -> Array:
    """Whether the last round moved along a ray that keeps A x + B y and on which F + G falls."""
    dx, dy = after.x.x - before.x.x, after.y.x - before.y.x
    overall = lambda *vectors: problem.max_over_devices(largest(jnp.concatenate(vectors)))
    length, eps = overall(dx, dy), jnp.finfo(dx.dtype).eps
    dx, dy = (jnp.where(abs(d) > eps**0.7 * length, d / length, 0) for d in (dx, dy))
    drift = abs(problem.a.times(dx) + problem.b.times(dy))
    reach = overall(jnp.sqrt(problem.a.gain) * dx, jnp.sqrt(problem.b.gain) * dy)
    # Row by row as well. Uneven weights undo the cancellation within a row and show its terms.
    uneven = lambda d: d * jnp.cos(jnp.arange(d.size, dtype=d.dtype))
    terms = abs(problem.a.times(uneven(dx))) + abs(problem.b.times(uneven(dy)))
    keeps = (overall(drift) <= eps**0.7 * reach) & (
        overall(jnp.maximum(drift - terms / 100, 0)) == 0
    )

    distance = jnp.maximum(1, overall(after.x.x, after.y.x)) * eps**-1.25
    fx, fy = after.x.x + distance * dx, after.y.x + distance * dy
    stays = overall(problem.f.nearest(fx) - fx, problem.g.nearest(fy) - fy) <= eps**0.7 * distance
    force = overall(after.x.slope, after.y.slope)
    far = problem.sum_over_devices(problem.f.far_slope(after.x.x, dx, distance, force))
    far += problem.g.far_slope(after.y.x, dy, distance, force)
    near = problem.sum_over_devices(after.x.slope @ dx) + after.y.slope @ dy
    return keeps & stays & (far < near / 2) & (near < -(eps**0.5) * force)
