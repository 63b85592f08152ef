"""What the methods need of a cone K. It has a barrier φ of degree θ, and a dual cone K*."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

Shape = tuple[int, ...]
Map = Callable[[Array], Array]


class Scaling(NamedTuple):
    """A linear map T that takes s in K and z in K* to one point: T s = T⁻ᵀz = λ.

    With the steps scaled likewise, Newton's equation for the central path z = −μ∇φ(s) is

        ds + dz = μ centre − λ − correction(ds, dz).
    """

    apply: Map  # T, on a matrix: its argument and result have a further last axis.
    transpose: Map  # Tᵀ
    inverse: Map  # T⁻¹
    point: Array  # λ
    centre: Array  # −T⁻ᵀ∇φ(s)
    correction: Callable[[Array, Array], Array]
    approach: Callable[[Array, Array], Array]
    """For scaled steps ds and dz, rates r such that s or z leaves its cone at length 1/max r."""


class Face(NamedTuple):
    """Complementarity near a solution, as scalar pairs sₖzₖ = 0 and the boundary's curvature.

    With coordinates y for the change in z, the central path's tangent is y + R ds = 0.
    """

    root: Map  # R, on a matrix, like `Scaling.apply`.
    pairs: Array  # √(sₖzₖ) in the coordinate of each pair, and 0 in those of curvature.
    conditions: Callable[[Array, Array, Array], tuple[Array, Array]]
    """(ds, y, whether each pair has sₖ = 0) ↦ (dz, a residual that is 0 while they stay so)."""


class Cone(abc.ABC):
    """A cone over the last axes of an array. Leading axes make a product of such cones."""

    @abc.abstractmethod
    def _check(self, shape: Shape) -> str | None:
        """The shape that is needed, if `shape` will not do."""

    @abc.abstractmethod
    def _degree(self, shape: Shape) -> int:
        """θ."""

    @abc.abstractmethod
    def _contains(self, s: Array) -> Array:
        """For each cone, whether s is interior. It broadcasts against s."""

    @abc.abstractmethod
    def _depth(self, v: Array, s: Array) -> Array:
        """For each cone, the largest t with v − t s in it. It broadcasts against v."""

    @abc.abstractmethod
    def _reciprocal(self, s: Array) -> Array:
        """−∇φ(s), the point of K* that is centred with s."""

    @abc.abstractmethod
    def _inward(self, sizes: Array) -> Array:
        """An interior point as large as the positive `sizes`."""

    @abc.abstractmethod
    def _pooled(self, sizes: Array) -> Array:
        """For each entry, the largest of `sizes` in its cone. It broadcasts against `sizes`."""

    @abc.abstractmethod
    def _scaling(self, s: Array, z: Array) -> Scaling: ...

    @abc.abstractmethod
    def _face(self, s: Array, z: Array, sizes: Array) -> Face:
        """At a nearly complementary pair. `sizes` are those of the terms in s."""

    def _as_primal(self, z: Array) -> Array:
        """A linear map of K* onto K."""
        return z

    def _mirror(self, s: Array) -> Array | None:
        """An array that s must equal, if the cone lies in a subspace."""
        return None


def eigenvalue_pairs(s: Array, z: Array, axis: int) -> tuple[Array, Array]:
    """The eigenvalues of s and z along this axis, with those lost in rounding made positive."""
    least = lambda v: jnp.finfo(v.dtype).eps * abs(v).max(axis=axis, keepdims=True)
    return jnp.maximum(s, least(s)), jnp.maximum(z, least(z))
