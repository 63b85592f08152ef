"""The update of a block that is given by a proximal operator or a projection."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ._coupling import Coupling
from ._term import Point


class Proximal(NamedTuple):
    """One proximal step. Unless AᵀA is a multiple of I, the quadratic is first majorised."""

    prox: Callable[[Array, Array], Array]
    coupling: Coupling

    def minimise(self, point: Point, target: Array, rho: Array) -> Point:
        times, transpose_times, gain, isotropic, _ = self.coupling
        if isotropic:
            v = transpose_times(target) / gain
        else:
            v = point.x + transpose_times(target - times(point.x)) / gain
        x = self.prox(v, 1 / (rho * gain))
        return Point(x, rho * gain * (v - x))

    def verify(self, point: Point) -> tuple[Point, Array]:
        return point, jnp.zeros((), point.x.dtype)

    def nearest(self, x: Array) -> Array:
        return self.prox(x, jnp.finfo(x.dtype).tiny ** jnp.asarray(0.5, x.dtype))

    def far_slope(self, x: Array, direction: Array, distance: Array, force: Array) -> Array:
        # The step is long enough for the slope to show beside the rounding of so distant a point.
        v, step = x + distance * direction, 1e-2 * distance / force
        return (v - self.prox(v, step)) @ direction / step
