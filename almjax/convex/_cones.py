"""The four cones, each described by its barrier φ = −ψ, with ψ a generalised logarithm.

A cone gives the derivatives of φ in square-root form: a linear map R(s) and a constant e with

    ∇²φ(s) = RᵀR,      −∇φ(s) = Rᵀe,      R s = e,      |e|² = θ.

Near the solution ∇²φ is too ill-conditioned to form, while R is not.
"""

import abc
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._core.record import record

Shape = tuple[int, ...]


class Cone(abc.ABC):
    """A cone over the last axes of an array. Leading axes make a product of such cones."""

    @abc.abstractmethod
    def _check(self, shape: Shape) -> str | None:
        """The shape that is needed, if `shape` will not do."""

    @abc.abstractmethod
    def _logarithm(self, s: Array) -> Array:
        """Terms that sum to ψ(s). Not all finite unless s is interior."""

    @abc.abstractmethod
    def _root(self, s: Array, ds: Array) -> Array:
        """R(s) ds."""

    @abc.abstractmethod
    def _unit(self, shape: Shape) -> np.ndarray:
        """e."""

    @abc.abstractmethod
    def _inward(self, sizes: Array) -> Array:
        """An interior point as large as the positive `sizes`."""

    def _mirror(self, s: Array) -> Array | None:
        """An array that s must equal, if the cone lies in a subspace."""
        return None


@record
class Nonnegative(Cone):
    """The orthant: every entry of an array is at least 0.

    ψ(s) = Σ log sᵢ, and θ is the number of entries.
    """

    def _check(self, shape: Shape) -> str | None:
        return None

    def _logarithm(self, s: Array) -> Array:
        return jnp.log(s)

    def _root(self, s: Array, ds: Array) -> Array:
        return ds / s

    def _unit(self, shape: Shape) -> np.ndarray:
        return np.ones(shape)

    def _inward(self, sizes: Array) -> Array:
        return sizes


@record
class SecondOrder(Cone):
    """The second-order cone: along the last axis, s = (u, r) with ‖u‖₂ ≤ r. The radius is last.

    ψ(s) = log(r² − ‖u‖²), and θ = 2. An array of shape (k, n) holds k cones.
    """

    def _check(self, shape: Shape) -> str | None:
        return None if shape and shape[-1] else "(..., n)"

    def _eigenvalues(self, s: Array) -> tuple[Array, Array]:
        norm = jnp.linalg.norm(s[..., :-1], axis=-1, keepdims=True)
        return s[..., -1:] - norm, s[..., -1:] + norm

    def _logarithm(self, s: Array) -> Array:
        low, high = self._eigenvalues(s)
        return jnp.log(low) + jnp.log(high)

    def _root(self, s: Array, ds: Array) -> Array:
        # The hyperbolic rotation that takes s to the axis, written in its eigenvectors.
        low, high = self._eigenvalues(s)
        norm = jnp.linalg.norm(s[..., :-1], axis=-1, keepdims=True)
        outward = s[..., :-1] / jnp.where(norm > 0, norm, 1)
        du, dr = ds[..., :-1], ds[..., -1:]
        along = jnp.sum(outward * du, axis=-1, keepdims=True)
        across = (du - along * outward) * jnp.sqrt(2 / low / high)
        return jnp.concatenate([across, (dr - along) / low, (dr + along) / high], axis=-1)

    def _unit(self, shape: Shape) -> np.ndarray:
        return np.broadcast_to(np.r_[np.zeros(shape[-1] - 1), 1, 1], (*shape[:-1], shape[-1] + 1))

    def _inward(self, sizes: Array) -> Array:
        is_radius = np.arange(sizes.shape[-1]) == sizes.shape[-1] - 1
        return jnp.where(is_radius, sizes.max(axis=-1, keepdims=True), 0)


@record
class Semidefinite(Cone):
    """The semidefinite cone: the last two axes hold a symmetric matrix S ⪰ 0.

    ψ(S) = log det S, and θ is the order of S. Symmetry is part of the constraint, so a plain
    square array can be the variable. An array of shape (k, n, n) holds k cones.
    """

    def _check(self, shape: Shape) -> str | None:
        return None if len(shape) >= 2 and shape[-1] == shape[-2] > 0 else "(..., n, n)"

    def _logarithm(self, s: Array) -> Array:
        return 2 * jnp.log(jnp.diagonal(lax.linalg.cholesky(s), axis1=-2, axis2=-1))

    def _root(self, s: Array, ds: Array) -> Array:
        # L⁻¹ dS L⁻ᵀ for S = LLᵀ. One triangle, weighted, has the norm of the whole.
        n = s.shape[-1]
        identity = jnp.broadcast_to(jnp.eye(n, dtype=s.dtype), s.shape)
        inverse = solve_triangular(lax.linalg.cholesky(s), identity, lower=True)
        whitened = inverse @ ds @ inverse.mT
        i, j = np.triu_indices(n)
        weights = np.where(i == j, 0.5, math.sqrt(0.5)).astype(s.dtype)
        return (whitened + whitened.mT)[..., i, j] * weights

    def _unit(self, shape: Shape) -> np.ndarray:
        i, j = np.triu_indices(shape[-1])
        return np.broadcast_to(i == j, (*shape[:-2], len(i)))

    def _inward(self, sizes: Array) -> Array:
        identity = jnp.eye(sizes.shape[-1], dtype=sizes.dtype)
        return identity * sizes.max(axis=(-2, -1), keepdims=True)

    def _mirror(self, s: Array) -> Array:
        return s.mT


@record
class Exponential(Cone):
    """The exponential cone: along the last axis, s = (x, y, z) with y exp(x/y) ≤ z and y > 0.

    Its closure is included. ψ(s) = log(y log(z/y) − x) + log y + log z, and θ = 3. An array of
    shape (k, 3) holds k cones.
    """

    def _check(self, shape: Shape) -> str | None:
        return None if shape[-1:] == (3,) else "(..., 3)"

    def _logarithm(self, s: Array) -> Array:
        x, y, z = jnp.unstack(s, axis=-1)
        return jnp.log(y * jnp.log(z / y) - x) + jnp.log(y) + jnp.log(z)

    def _root(self, s: Array, ds: Array) -> Array:
        x, y, z = jnp.unstack(s, axis=-1)
        dx, dy, dz = jnp.unstack(ds, axis=-1)
        ratio, d_ratio = jnp.log(z / y), dz / z - dy / y
        room, d_room = y * ratio - x, dy * ratio + y * d_ratio - dx
        return jnp.stack([d_room / room, jnp.sqrt(y / room) * d_ratio, dy / y, dz / z], axis=-1)

    def _unit(self, shape: Shape) -> np.ndarray:
        return np.broadcast_to([1, 0, 1, 1], (*shape[:-1], 4))

    def _inward(self, sizes: Array) -> Array:
        return sizes.max(axis=-1, keepdims=True) * jnp.array([-1, 1, 1], sizes.dtype)
