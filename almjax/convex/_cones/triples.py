"""Algebra on many vectors of three entries, along the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


def entries(v: Array) -> tuple[Array, Array, Array]:
    return v[..., 0], v[..., 1], v[..., 2]


def vector(*entries: Array) -> Array:
    return jnp.stack(entries, axis=-1)


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=-1, keepdims=True)


class Secant(NamedTuple):
    """The factor S = I + u vᵀ of the BFGS update of the identity, so that SᵀS ds = dz."""

    u: Array
    v: Array

    @classmethod
    def between(cls, ds: Array, dz: Array) -> "Secant":
        length, curvature = dot(ds, ds), dot(ds, dz)
        # On the central path both vanish, and the Hessian needs no update.
        usable = jnp.minimum(length, curvature) > jnp.finfo(ds.dtype).eps ** 0.5
        v = dz * jnp.sqrt(length / curvature) - ds
        return cls(jnp.where(usable, ds / length, 0), jnp.where(usable, v, 0))

    def matrix(self) -> Array:
        return _plus_identity(self.u, self.v)

    def inverse(self) -> Array:
        return _plus_identity(-self.u / (1 + dot(self.u, self.v)), self.v)


def _plus_identity(u: Array, v: Array) -> Array:
    outer = u[..., None] * v[..., None, :]
    return outer + jnp.broadcast_to(jnp.eye(3, dtype=u.dtype), outer.shape)


def matmul(a: Array, b: Array) -> Array:
    """Written out, because a library call for each 3 by 3 block costs more than its work."""
    return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)


def times(a: Array, v: Array) -> Array:
    return jnp.sum(a * v[..., None, :], axis=-1)
