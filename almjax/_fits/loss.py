"""Robust losses, with SciPy's meaning: the cost is Σ C² ρ(z) / 2, where z = (r / C)²."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.record import record, static

Formula = Callable[[Array], Array]


class _Shape(NamedTuple):
    ratio: Formula
    """ρ(z) / z."""
    curvature: Formula
    """ρ′ + 2zρ″, the cost's second derivative in r."""


def _over_z(rho: Formula, series: Formula) -> Formula:
    """ρ(z) / z, by its series near 0, where the quotient's derivatives cancel."""

    def ratio(z: Array) -> Array:
        small = z < float(jnp.finfo(z.dtype).eps) ** 0.25
        far = jnp.where(small, 1, z)
        return jnp.where(small, series(jnp.where(small, z, 0)), rho(far) / far)

    return ratio


def _huber_ratio(z: Array) -> Array:
    z = jnp.where(z > 1, z, 1)
    return (2 * jnp.sqrt(z) - 1) / z


_SHAPES = {
    "soft_l1": _Shape(lambda z: 2 / (1 + jnp.sqrt(1 + z)), lambda z: (1 + z) ** -1.5),
    "huber": _Shape(_huber_ratio, lambda z: (z <= 1).astype(z.dtype)),
    "cauchy": _Shape(
        _over_z(jnp.log1p, lambda z: 1 - z / 2 + z**2 / 3 - z**3 / 4),
        lambda z: (1 - z) / (1 + z) ** 2,
    ),
    "arctan": _Shape(
        _over_z(jnp.arctan, lambda z: 1 - z**2 / 3), lambda z: (1 - 3 * z**2) / (1 + z**2) ** 2
    ),
}
NAMES = "linear", *_SHAPES


@record
class Loss:
    scale: Any
    """C."""
    name: str = static()

    def equivalent(self, r: Array) -> Array:
        """Residuals whose plain sum of squares is the cost, so that every method applies."""
        z = self._z(r)
        # If z overflows, the ratio's limit of 0 would make a huge residual look perfect.
        return jnp.where(jnp.isfinite(z), r * jnp.sqrt(_SHAPES[self.name].ratio(z)), jnp.nan)

    def weights(self, r: Array) -> Array:
        """The factors on the Jacobian's rows with which JᵀJ is the cost's Gauss-Newton Hessian."""
        curvature = _SHAPES[self.name].curvature(self._z(r))
        convex = curvature > 0
        return jnp.where(convex, jnp.sqrt(jnp.where(convex, curvature, 1)), 0)

    def _z(self, r: Array) -> Array:
        return (r / jnp.asarray(self.scale, r.dtype)) ** 2
