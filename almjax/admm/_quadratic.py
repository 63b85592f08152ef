"""The update of a quadratic block: one Newton step, which is exact."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import largest
from ._coupling import Coupling
from ._factors import Cholesky, Spectrum, cholesky, spectrum
from ._term import Augmentation, Point


class QuadraticTerm(NamedTuple):
    matrix: Array
    linear: Array
    coupling: Coupling
    error: Array | float
    """The relative error of the matrix, if it was rounded to float32."""
    groups: None = None
    takes_any_rhos: bool = True

    def curvature(self, x: Array) -> Array:
        return jnp.diag(self.matrix)

    def is_strictly_convex(self, x: Array) -> Array:
        margin = x.size * (10 * jnp.finfo(x.dtype).eps + self.error) * jnp.diag(self.curvature(x))
        return (jnp.diag(jnp.linalg.cholesky(self.matrix - margin)) > 0).all()

    def diagonalise(self, augmentation: Augmentation) -> Spectrum:
        if self.coupling.is_diagonal:
            return spectrum(self.matrix, augmentation.diagonal, self.error)
        gram = self.coupling.gram(augmentation.rhos, self.linear.size)
        return spectrum(self.matrix, gram, self.error)

    def factor(self, x: Array, augmentation: Augmentation) -> Cholesky:
        return cholesky(self.matrix + self.coupling.gram(augmentation.rhos, x.size))

    def minimise(
        self, point: Point, wanted: Array, augmentation: Augmentation, factor: Spectrum | Cholesky
    ) -> tuple[Point, Array]:
        dual_term = lambda stretch: self.coupling.transpose_times(augmentation.rhos * stretch)
        move = factor.solve(dual_term(wanted) - point.slope)
        if isinstance(factor, Spectrum):
            # At the minimiser the slope balances the penalty, which saves a product with P.
            slope = dual_term(wanted - self.coupling.times(move))
        else:
            # With ρᵢ far apart the solve is less exact, and the true slope lets the next mend it.
            slope = point.slope + move @ self.matrix
        return Point(point.x + move, slope), move

    def divide(self, x: Array, rhs: Array, augmentation: Augmentation, factor: Cholesky) -> Array:
        return factor.solve(rhs)

    def refresh(self, point: Point) -> tuple[Point, Array]:
        bend = point.x @ self.matrix
        return Point(point.x, bend + self.linear), jnp.maximum(abs(bend), abs(self.linear))

    def imbalance(self, x: Array, dual_term: Array, steps: Array) -> tuple[Array, Array]:
        return x, x @ self.matrix + self.linear - dual_term

    def nearest(self, x: Array) -> Array:
        return x

    def far_slope(self, x: Array, ray: Array, steps: Array) -> Array:
        size = largest(ray)
        direction = ray / jnp.where(size > 0, size, 1)
        most = largest(self.curvature(x) * steps) * (direction @ (direction / steps))
        flat = (
            direction @ self.matrix @ direction <= (10 * jnp.finfo(x.dtype).eps + self.error) * most
        )
        return jnp.where(flat, (x @ self.matrix + self.linear) @ ray, jnp.inf)
