"""The update of a quadratic block, from one eigendecomposition."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._results import finite, largest
from ._coupling import Coupling
from ._term import Point


class Spectrum(NamedTuple):
    """V with VᵀP V = diag(curvatures) and VᵀAᵀA V = diag(gains)."""

    vectors: Array
    transposed: Array  # Kept apart, so that both products run along rows.
    curvatures: Array
    gains: Array
    convex: Array


def diagonalise(matrix: Array, coupling: Coupling) -> Spectrum:
    n, eps = len(matrix), jnp.finfo(matrix.dtype).eps
    matrix = finite(matrix)
    if coupling.isotropic:
        curvatures, vectors = jnp.linalg.eigh(matrix)
        gains = coupling.gain * jnp.ones_like(curvatures)
        convex = curvatures[0] >= -100 * eps * curvatures[-1]
        return Spectrum(vectors, vectors.T, jnp.maximum(curvatures, 0), gains, convex)

    identity = jnp.eye(n, dtype=matrix.dtype)
    gram = finite(jax.vmap(lambda v: coupling.transpose_times(coupling.times(v)))(identity))
    size = jnp.where(matrix.any(), largest(matrix), 1)
    # Whiten by the sum, which is singular only along directions that neither matrix sees.
    total = matrix / size + gram / coupling.gain
    diagonal = jnp.where(jnp.diag(total) > 0, jnp.diag(total), 1)
    lower = jnp.linalg.cholesky(total + 10 * n * eps * jnp.diag(diagonal))
    whiten = finite(jax.scipy.linalg.solve_triangular(lower, identity, lower=True))
    gains, rotation = jnp.linalg.eigh(whiten @ gram @ whiten.T)
    vectors = whiten.T @ rotation
    curvatures = jnp.maximum(jnp.sum(vectors * (matrix @ vectors), axis=0), 0)
    # Those directions are damped by a proximal term, which leaves the solution where it is.
    gains = jnp.maximum(gains, coupling.gain * (1 - curvatures / size))
    shifted = matrix + 100 * n * eps * size * identity
    convex = jnp.isfinite(jnp.linalg.cholesky(shifted)).all()
    return Spectrum(vectors, vectors.T, curvatures, jnp.maximum(gains, 0), convex)


class Diagonalised(NamedTuple):
    """One Newton step, which is exact. In the basis V its matrix is diagonal for every ρ."""

    matrix: Array
    linear: Array
    spectrum: Spectrum
    coupling: Coupling

    def minimise(self, point: Point, target: Array, rho: Array) -> Point:
        vectors, transposed, curvatures, gains, _ = self.spectrum
        pull = lambda x: rho * self.coupling.transpose_times(target - self.coupling.times(x))
        coordinates = (pull(point.x) - point.slope) @ vectors / (curvatures + rho * gains)
        x = point.x + coordinates @ transposed
        # At the minimiser the slope balances the pull, which saves a product with P.
        return Point(x, pull(x))

    def verify(self, point: Point) -> tuple[Point, Array]:
        return Point(point.x, point.x @ self.matrix + self.linear), largest(self.linear)

    def nearest(self, x: Array) -> Array:
        return x

    def far_slope(self, x: Array, direction: Array, distance: Array, force: Array) -> Array:
        rounding = 10 * jnp.finfo(x.dtype).eps * largest(self.matrix) * direction @ direction
        flat = direction @ self.matrix @ direction <= rounding
        return jnp.where(flat, (x @ self.matrix + self.linear) @ direction, jnp.inf)
