"""Try a step, and bend it back into a curved valley.

The first correction is the geodesic acceleration of Transtrum and Sethna (2012), with the second
derivative taken from the trial point. Later ones repeat it, with the same factor.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import ARMIJO, repeat
from .._linear.orthogonal import Square
from .linear_model import LinearModel, residuals
from .trust_region import Step

MOST_BEND = 0.5  # A correction above this share of the step refutes the model, even if f fell.
CORRECTIONS = 10
_LEAST_GAIN = 0.1  # A correction must promise this share of what the fall lacks.
_POOR, _GOOD = 0.25, 0.75  # Shares of the predicted fall.


class Trial(NamedTuple):
    x: Array
    bend: Array
    """The first correction, over the step."""
    accepted: Array
    poor: Array
    good: Array


class _Attempt(NamedTuple):
    move: Array
    best: Array
    fall: Array
    """That of |b|² at the best point."""
    bend: Array
    over: Array


def try_step(model: LinearModel, square: Square, axes: Array, step: Step, wanted: Array) -> Trial:
    """`square` is the compressed linear model. It and the `step` are in multiples of the `axes`."""
    problem, b, rounding, inverse = model.problem, model.b, model.rounding, step.inverse_factor
    weights = model.slopes * axes / model.size
    # Only the direction of `along` matters, and its square would underflow once the steps are tiny.
    linear, along = step.move @ square.columns, inverse @ step.move
    along /= abs(along).max()
    predicted, expected = -linear @ (2 * square.target + linear), square.columns @ linear

    def attempt(last: _Attempt) -> _Attempt:
        x = problem.clip(model.x + last.move * axes)
        if problem.bounds is not None:
            x = jnp.where(step.side == 0, x, jnp.where(step.side < 0, *problem.bounds))
        new = residuals(problem, x) * (1 / model.size)
        fall = jnp.sum((b - new) * (b + new))
        # Remove what the linear model missed, by a move across the step.
        missed = inverse @ (weights * (model.columns @ (new - b)) - expected)
        missed -= along * ((along @ missed) / (along @ along))
        back, negligible = -missed @ inverse, missed @ missed < _LEAST_GAIN * (predicted - fall)
        is_first, better = last.fall == -jnp.inf, fall > last.fall
        bend = jnp.where(is_first, abs(back).max() / abs(step.move).max(), last.bend)
        over = ~better | negligible | (fall > _GOOD * predicted - rounding) | ~(bend < MOST_BEND)
        best = jnp.where(better, x, last.best)
        return _Attempt(last.move + back, best, jnp.fmax(fall, last.fall), bend, over)

    zero = jnp.zeros_like(predicted)
    first = _Attempt(step.move, model.x, zero - jnp.inf, zero, ~wanted)
    _, x, fall, bend, _ = repeat(attempt, first, until=lambda a: a.over, most=1 + CORRECTIONS)
    straight = (bend < MOST_BEND) | (abs(predicted) <= rounding)
    accepted = straight & (fall > ARMIJO * predicted - rounding) & (predicted > -rounding)
    poor = ~accepted | (fall < _POOR * predicted - rounding)
    return Trial(x, bend, accepted, poor, accepted & (fall > _GOOD * predicted))
