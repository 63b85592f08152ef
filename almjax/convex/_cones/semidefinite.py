"""The semidefinite cone, with φ(S) = −log det S and Nesterov and Todd's scaling.

Scaled matrices are packed: one triangle, weighted to have the norm of the whole.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.record import record
from .interface import Cone, Face, Scaling, Shape, eigenvalue_pairs


@record
class Semidefinite(Cone):
    """The semidefinite cone: the last two axes hold a symmetric matrix S ⪰ 0.

    Symmetry is part of the constraint, so a plain square array can be the variable. An array of
    shape (k, n, n) holds k cones.
    """

    def _check(self, shape: Shape) -> str | None:
        return None if len(shape) >= 2 and shape[-1] == shape[-2] > 0 else "(..., n, n)"

    def _degree(self, shape: Shape) -> int:
        return math.prod(shape[:-1])

    def _contains(self, s: Array) -> Array:
        return lax.linalg.cholesky(s)[..., -1:, -1:] > 0

    def _depth(self, v: Array, s: Array) -> Array:
        whitened = _congruence(_inverse(lax.linalg.cholesky(s)), v)
        return _eigen(whitened)[1][..., :1, None]

    def _reciprocal(self, s: Array) -> Array:
        inverse = _inverse(lax.linalg.cholesky(s))
        return _symmetric(inverse.mT @ inverse)

    def _inward(self, sizes: Array) -> Array:
        return jnp.where(_is_diagonal(sizes), sizes, 0)

    def _pooled(self, sizes: Array) -> Array:
        return sizes.max(axis=(-2, -1), keepdims=True)

    def _mirror(self, s: Array) -> Array:
        return s.mT

    def _scaling(self, s: Array, z: Array) -> Scaling:
        lower = lax.linalg.cholesky(s)
        vectors, squares = _eigen(_congruence(lower.mT, z))
        values, roots = jnp.sqrt(squares), jnp.sqrt(jnp.sqrt(squares))
        forth = roots[..., None] * (vectors.mT @ _inverse(lower))
        back = lower @ vectors / roots[..., None, :]

        def correction(ds: Array, dz: Array) -> Array:
            return _pack(_unpack(ds) @ _unpack(dz) / _means(values))

        def approach(ds: Array, dz: Array) -> Array:
            outer = roots[..., None] * roots[..., None, :]
            return -_eigen(jnp.stack([_unpack(ds) / outer, _unpack(dz) / outer]))[1][..., 0]

        return Scaling(
            apply=jax.vmap(lambda ds: _pack(_congruence(forth, ds)), -1, -1),
            transpose=lambda dz: _symmetric(_congruence(forth.mT, _unpack(dz))),
            inverse=lambda ds: _symmetric(_congruence(back, _unpack(ds))),
            point=_pack(_diagonal(values)),
            centre=_pack(_diagonal(1 / values)),
            correction=correction,
            approach=approach,
        )

    def _face(self, s: Array, z: Array, sizes: Array) -> Face:
        # S and Z share their eigenvectors in any units, but only balanced ones reveal them all.
        units = jnp.sqrt(jnp.diagonal(sizes, axis1=-2, axis2=-1))
        outer = units[..., None] * units[..., None, :]
        s, z = s / outer, z * outer
        vectors, _ = _eigen(s / self._pooled(s) - z / self._pooled(z))
        along = lambda a: jnp.sum(vectors * (a @ vectors), axis=-2)
        s_values, z_values = eigenvalue_pairs(along(s), along(z), axis=-1)
        s_means, z_means = _means(s_values), _means(z_values)
        weight, pairs = jnp.sqrt(z_means / s_means), jnp.sqrt(s_means * z_means)
        turn = (vectors / units[..., None]).mT

        def conditions(ds: Array, y: Array, active: Array) -> tuple[Array, Array]:
            active = jnp.diagonal(_unpack(active.astype(y.dtype)), axis1=-2, axis2=-1) > 0
            s, z = jnp.where(active, 0, s_values), jnp.where(active, z_values, 0)
            ds, dz = _symmetric(_congruence(turn, ds)), weight * _unpack(y)
            product = _means(z) * ds + _means(s) * dz + ds @ dz
            return _congruence(turn.mT, dz), _pack(product / pairs)

        root = jax.vmap(lambda ds: _pack(weight * _congruence(turn, ds)), -1, -1)
        return Face(root, _pack(jnp.where(_is_diagonal(pairs), pairs, 0)), conditions)


def _symmetric(a: Array) -> Array:
    return (a + a.mT) / 2


def _congruence(a: Array, s: Array) -> Array:
    return a @ s @ a.mT


def _eigen(s: Array) -> tuple[Array, Array]:
    """The eigenvectors of the symmetric part, and its eigenvalues in rising order."""
    return lax.linalg.eigh(s)


def _inverse(lower: Array) -> Array:
    identity = _is_diagonal(lower).astype(lower.dtype)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def _is_diagonal(a: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=bool), a.shape)


def _diagonal(values: Array) -> Array:
    columns = jnp.broadcast_to(values[..., None], (*values.shape, values.shape[-1]))
    return jnp.where(_is_diagonal(columns), columns, 0)


def _means(values: Array) -> Array:
    """(vᵢ + vⱼ)/2, by which the Jordan product with diag(v) multiplies each entry."""
    return (values[..., None] + values[..., None, :]) / 2


def _pack(a: Array) -> Array:
    """The symmetric part of a, packed."""
    weighted = _symmetric(a) * jnp.where(_is_diagonal(a), 1, jnp.asarray(math.sqrt(2), a.dtype))
    return weighted[..., *np.triu_indices(a.shape[-1])]


def _unpack(v: Array) -> Array:
    n = math.isqrt(2 * v.shape[-1])
    places = np.zeros((n, n), np.int32)
    places[np.triu_indices(n)] = np.arange(v.shape[-1])
    weighted = v[..., np.maximum(places, places.T)]
    return jnp.where(_is_diagonal(weighted), weighted, weighted * math.sqrt(0.5))
