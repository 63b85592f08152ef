"""Ways to solve with P + Aᵀ diag(ρ) A, the matrix of a smooth term's update."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from .._core.norms import finite, largest
from .._linear.shifts import least_shifted
from .._transforms.branching import when

_INDEFINITE = 100  # Roundings below 0, from which on an eigenvalue is the user's mistake.
_SHIFT_GROWTH = 8.0
_MOST_SHIFTS = 20  # Enough to take the shift from rounding to the size of the diagonal.


class Jacobi(NamedTuple):
    """Only the diagonal, as a preconditioner."""

    diagonal: Array

    def solve(self, rhs: Array) -> Array:
        return rhs / self.diagonal


class Cholesky(NamedTuple):
    diagonal: Array
    lower: Array
    """The factor of the matrix scaled to a unit diagonal."""

    def solve(self, rhs: Array) -> Array:
        unit = lax.rsqrt(self.diagonal)
        return unit * cho_solve((self.lower, True), unit * rhs)


def cholesky(matrix: Array) -> Cholesky:
    """Factor with the least shift that works.

    The shift acts as a proximal term, which leaves the solution where it is.
    """
    matrix = finite(matrix)
    diagonal = jnp.where(jnp.diag(matrix) > 0, jnp.diag(matrix), 1)
    scaled = matrix * jnp.outer(lax.rsqrt(diagonal), lax.rsqrt(diagonal))
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def factor(shift: Array) -> tuple[Array, Array]:
        lower = jnp.linalg.cholesky(scaled + shift * identity)
        return lower, jnp.isfinite(jnp.diag(lower)).all()

    shifts = jnp.asarray(2 * jnp.finfo(matrix.dtype).eps), 0, _SHIFT_GROWTH
    return Cholesky(diagonal, least_shifted(factor, matrix, shifts=shifts, most=_MOST_SHIFTS))


class Spectrum(NamedTuple):
    """V with VᵀP V = diag(curvatures) and Vᵀ G V = diag(gains), for G = Aᵀ diag(ρ) A."""

    vectors: Array
    transposed: Array  # Kept apart, so that both products run along rows.
    curvatures: Array
    gains: Array
    is_convex: Array

    def scaled(self, multiple: Array) -> "Spectrum":
        return self._replace(gains=multiple * self.gains)

    def solve(self, rhs: Array) -> Array:
        return (rhs @ self.vectors / (self.curvatures + self.gains)) @ self.transposed


def spectrum(matrix: Array, gram: Array, error: Array | float) -> Spectrum:
    """For P and G. A vector stands for a diagonal G, which must be positive.

    `error` is P's relative one, if it was rounded to float32.
    """
    matrix, n, eps = finite(matrix), len(matrix), jnp.finfo(matrix.dtype).eps
    if gram.ndim == 1:
        unit = lax.rsqrt(gram)
        curvatures, rotation = jnp.linalg.eigh(finite(matrix * jnp.outer(unit, unit)))
        vectors = unit[:, None] * rotation
        is_doubtful = curvatures[0] < -_INDEFINITE * eps * curvatures[-1]
        is_convex = when(is_doubtful, lambda: _is_semidefinite(matrix, error), jnp.bool_(True))
        return Spectrum(vectors, vectors.T, curvatures.clip(0), jnp.ones_like(gram), is_convex)

    # Whiten by the sum, which is singular only along directions that neither matrix sees.
    gram, identity = finite(gram), jnp.eye(n, dtype=matrix.dtype)
    total = matrix + gram
    diagonal = jnp.where(jnp.diag(total) > 0, jnp.diag(total), 1)
    lower = jnp.linalg.cholesky(total + 10 * n * eps * jnp.diag(diagonal))
    whiten = finite(solve_triangular(lower, identity, lower=True))
    gains, rotation = jnp.linalg.eigh(whiten @ gram @ whiten.T)
    vectors = whiten.T @ rotation
    curvatures = jnp.maximum(jnp.sum(vectors * (matrix @ vectors), axis=0), 0)
    # Those directions are damped by a proximal term, which leaves the solution where it is.
    gains = jnp.maximum(gains, 1 - curvatures).clip(0)
    return Spectrum(vectors, vectors.T, curvatures, gains, _is_semidefinite(matrix, error))


def _is_semidefinite(matrix: Array, error: Array | float) -> Array:
    n, size = len(matrix), jnp.where(matrix.any(), largest(matrix), 1)
    shift = n * (_INDEFINITE * jnp.finfo(matrix.dtype).eps + error) * jnp.eye(n, dtype=matrix.dtype)
    return jnp.isfinite(jnp.diag(jnp.linalg.cholesky(matrix / size + shift))).all()
