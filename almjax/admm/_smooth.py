"""The update of a block that is given as a plain smooth function."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import backtrack, repeat
from .._results import finite, largest
from ._coupling import Coupling
from ._term import Point

_FORCING = 1e-2  # The share of its first gradient at which an inner solve stops.
_MOST_NEWTON_STEPS = 20


class Smooth(NamedTuple):
    """Newton's method with conjugate gradients: no matrix is formed or factored."""

    function: Callable[[Array], Array]
    coupling: Coupling

    def minimise(self, point: Point, target: Array, rho: Array) -> Point:
        times, transpose_times, *_ = self.coupling
        slope_at, eps = jax.grad(self.function), jnp.finfo(rho.dtype).eps
        gradient = lambda p: p.slope + rho * transpose_times(times(p.x) - target)
        rounding = eps * (largest(point.slope) + rho * largest(transpose_times(target)))
        goal = jnp.maximum(_FORCING * largest(gradient(point)), 4 * rounding)

        def newton_step(carry: tuple[Point, Array]) -> tuple[Point, Array]:
            point, _ = carry
            _, curvature = jax.linearize(slope_at, point.x)
            product = lambda v: curvature(v) + rho * transpose_times(times(v))
            step = _conjugate_gradients(product, -gradient(point), goal / 2)
            value, descent = self.function(point.x), gradient(point) @ step
            own, stretch = point.slope @ step, rho * step @ transpose_times(times(step))

            def change(length: Array) -> Array:
                trial, slope = jax.jvp(self.function, (point.x + length * step,), (step,))
                # Near the solution the values cancel, and the slopes say more about the change.
                blurred = abs(trial - value) <= eps**0.5 * abs(value)
                rise = jnp.where(blurred, length * (own + slope) / 2, trial - value)
                total = rise + length * (descent - own) + length**2 * stretch / 2
                return jnp.where(jnp.isfinite(slope), total, jnp.nan)

            noise = 10 * eps * abs(point.slope) @ abs(step)
            length = backtrack(change, descent, jnp.ones_like(rho), noise)
            x = jnp.where(length > 0, point.x + length * step, point.x)
            after = Point(x, slope_at(x))
            stuck = ~(largest(x - point.x) > 4 * eps * largest(x))
            return after, stuck | (largest(gradient(after)) <= goal)

        start = point, ~(largest(gradient(point)) > goal)
        return repeat(newton_step, start, until=lambda c: c[1], most=_MOST_NEWTON_STEPS)[0]

    def verify(self, point: Point) -> tuple[Point, Array]:
        slope, bend = jax.jvp(jax.grad(self.function), (point.x,), (point.x,))
        # Outside its domain a function can be NaN and its gradient finite, as with log.
        slope = jnp.where(jnp.isfinite(self.function(point.x)), slope, jnp.nan)
        return Point(point.x, slope), largest(finite(bend))

    def nearest(self, x: Array) -> Array:
        return x

    def far_slope(self, x: Array, direction: Array, distance: Array, force: Array) -> Array:
        return jax.jvp(self.function, (x + distance * direction,), (direction,))[1]


def _conjugate_gradients(product: Callable[[Array], Array], rhs: Array, goal: Array) -> Array:
    """Solve to a residual of `goal`. At a direction without curvature, return a descent step."""

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, _ = carry
        image = product(direction)
        curvature, square = direction @ image, residual @ residual
        flat = ~(curvature > 0)
        length = jnp.where(flat, ~x.any(), square / curvature)
        residual = residual - length * image
        following = residual + (residual @ residual) / square * direction
        return x + length * direction, residual, following, flat | (largest(residual) <= goal)

    start: tuple[Array, ...] = jnp.zeros_like(rhs), rhs, rhs, largest(rhs) <= goal
    return repeat(advance, start, until=lambda c: c[3], most=2 * rhs.size + 10)[0]
