"""The second-order cone, with φ(s) = −½ log(r² − ‖u‖²) and Nesterov and Todd's scaling.

Inside this module a cone's entries run along the first axis, so that the work vectorises across
many small cones.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.record import record
from .interface import Cone, Face, Scaling, Shape, eigenvalue_pairs
from .nonnegative import Nonnegative


@record
class SecondOrder(Cone):
    """The second-order cone: along the last axis, s = (u, r) with ‖u‖₂ ≤ r. The radius is last.

    An array of shape (k, n) holds k cones.
    """

    def _check(self, shape: Shape) -> str | None:
        return None if shape and shape[-1] else "(..., n)"

    def _degree(self, shape: Shape) -> int:
        return math.prod(shape[:-1])

    def _contains(self, s: Array) -> Array:
        return _leave(_radius(_enter(s)) > _norm(_enter(s)))

    def _depth(self, v: Array, s: Array) -> Array:
        size = _size(_enter(s))
        upright = _boost(_reflect(_enter(s)) / size, _enter(v))
        return _leave((_radius(upright) - _norm(upright)) / size)

    def _reciprocal(self, s: Array) -> Array:
        return _leave(_reflect(_enter(s)) / _size(_enter(s)) ** 2)

    def _inward(self, sizes: Array) -> Array:
        return _leave(_join(_enter(jnp.zeros_like(sizes)), _enter(self._pooled(sizes))))

    def _pooled(self, sizes: Array) -> Array:
        return sizes.max(axis=-1, keepdims=True)

    def _scaling(self, s: Array, z: Array) -> Scaling:
        s, z = _enter(s), _enter(z)
        size_s, size_z = _size(s), _size(z)
        s, z = s / size_s, z / size_z
        # Both now lie on the unit hyperboloid, where a boost along `axis` takes each halfway.
        cosh = jnp.sqrt((1 + jnp.maximum(_across(s, z) + _radius(s) * _radius(z), 1)) / 2)
        axis = (z - s) / (2 * cosh)
        axis = _join(axis, jnp.sqrt(1 + _across(axis, axis)))
        middle = (cosh + _radius(z)) * s + (cosh + _radius(s)) * z
        middle = _join(middle / (_radius(s) + _radius(z) + 2 * cosh), cosh)
        weight, size = jnp.sqrt(size_z / size_s), jnp.sqrt(size_s * size_z)
        per_size, per_cosh = 1 / size, 1 / cosh

        def correction(ds: Array, dz: Array) -> Array:
            product = _product(ds, dz) * per_size
            radius = cosh * _radius(product) - _across(middle, product)
            return _join((product - radius * middle) * per_cosh, radius)

        def rate(step: Array) -> Array:
            # The boost that takes λ to the axis keeps r² − ‖u‖².
            radius = cosh * _radius(step) - _across(middle, step)
            square = radius**2 - _radius(step) ** 2 + _across(step, step)
            return (jnp.sqrt(jnp.maximum(square, 0)) - radius) * per_size

        return Scaling(
            apply=lambda ds: weight[..., None] * _boost(axis[..., None], jnp.moveaxis(ds, -2, 0)),
            transpose=lambda dz: _leave(weight * _boost(axis, dz)),
            inverse=lambda ds: _leave(_boost(_reflect(axis), ds) / weight),
            point=size * middle,
            centre=_reflect(middle) * per_size,
            correction=correction,
            approach=lambda ds, dz: jnp.maximum(rate(ds), rate(dz)),
        )

    def _face(self, s: Array, z: Array, sizes: Array) -> Face:
        if s.shape[-1] == 1:
            return Nonnegative()._face(s, z, sizes)
        s, z = _enter(s), _enter(z)
        # Both have the eigenvectors (±outward, 1)/√2. The larger of ‖u‖/r shows them best.
        outward = _join(s / _radius(s) - z / _radius(z), 0)
        first = (_index(s) == 0).astype(s.dtype)
        outward = jnp.where(_norm(outward) > 0, outward / _norm(outward), first)
        # A reflection that swaps it with the first axis leaves the other axes tangential.
        normal = outward + jnp.where(outward[:1] < 0, -first, first)
        normal /= _norm(normal)

        def turn(v: Array, normal: Array = normal) -> Array:
            return _mix(v - 2 * _across(normal, v) * normal)

        def turn_back(v: Array) -> Array:
            return _mix(v) - 2 * _across(normal, _mix(v)) * normal

        is_pair = (_index(s) == 0) | (_index(s) == len(s) - 1)
        s_values, z_values = abs(turn(s)), abs(turn(z))
        tangential = lambda v: jnp.where(is_pair, v, (v[:1] + v[-1:]) / 2)
        s_values, z_values = eigenvalue_pairs(s_values, z_values, axis=0)
        s_means, z_means = tangential(s_values), tangential(z_values)
        weight, pairs = jnp.sqrt(z_means / s_means), jnp.sqrt(s_means * z_means)

        def conditions(ds: Array, y: Array, active: Array) -> tuple[Array, Array]:
            held = lambda values, kept: _mix(jnp.where(is_pair & kept, values, 0))
            s, z = held(s_values, ~active), held(z_values, active)
            product = _product(s + _mix(turn(_enter(ds))), z + _mix(weight * y))
            return _leave(turn_back(weight * y)), _mix(product) * math.sqrt(0.5) / pairs

        root = lambda ds: weight[..., None] * turn(jnp.moveaxis(ds, -2, 0), normal[..., None])
        return Face(root, jnp.where(is_pair, pairs, 0), conditions)


def _enter(v: Array) -> Array:
    return jnp.moveaxis(v, -1, 0)


def _leave(v: Array) -> Array:
    return jnp.moveaxis(v, 0, -1)


def _index(v: Array) -> Array:
    return lax.broadcasted_iota(np.int32, v.shape, 0)


def _mix(v: Array) -> Array:
    """From a first entry and a radius to the eigenvalues along them, and back."""
    first, radius = v[:1] * math.sqrt(0.5), _radius(v) * math.sqrt(0.5)
    return _join(jnp.where(_index(v) == 0, radius - first, v), radius + first)


def _radius(v: Array) -> Array:
    return v[-1:]


def _join(v: Array, radius: Array | int) -> Array:
    """v with another radius."""
    return jnp.where(_index(v) == len(v) - 1, radius, v)


def _reflect(v: Array) -> Array:
    return _join(-v, v)


def _across(a: Array, b: Array) -> Array:
    """The inner product without the radii."""
    return jnp.sum((a * b)[:-1], axis=0, keepdims=True)


def _norm(v: Array) -> Array:
    return jnp.sqrt(_across(v, v))


def _size(s: Array) -> Array:
    """√(r² − ‖u‖²)."""
    return jnp.sqrt((_radius(s) - _norm(s)) * (_radius(s) + _norm(s)))


def _product(a: Array, b: Array) -> Array:
    """The Jordan product, which vanishes for a complementary pair."""
    return _join(_radius(a) * b + _radius(b) * a, _across(a, b) + _radius(a) * _radius(b))


def _boost(axis: Array, v: Array) -> Array:
    """The hyperbolic rotation that takes (0, 1) to `axis`, a point of size 1, applied to v."""
    along = _across(axis, v)
    moved = v + (_radius(v) + along * (1 / (1 + _radius(axis)))) * axis
    return _join(moved, _radius(axis) * _radius(v) + along)
