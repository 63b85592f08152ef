"""The orthant, with φ(s) = −Σ log sᵢ."""

import math

import jax.numpy as jnp
from jax import Array

from ..._core.record import record
from .interface import Cone, Face, Scaling, Shape


@record
class Nonnegative(Cone):
    """The orthant: every entry of an array is at least 0."""

    def _check(self, shape: Shape) -> str | None:
        return None

    def _degree(self, shape: Shape) -> int:
        return math.prod(shape)

    def _contains(self, s: Array) -> Array:
        return s > 0

    def _depth(self, v: Array, s: Array) -> Array:
        return v / s

    def _reciprocal(self, s: Array) -> Array:
        return 1 / s

    def _inward(self, sizes: Array) -> Array:
        return sizes

    def _pooled(self, sizes: Array) -> Array:
        return sizes

    def _scaling(self, s: Array, z: Array) -> Scaling:
        point = jnp.sqrt(s * z)
        weight = point / s
        return Scaling(
            apply=lambda ds: weight[..., None] * ds,
            transpose=lambda dz: weight * dz,
            inverse=lambda ds: ds / weight,
            point=point,
            centre=1 / point,
            correction=lambda ds, dz: ds * dz / point,
            approach=lambda ds, dz: -jnp.minimum(ds, dz) / point,
        )

    def _face(self, s: Array, z: Array, sizes: Array) -> Face:
        scaling = self._scaling(s, z)
        weigh = scaling.transpose

        def conditions(ds: Array, y: Array, active: Array) -> tuple[Array, Array]:
            return weigh(y), jnp.where(active, weigh(ds), y)

        return Face(scaling.apply, scaling.point, conditions)
