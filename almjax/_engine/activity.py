"""Which constraints are active at a solution, which are not, and which are only weakly so."""

import jax.numpy as jnp
from jax import Array

from .._problem import ACTIVE, INACTIVE, WEAK
from . import constants as k


def activity(gap: Array, multiplier: Array, held: Array | bool, tol: Array) -> Array:
    """Classify constraints by their scaled gaps and multipliers.

    In a weakly active one both vanish: to the tolerance, or within a barrier at the same rate.
    One that the method has `held` may be active at any gap, as in a solve that is cut short.
    """
    small, held = k.LOOSE * tol, held | (gap < jnp.sqrt(tol))
    touching = gap <= jnp.clip(10 * multiplier, small, jnp.sqrt(small))
    weak = touching & (multiplier <= jnp.maximum(10 * gap, small))
    return jnp.where(weak, WEAK, jnp.where(held & (multiplier > gap), ACTIVE, INACTIVE))


def activity_between(
    limits: tuple[Array, Array], value: Array, unit: Array, multiplier: Array, tol: Array
) -> Array:
    """`activity` for a method that keeps no active set. The multiplier is scaled and signed."""
    gaps = (value - limits[0]) / unit, (limits[1] - value) / unit
    sides = zip(gaps, (multiplier, -multiplier), strict=True)
    lower, upper = (activity(*side, held=False, tol=tol) for side in sides)
    return jnp.where(limits[0] == limits[1], ACTIVE, jnp.maximum(lower, upper))
