"""The update of a block that is given as a plain smooth function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import backtrack, repeat
from .._core.norms import finite, largest, probe
from .._linear.conjugate_gradients import conjugate_gradients
from ._coupling import Coupling, Map, estimate_squares
from ._factors import Cholesky, Jacobi, cholesky
from ._term import Augmentation, Point

_FORCING = 1e-2  # The share of its first gradient at which an inner solve stops.
_MOST_NEWTON_STEPS = 20
_FEW_PRODUCTS = 50  # To show strict convexity.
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
    def takes_any_rhos(self) -> bool:
        return self.coupling.is_diagonal or self.size <= _MOST_FORMED

    def _hessian(self, x: Array) -> Map:
        return jax.linearize(jax.grad(self.function), x)[1]

    def _augmented_hessian(self, x: Array, augmentation: Augmentation) -> Map:
        hessian, (times, transpose_times, *_) = self._hessian(x), self.coupling
        return lambda v: hessian(v) + transpose_times(augmentation.rhos * times(v))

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

    def is_strictly_convex(self, x: Array) -> Array:
        """A system with no special right-hand side is solved only if the Hessian is regular."""
        diagonal, eps = self.curvature(x), jnp.finfo(x.dtype).eps
        root, hessian = jnp.sqrt(diagonal), self._hessian(x)
        solved = lambda it, _: largest(it.residual) < eps**0.5
        times = lambda v: hessian(v / root) / root
        last = conjugate_gradients(times, lambda v: v, probe(x), close=solved, most=_FEW_PRODUCTS)
        return solved(last, None) & (largest(last.solution) < eps**-0.5)

    def diagonalise(self, augmentation: Augmentation) -> None:
        return None

    def factor(self, x: Array, augmentation: Augmentation) -> Cholesky | Jacobi:
        if self.coupling.is_diagonal or self.size > _MOST_FORMED:
            return Jacobi(augmentation.curvature + augmentation.diagonal)
        return cholesky(
            jax.vmap(self._augmented_hessian(x, augmentation))(jnp.eye(x.size, dtype=x.dtype))
        )

    def minimise(
        self, point: Point, wanted: Array, augmentation: Augmentation, factor: Cholesky | Jacobi
    ) -> tuple[Point, Array]:
        times, transpose_times, *_ = self.coupling
        eps, root = jnp.finfo(wanted.dtype).eps, jnp.sqrt(factor.diagonal)
        dual_term = lambda move: transpose_times(augmentation.rhos * (wanted - times(move)))
        error = lambda slope: largest(slope / root)
        first = _Newton(point, jnp.zeros_like(point.x), point.slope - dual_term(0 * point.x), False)
        rounding = eps * error(abs(point.slope) + augmentation.curvature * abs(point.x))
        goal = jnp.maximum(_FORCING * error(first.gradient), rounding)

        def newton_step(state: _Newton) -> _Newton:
            product = self._augmented_hessian(state.point.x, augmentation)
            close = lambda residual: error(residual) <= goal / 2
            step = _descent(product, factor.solve, -state.gradient, close)
            stretch = times(step) @ (augmentation.rhos * times(step))
            length = self._search(state.point, step, state.gradient @ step, stretch)
            step = jnp.where(length > 0, length * step, 0)
            x, move = point.x + (state.move + step), state.move + step
            slope = jax.grad(self.function)(x)
            stuck = ~(largest(step * root) > 4 * eps * largest(x * root))
            gradient = slope - dual_term(move)
            return _Newton(Point(x, slope), move, gradient, stuck | (error(gradient) <= goal))

        first = first._replace(done=~(error(first.gradient) > goal))
        last = repeat(newton_step, first, until=lambda state: state.done, most=_MOST_NEWTON_STEPS)
        return last.point, last.move

    def _search(self, point: Point, step: Array, descent: Array, stretch: Array) -> Array:
        """A step length, given the whole slope along `step` and the penalty's curvature."""
        value, own, eps = self.function(point.x), point.slope @ step, jnp.finfo(step.dtype).eps

        def change(length: Array) -> Array:
            trial, slope = jax.jvp(self.function, (point.x + length * step,), (step,))
            # Near the solution the values cancel, and the slopes say more about the change.
            cancels = abs(trial - value) <= eps**0.5 * abs(value)
            rise = jnp.where(cancels, length * (own + slope) / 2, trial - value)
            total = rise + length * (descent - own) + length**2 * stretch / 2
            return jnp.where(jnp.isfinite(slope), total, jnp.nan)

        noise = 10 * eps * abs(point.slope) @ abs(step)
        return backtrack(change, descent, jnp.ones_like(descent), noise)

    def divide(
        self, x: Array, rhs: Array, augmentation: Augmentation, factor: Cholesky | Jacobi
    ) -> Array:
        error = lambda r: largest(r * lax.rsqrt(factor.diagonal))
        close = lambda r: error(r) <= jnp.finfo(x.dtype).eps ** 0.5 * error(rhs)
        return _descent(self._augmented_hessian(x, augmentation), factor.solve, rhs, close)

    def refresh(self, point: Point) -> tuple[Point, Array]:
        slope, bend = jax.jvp(jax.grad(self.function), (point.x,), (point.x,))
        # Outside its domain a function can be NaN and its gradient finite, as with log.
        slope = jnp.where(jnp.isfinite(self.function(point.x)), slope, jnp.nan)
        return Point(point.x, slope), jnp.maximum(abs(finite(bend)), abs(finite(slope)))

    def imbalance(self, x: Array, dual_term: Array, steps: Array) -> tuple[Array, Array]:
        return x, jax.grad(self.function)(x) - dual_term

    def nearest(self, x: Array) -> Array:
        return x

    def far_slope(self, x: Array, ray: Array, steps: Array) -> Array:
        return jax.jvp(self.function, (x + ray,), (ray,))[1]


def _descent(product: Map, precondition: Map, rhs: Array, close: Map) -> Array:
    """Solve until `close(residual)`. If the first direction has no curvature, return that."""
    ends = lambda it, _: close(it.residual)
    last = conjugate_gradients(product, precondition, rhs, close=ends, most=2 * rhs.size + 10)
    return jnp.where(last.definite | last.solution.any(), last.solution, last.search)
