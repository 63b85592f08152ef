"""The Newton system (14), reduced to what a linear solver can factor.

    [ H + diag(diagonal)   −Jᵀ    ] [ dx ]   [ a ]
    [ J                   diag(δ) ] [ dy ] = [ b ]

Eliminating dy divides by δ, which ruins the factorisation when δ is tiny. So the matrix is
factored with δ raised to a moderate floor, and conjugate gradients remove the difference.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import few_passes, repeat
from .._core.norms import norm, probe, sum_each
from .._core.rounded_data import DATA_ERROR, EXPLAINED
from .interface import Backend, Hessian, Jacobian, rigid

MOST_KRYLOV_STEPS = 100
_DEPENDENT = 1e-9  # Even with an exact J, a computed combination of rows cancels only this well.
_BYSTANDER = 1e-3  # A row with this share in a combination takes no part in it.


class InexactRows(NamedTuple):
    """How well the rows are known, if they read data that were rounded to float32."""

    noise: Array
    """The error in each row."""
    scale: Array
    """The size of each variable."""
    coarse_transpose_times: Callable[[Array], Array]
    """y ↦ Jᵀy, with the data rounded further."""


class KKT(NamedTuple):
    backend: Backend
    hessian: Hessian
    jacobian: Jacobian
    delta: Array
    """Infinite for a row that is left out."""
    moderate: Array
    """δ, raised to the floor."""
    free: Any
    """The variables that may move."""
    inexact: InexactRows | None = None

    @property
    def resolved(self) -> Array:
        """The δ that `solve` uses. A smaller one is lost in the rounding of `moderate`."""
        return jnp.maximum(self.delta, 100 * float(jnp.finfo(self.delta.dtype).eps) * self.moderate)

    def factor(self, diagonal: Array) -> Any:
        diagonal = jnp.where(self.free, diagonal, rigid(diagonal.dtype))
        return self.backend.factor(self.hessian, self.jacobian, diagonal, 1 / self.moderate)

    def solve_moderate(self, factor: Any, a: Array, b: Array) -> tuple[Array, Array]:
        """Solve with δ raised to the floor. NaN means that the inertia is wrong."""
        condensed = jnp.where(self.free, a + self.jacobian.transpose_times(b / self.moderate), 0)
        dx = self.backend.solve(self.hessian, self.jacobian, factor, condensed)
        dx = jnp.where(self.free | jnp.isnan(dx), dx, 0)
        return dx, (b - self.jacobian.times(dx)) / self.moderate

    def is_regular(self, factor: Any, diagonal: Array | float, sizes: Array, error: Array) -> Array:
        """Whether the matrix with this `diagonal` is nonsingular, given the `sizes` of H's.

        One step of inverse iteration finds the softest direction. If the matrix is singular, the
        factor's curvature along it is only rounding or a shift, which products do not confirm.
        Or that curvature is within the diagonal `error` of H.
        """
        push = jnp.sqrt(sizes) * probe(sizes)
        dx, dy = self.solve_moderate(factor, push, jnp.zeros_like(self.delta))
        bend = self.hessian.times(dx) + diagonal * dx
        work, curvature, doubt = sum_each(dx * push, dx * bend, dx * error * dx)
        return (abs(curvature - dy @ self.jacobian.times(dx) - work) < 0.1 * work) & (work > doubt)

    def solve(
        self,
        factor: Any,
        a: Array,
        b: Array,
        accuracy: float,
        noise: Array | float = 0.0,
        most: Array | int = MOST_KRYLOV_STEPS,
    ) -> tuple[Array, Array]:
        """Solve for δ itself, to a relative `accuracy` or to the `noise` in the rows.

        With ρ = moderate − δ, and T the map from b to dy in `solve_moderate`, the wanted dy
        solves (I − Tρ) u = dy. That is MALM's multiplier iteration, whose matrix is positive
        definite in the ρ inner product. Its eigenvalues are near 1, except for dependent rows,
        where they are δ/moderate: the plain iteration crawls, and this one takes a few steps.

        With `inexact` rows, a combination of them that is only rounding is left out of the step.
        """
        if not b.size:
            return self.solve_moderate(factor, a, b)
        eps = float(jnp.finfo(b.dtype).eps)
        excess = jnp.where(self.moderate > self.resolved, self.moderate - self.resolved, 0)
        given, rounded = sum_each(b * (b / self.moderate), noise * (noise / self.moderate))

        def step(s: _Krylov) -> _Krylov:
            """The first pass is the moderate solve, so that the program holds only one."""
            rhs = jnp.where(s.first, a, 0), jnp.where(s.first, b, excess * s.search)
            px, py = self.solve_moderate(factor, *rhs)
            curvature, square = sum_each(excess * s.search * (s.search - py), excess * s.search**2)
            usable = s.first | (curvature > eps * square)
            length = jnp.where(s.first, 1, s.size / curvature)
            residual = s.residual - length * (s.search - py)
            size = jnp.sum(excess * residual**2)
            if self.inexact is not None:
                # T keeps such a combination and little else. So the second pass finds the very part
                # of the first that it caused, and takes that part back.
                test = lambda: self._is_only_rounding(py, excess)
                spurious = lax.cond(s.first, lambda: jnp.bool_(False), test)
                undone = jnp.where((s.search == s.dy).all(), -1, 0)
                length, size = jnp.where(spurious, undone, length), jnp.where(spurious, 0, size)
                usable |= spurious
            return _Krylov(
                dx=jnp.where(usable, s.dx + length * px, s.dx),
                dy=jnp.where(usable, s.dy + length * py, s.dy),
                residual=residual,
                search=residual + size / s.size * s.search,
                size=jnp.where(usable & (size > rounded), size, 0),
                enough=jnp.where(s.first, accuracy**2 * (given + accuracy * size), s.enough),
                first=jnp.bool_(False),
            )

        none, one = jnp.zeros_like(b), jnp.ones((), b.dtype)
        first = _Krylov(jnp.zeros_like(a), none, none, none, one, 0 * one, jnp.bool_(True))
        solved = lambda s: ~(s.size > s.enough)
        return few_passes(lambda: repeat(step, first, until=solved, most=most)[:2])

    def _is_only_rounding(self, dy: Array, excess: Array) -> Array:
        """Whether the rows that dy combines are dependent, and agree, to the data's rounding.

        They agree if the residual that they leave, `excess` · dy, is within their noise. They may
        be dependent if |Jᵀdy| ≤ ε |J|ᵀ|dy| (Oettli and Prager, 1964). A fine mesh meets that too,
        so rounding the data further must also change Jᵀdy by more than its size.
        """
        assert self.inexact is not None
        noise, scale, coarse_transpose_times = self.inexact
        root, size = jnp.sqrt(excess), lambda v: norm(jnp.where(self.free, v * scale, 0))
        left = abs(root * dy)
        agree = ((root * left <= noise) | (left <= _BYSTANDER * norm(left))).all()
        combined, terms = (
            self.jacobian.transpose_times(dy),
            size(self.jacobian.column_sums(abs(dy))),
        )

        def is_dependent() -> Array:
            uncertainty = EXPLAINED * size(coarse_transpose_times(dy) - combined)
            return size(combined) <= uncertainty + _DEPENDENT * terms

        suspect = agree & (size(combined) <= DATA_ERROR * terms)
        return lax.cond(suspect, is_dependent, lambda: suspect)


class _Krylov(NamedTuple):
    dx: Array
    dy: Array
    residual: Array
    search: Array
    size: Array
    enough: Array
    first: Array
