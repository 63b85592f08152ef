"""The shape and the radius of the trust region.

Its axes are lengths in each variable's own unit. Scaling by the Jacobian's columns alone would let
a parameter with little effect, such as the rate of a tiny amplitude, leap on to a plateau.
"""

import jax.numpy as jnp
from jax import Array

from .._engine.scaling import positive_or
from .linear_model import LinearModel
from .trial import MOST_BEND, Trial
from .trust_region import Step

FIRST_RADIUS = 0.5  # So a first step cannot take a parameter to 0, where others lose their effect.
_STEADY = 0.1  # A column that a step changed by less than this share is that of a linear parameter.
_STRIDE = 10  # The axis of such a parameter is at least this many times its last move.
_GROWTH = 3  # The most that the radius grows in one step.


def first_axes(model: LinearModel) -> Array:
    """Return |x|, or its scale if that is less. From 0 it is the move that the residuals notice."""
    axes = jnp.where(model.x == 0, model.noticed, jnp.minimum(abs(model.x), model.scale))
    return axes if model.problem.x_scale is None else positive_or(model.problem.x_scale, axes)


def next_axes(model: LinearModel, axes: Array, travel: Array, move: Array, slopes: Array) -> Array:
    """They never shrink. `move` came from a point with these `slopes`. Axes of 0 are unknown."""
    steady = abs(model.slopes - slopes) < _STEADY * model.slopes
    grown = jnp.maximum(jnp.maximum(axes, abs(travel)), jnp.where(steady, _STRIDE * abs(move), 0))
    return jnp.where(axes > 0, grown, first_axes(model))


def next_radius(radius: Array, step: Step, trial: Trial) -> Array:
    """The usual rule, from the share of the predicted fall that came true. A bend slows growth."""
    length = jnp.sqrt(step.move @ step.move)
    growth = jnp.clip(0.8 * MOST_BEND / trial.bend, 1, _GROWTH)
    grown = jnp.maximum(radius * (step.damping == 0), growth * length)
    shrunk = jnp.minimum(radius, length) / jnp.where(trial.accepted, 2, 4)
    return jnp.where(trial.poor, shrunk, jnp.where(trial.good, jnp.minimum(grown, 1), radius))
