"""The update of a block that is given as a plain smooth function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import backtrack, repeat
from .._core.norms import finite, largest
from .._linear.conjugate_gradients import conjugate_gradients
from ._coupling import Coupling, Map, estimate_squares
from ._factors import Cholesky, Jacobi, cholesky
from ._term import Point, Spring

_FORCING = 1e-2  # The share of its first gradient at which an inner solve stops.
_MOST_NEWTON_STEPS = 20
_MOST_FORMED = 256  # Variables. Up to here the Hessian costs no more than a round without it.
_SWEEPS = 8  # Each halves the number of digits by which an estimate of the curvature is off.


class _Newton(NamedTuple):
    point: Point
    move: Array
    gradient: Array
    done: Any


class SmoothTerm(NamedTuple):
    """Newton's method with preconditioned conjugate gradients."""

    function: Callable[[Array], Array]
    size: int
    coupling: Coupling
    groups: None = None

    @property
    def takes_any_spring(self) -> bool:
        return self.coupling.is_diagonal or self.size <= _MOST_FORMED

    def _hessian(self, x: Array) -> Map:
        return jax.linearize(jax.grad(self.function), x)[1]

    def _with_spring(self, x: Array, spring: Spring) -> Map:
        hessian, (times, transpose_times, *_) = self._hessian(x), self.coupling
        return lambda v: hessian(v) + transpose_times(spring.stiffness * times(v))

    def curvature(self, x: Array) -> Array:
        """Where the function is nearly straight, it is not trusted to stay so for long.

        The curvature is raised until a Newton step promises no more than the function's size.
        """
        (value, slope), diagonal = jax.value_and_grad(self.function)(x), self._diagonal(x)
        size = abs(value) + abs(slope) @ abs(x) + (diagonal * x) @ x
        return jnp.maximum(diagonal, finite(slope / (2 * size) * slope))

    def _diagonal(self, x: Array) -> Array:
        hessian = self._hessian(x)
        if self.size <= _MOST_FORMED:
            entry = lambda k: hessian(jax.nn.one_hot(k, x.size, dtype=x.dtype))[k]
            return lax.map(entry, jnp.arange(x.size))

        def sweep(_: Array, diagonal: Array) -> Array:
            """Towards the diagonal that scales the Hessian's rows to a length of 1."""
            inverse = jnp.where(diagonal > 0, 1 / diagonal, 0)
            return jnp.sqrt(diagonal) * jnp.sqrt(estimate_squares(hessian, inverse))

        return lax.fori_loop(0, _SWEEPS, sweep, jnp.ones_like(x))

    def diagonalise(self, spring: Spring) -> None:
        return None

    def factor(self, x: Array, spring: Spring) -> Cholesky | Jacobi:
        if self.coupling.is_diagonal or self.size > _MOST_FORMED:
            return Jacobi(spring.curvature + spring.diagonal)
        return cholesky(jax.vmap(self._with_spring(x, spring))(jnp.eye(x.size, dtype=x.dtype)))

    def minimise(
        self, point: Point, wanted: Array, spring: Spring, factor: Cholesky | Jacobi
    ) -> tuple[Point, Array]:
        times, transpose_times, *_ = self.coupling
        eps, root = jnp.finfo(wanted.dtype).eps, jnp.sqrt(factor.diagonal)
        pull = lambda move: transpose_times(spring.stiffness * (wanted - times(move)))
        error = lambda slope: largest(slope / root)
        first = _Newton(point, jnp.zeros_like(point.x), point.slope - pull(0 * point.x), False)
        rounding = eps * error(abs(point.slope) + spring.curvature * abs(point.x))
        goal = jnp.maximum(_FORCING * error(first.gradient), rounding)

        def newton_step(state: _Newton) -> _Newton:
            product = self._with_spring(state.point.x, spring)
            close = lambda residual: error(residual) <= goal / 2
            step = _descent(product, factor.solve, -state.gradient, close)
            stretch = times(step) @ (spring.stiffness * times(step))
            length = self._search(state.point, step, state.gradient @ step, stretch)
            step = jnp.where(length > 0, length * step, 0)
            x, move = point.x + (state.move + step), state.move + step
            slope = jax.grad(self.function)(x)
            stuck = ~(largest(step * root) > 4 * eps * largest(x * root))
            gradient = slope - pull(move)
            return _Newton(Point(x, slope), move, gradient, stuck | (error(gradient) <= goal))

        first = first._replace(done=~(error(first.gradient) > goal))
        last = repeat(newton_step, first, until=lambda state: state.done, most=_MOST_NEWTON_STEPS)
        return last.point, last.move

    def _search(self, point: Point, step: Array, descent: Array, stretch: Array) -> Array:
        """A step length. Along `step`, the slope with the spring's and the spring's curvature."""
        value, own, eps = self.function(point.x), point.slope @ step, jnp.finfo(step.dtype).eps

        def change(length: Array) -> Array:
            trial, slope = jax.jvp(self.function, (point.x + length * step,), (step,))
            # Near the solution the values cancel, and the slopes say more about the change.
            blurred = abs(trial - value) <= eps**0.5 * abs(value)
            rise = jnp.where(blurred, length * (own + slope) / 2, trial - value)
            total = rise + length * (descent - own) + length**2 * stretch / 2
            return jnp.where(jnp.isfinite(slope), total, jnp.nan)

        noise = 10 * eps * abs(point.slope) @ abs(step)
        return backtrack(change, descent, jnp.ones_like(descent), noise)

    def divide(self, x: Array, rhs: Array, spring: Spring, factor: Cholesky | Jacobi) -> Array:
        error = lambda r: largest(r * lax.rsqrt(factor.diagonal))
        close = lambda r: error(r) <= jnp.finfo(x.dtype).eps ** 0.5 * error(rhs)
        return _descent(self._with_spring(x, spring), factor.solve, rhs, close)

    def refresh(self, point: Point) -> tuple[Point, Array]:
        slope, bend = jax.jvp(jax.grad(self.function), (point.x,), (point.x,))
        # Outside its domain a function can be NaN and its gradient finite, as with log.
        slope = jnp.where(jnp.isfinite(self.function(point.x)), slope, jnp.nan)
        return Point(point.x, slope), jnp.maximum(abs(finite(bend)), abs(finite(slope)))

    def imbalance(self, x: Array, pull: Array, steps: Array) -> tuple[Array, Array]:
        return x, jax.grad(self.function)(x) - pull

    def nearest(self, x: Array) -> Array:
        return x

    def far_slope(self, x: Array, ray: Array, steps: Array) -> Array:
        return jax.jvp(self.function, (x + ray,), (ray,))[1]


def _descent(product: Map, precondition: Map, rhs: Array, close: Map) -> Array:
    """Solve until `close(residual)`. If the first direction has no curvature, return that."""
    ends = lambda it, _: close(it.residual)
    last = conjugate_gradients(product, precondition, rhs, close=ends, most=2 * rhs.size + 10)
    # With no step taken, the search direction has been added to itself.
    return jnp.where(last.definite | last.solution.any(), last.solution, last.search / 2)
