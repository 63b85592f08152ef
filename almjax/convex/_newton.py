"""The linear system behind every step and derivative. For a scaling T and M = T J, it is

    H dx − Mᵀy = −r   on the null space of A,       M dx + y = −b.

Near a solution H + MᵀM is too ill-conditioned to form, so QR factors its square root.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import largest
from .._linear.shifts import least_shifted
from .._transforms.branching import when
from ._cones.interface import Map
from ._equalities import Equalities
from ._optimality import Point
from ._problem import Expansion, Problem

_SKEW = 1e-3  # How far from orthogonal Q may be. The next step makes up for the error.
_PROXIMAL = 10  # Rounding then moves x by at most a tenth of its size.


class System(NamedTuple):
    """[M; U] = [Q; P] R along the basis of the equalities, where UᵀU is H and a small diagonal."""

    orthogonal: Array  # Qᵀ
    upper: Array  # R
    root: Array  # U
    equalities: Equalities

    def forward(self, r: Array) -> Array:
        """The forward substitution R⁻ᵀr, whose length is that of r in the system's inverse."""
        return _divide(self.upper, self.equalities.reduce(r), transpose=True)

    def solve(self, forward: Array, b: Array) -> tuple[Array, Array]:
        """−R dx and y. Going through Q, not through dx, keeps y accurate however large M is."""
        halfway = self.orthogonal @ b + forward
        return halfway, halfway @ self.orthogonal - b

    def step(self, halfway: Array) -> Array:
        """dx, from −R dx."""
        return -self.equalities.expand(_divide(self.upper, halfway))

    def curvature(self, halfway: Array) -> Array:
        """|U dx|², from −R dx."""
        return jnp.sum((self.root @ _divide(self.upper, halfway)) ** 2)


def factor(scale: Map, reduced: Array, root: Array, equalities: Equalities) -> System:
    """`reduced` is J along the basis, and `root` is U, from `curvature_root`."""

    def leading(width: int) -> tuple[Array, Array]:
        orthogonal, upper = _orthogonalise(scale(reduced[:, :width]), root[:width, :width])
        if width == len(root):
            return orthogonal, upper
        rest = 0, len(root) - width
        unused = jnp.diag(jnp.arange(len(root)) >= width).astype(upper.dtype)
        return jnp.pad(orthogonal, (rest, (0, 0))), jnp.pad(upper, rest) + unused

    branches = [functools.partial(leading, width) for width in equalities.widths]
    orthogonal, upper = lax.switch(equalities.narrowest, branches)
    return System(orthogonal, upper, root, equalities)


def _orthogonalise(scaled: Array, root: Array) -> tuple[Array, Array]:
    """Qᵀ and R. Cholesky's R is cheaper than Householder's, and as good if little cancels."""
    identity, eps = jnp.eye(len(root), dtype=root.dtype), jnp.finfo(root.dtype).eps
    stack = jnp.concatenate([scaled, root])
    normal = stack.T @ stack
    upper = lax.linalg.cholesky(normal, symmetrize_input=False).T
    inverse = _divide(upper, identity)
    condition = jnp.diag(normal) @ jnp.sum(inverse**2, axis=1)

    def householder() -> tuple[Array, Array]:
        orthogonal, upper = jnp.linalg.qr(stack)
        return orthogonal[: len(scaled)].T, upper

    orthogonal = jnp.einsum("jk,ij->ki", inverse, stack[: len(scaled)])
    return when(~(eps * condition < _SKEW), householder, (orthogonal, upper))


def _divide(upper: Array, v: Array, transpose: bool = False) -> Array:
    return lax.linalg.triangular_solve(upper, v, left_side=True, transpose_a=transpose)


def proximal_diagonal(
    equalities: Equalities, at: Expansion, point: Point, mu: Array
) -> tuple[Array, Array]:
    """Curvature enough that rounding in ∇L cannot move x far, and that which its terms imply."""
    eps, length = jnp.finfo(mu.dtype).eps, jnp.maximum(1, abs(point.x))
    terms = abs(at.gradient) + abs(point.z) @ abs(at.jacobian) + eps * mu / length
    if equalities.offset.size:  # The basis spreads the rounding of the largest over them all.
        terms = largest(terms)
    return _PROXIMAL * eps * terms / length, largest(terms / length)


def curvature_root(hessian: Array | None, diagonal: Array, size: Array, problem: Problem) -> Array:
    """U along the basis. NaN if H is indefinite by more than rounding in terms of this `size`."""
    equalities = problem.equalities
    if equalities.offset.size:
        # A column of zeros in the basis gets a 1 of its own, and so never moves.
        diagonal = jnp.where(equalities.basis.any(axis=0), diagonal @ equalities.basis**2, 1)
    if hessian is None:
        return jnp.diag(jnp.sqrt(diagonal))
    eps = problem.curvature_eps
    matrix = equalities.reduce(equalities.reduce(hessian).T)
    diagonal += 10 * eps * abs(jnp.diag(matrix))
    least = 10 * eps * (largest(hessian) + size) + jnp.finfo(hessian.dtype).tiny

    def shifted(shift: Array) -> tuple[Array, Array]:
        lower = lax.linalg.cholesky(matrix + jnp.diag(diagonal + shift))
        return lower.T, jnp.isfinite(lower[-1, -1])

    most = 2 + jnp.floor(-jnp.log10(eps)) // 2  # Shifts beyond √eps are not rounding.
    return least_shifted(shifted, matrix, shifts=(jnp.zeros_like(least), least, 10), most=most)
