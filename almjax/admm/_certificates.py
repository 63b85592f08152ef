"""The tests for a problem that has no solution, in equilibrated units."""

import jax.numpy as jnp
from jax import Array

from .._core.norms import probe
from ._equilibration import Scaling
from ._splitting import Iterate, Splitting


def is_infeasible(problem: Splitting, scaling: Scaling, z: Iterate, rhos: Array) -> Array:
    """Whether ρ r, with r = A x + B y − c, is normal to a plane that separates the two domains.

    Each block is pushed far along the direction that would reduce r, and projected back onto its
    domain. If together they take little off the gap, no point within that distance closes it.
    """
    devices, root = problem.devices, jnp.sqrt(scaling.weights.rows)
    residual = problem.residual(z.x.x, z.y.x)
    normal = rhos * residual / devices.largest(rhos * residual / root)
    gap, far = devices.sum(normal @ residual), problem.eps**-0.4
    closed = jnp.zeros_like(gap)
    for side, x, columns in zip(problem.sides, z.values[:2], scaling.columns, strict=True):
        push = -side.coupling.transpose_times(normal) / columns
        length = devices.largest(x * jnp.sqrt(columns), residual * root)
        moved = side.term.nearest(x + far * length * push) - x
        closed += abs(devices.sum(normal @ side.coupling.times(moved)))
    return closed < gap / 4


def is_unbounded(problem: Splitting, scaling: Scaling, before: Iterate, after: Iterate) -> Array:
    """Whether the last round moved along a ray that keeps A x + B y and on which F + G falls."""
    (f, g), weights, largest = problem.sides, scaling.weights, problem.devices.largest
    root_x, root_y, root_rows = map(jnp.sqrt, weights)
    extent = lambda x, y: largest(x * root_x, y * root_y)
    x, y = after.x.x, after.y.x
    dx, dy = x - before.x.x, y - before.y.x
    length, eps = extent(dx, dy), problem.eps
    slight = eps**0.7
    dx = jnp.where(abs(dx) * root_x > slight * length, dx / length, 0)
    dy = jnp.where(abs(dy) * root_y > slight * length, dy / length, 0)
    drift = abs(f.coupling.times(dx) + g.coupling.times(dy))
    # Row by row as well. Random signs undo the cancellation within a row and show its terms.
    terms = abs(f.coupling.times(probe(dx) * dx)) + abs(g.coupling.times(probe(dy) * dy))
    keeps = (largest(drift * root_rows) <= slight) & (largest((drift - terms / 100).clip(0)) == 0)

    distance = jnp.maximum(1, extent(x, y)) * eps**-1.25
    far_x, far_y = x + distance * dx, y + distance * dy
    outside = extent(f.term.nearest(far_x) - far_x, g.term.nearest(far_y) - far_y)
    dual_size = largest(after.x.slope / root_x, after.y.slope / root_y)
    # The step is long enough for the slope to show beside the rounding of so distant a point.
    step = 1e-2 * distance / dual_size
    far = problem.devices.total(
        f.term.far_slope(x, distance * dx, step / weights.x),
        g.term.far_slope(y, distance * dy, step / weights.y),
    )
    near = problem.devices.total(after.x.slope * dx, after.y.slope * dy)
    falls = (far / distance < near / 2) & (near < -(eps**0.5) * dual_size)
    return keeps & (outside <= slight * distance) & falls
