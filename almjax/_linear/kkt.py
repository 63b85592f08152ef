"""The Newton system (14), reduced to what a linear solver can factor.

    [ H + diag(diagonal)   −Jᵀ    ] [ dx ]   [ a ]
    [ J                   diag(δ) ] [ dy ] = [ b ]

Eliminating dy divides by δ, which ruins the factorisation when δ is tiny. So the matrix is
factored with δ raised to a moderate floor, and conjugate gradients remove the difference.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import repeat
from .interface import Backend, Hessian, Jacobian

_MOST_SHIFTS = 30
_MOST_KRYLOV_STEPS = 30


class KKT(NamedTuple):
    backend: Backend
    hessian: Hessian
    jacobian: Jacobian
    delta: Array
    floor: Array

    @property
    def moderate(self) -> Array:
        return jnp.maximum(self.delta, self.floor)

    def factor_definite(
        self,
        diagonal: Array,
        metric: Array,
        a: Array,
        b: Array,
        least: Any,
        guess: Any,
        growth: Any,
    ) -> "Factored":
        """Add shift · metric to the diagonal until the inertia is right, and `solve_moderate`.

        The shifts tried are `least`, then `guess`, then ever larger multiples of it.
        """
        factor = lambda d: self.backend.factor(self.hessian, self.jacobian, d, 1 / self.moderate)

        def attempt(last: Factored) -> Factored:
            larger = last.shift * growth * jnp.where(last.tries > 6, 10, 1)
            shift = jnp.where(last.tries == 0, least, jnp.maximum(larger, guess)).astype(a.dtype)
            factored = factor(diagonal + shift * metric)
            return Factored(factored, *self.solve_moderate(factored, a, b), shift, last.tries + 1)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(factor, a))
        first = Factored(blank, jnp.full_like(a, jnp.nan), b, jnp.zeros((), a.dtype), jnp.int32(0))
        most = jnp.where(jnp.isfinite(guess + a.sum() + b.sum()), _MOST_SHIFTS, 0)
        return repeat(attempt, first, until=lambda last: jnp.isfinite(last.dx.sum()), most=most)

    def solve_moderate(self, factor: Any, a: Array, b: Array) -> tuple[Array, Array]:
        """Solve with δ raised to the floor. NaN means that the inertia is wrong."""
        condensed = a + self.jacobian.transpose_times(b / self.moderate)
        dx = self.backend.solve(self.hessian, self.jacobian, factor, condensed)
        return dx, (b - self.jacobian.times(dx)) / self.moderate

    def refine(
        self, factor: Any, b: Array, dx: Array, dy: Array, accuracy: Any
    ) -> tuple[Array, Array]:
        """Turn the result of `solve_moderate` into the solution for δ itself.

        With ρ = moderate − δ, and T the map from b to dy in `solve_moderate`, the wanted dy
        solves (I − Tρ) u = dy. That is MALM's multiplier iteration, whose matrix is positive
        definite in the ρ inner product. Its eigenvalues are near 1, except for dependent rows,
        where they are δ/moderate: the plain iteration crawls, and this one takes a few steps.
        """
        if not b.size:
            return dx, dy
        eps = jnp.finfo(b.dtype).eps
        excess = self.moderate - jnp.maximum(self.delta, 100 * eps * self.floor)
        inner = lambda u, v: jnp.sum(excess * u * v)
        enough = accuracy**2 * (jnp.sum(b * b / self.moderate) + accuracy * inner(dy, dy))

        def step(s: _Krylov) -> _Krylov:
            px, py = self.solve_moderate(factor, jnp.zeros_like(dx), excess * s.search)
            curvature = inner(s.search, s.search - py)
            usable = curvature > eps * inner(s.search, s.search)
            length = jnp.where(usable, s.size / curvature, 0)
            px, py = jnp.where(usable, px, 0), jnp.where(usable, py, 0)
            residual = s.residual - length * (s.search - py)
            size = jnp.where(usable, inner(residual, residual), 0)
            search = residual + size / s.size * s.search
            return _Krylov(s.dx + length * px, s.dy + length * py, residual, search, size)

        first = _Krylov(dx, dy, dy, dy, inner(dy, dy))
        last = repeat(step, first, until=lambda s: ~(s.size > enough), most=_MOST_KRYLOV_STEPS)
        return last.dx, last.dy


class Factored(NamedTuple):
    factor: Any
    dx: Array
    dy: Array
    shift: Array
    tries: Array


class _Krylov(NamedTuple):
    dx: Array
    dy: Array
    residual: Array
    search: Array
    size: Array
