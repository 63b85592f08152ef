"""The update of a block that is given by a proximal operator or a projection."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ._coupling import Coupling
from ._groups import Groups
from ._separable import Operator, with_steps
from ._term import Augmentation, Point


class ProximalTerm(NamedTuple):
    """One proximal step. Unless the coupling is diagonal, the augmentation is first majorised."""

    prox: Operator
    groups: Groups
    coupling: Coupling

    @property
    def takes_any_rhos(self) -> bool:
        return self.coupling.is_diagonal

    def curvature(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def is_strictly_convex(self, x: Array) -> Array:
        return jnp.bool_(False)

    def diagonalise(self, augmentation: Augmentation) -> None:
        return None

    def factor(self, x: Array, augmentation: Augmentation) -> None:
        return None

    def minimise(
        self, point: Point, wanted: Array, augmentation: Augmentation, factor: None
    ) -> tuple[Point, Array]:
        if not self.coupling.is_diagonal:
            wanted = (
                self.coupling.transpose_times(augmentation.rhos * wanted) / augmentation.diagonal
            )
        v = point.x + wanted
        x = with_steps(self.prox, self.groups, v, 1 / augmentation.diagonal)
        move = jnp.where(x == v, wanted, x - point.x)  # So that a slope of 0 is exactly 0.
        return Point(x, augmentation.diagonal * (wanted - move)), move

    def divide(self, x: Array, rhs: Array, augmentation: Augmentation, factor: None) -> Array:
        raise NotImplementedError("A proximal term has no Hessian.")

    def refresh(self, point: Point) -> tuple[Point, Array]:
        return point, jnp.zeros_like(point.x)

    def imbalance(self, x: Array, dual_term: Array, steps: Array) -> tuple[Array, Array]:
        moved = with_steps(self.prox, self.groups, x + steps * dual_term, steps)
        return moved, (x - moved) / steps

    def nearest(self, x: Array) -> Array:
        return self.prox(x, jnp.sqrt(jnp.asarray(jnp.finfo(x.dtype).tiny)))

    def far_slope(self, x: Array, ray: Array, steps: Array) -> Array:
        return self.imbalance(x + ray, jnp.zeros_like(x), steps)[1] @ ray
