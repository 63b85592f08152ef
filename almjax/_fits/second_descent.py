"""Confirm a doubtful end of a fit by descending again from a point nearby.

Gauss-Newton steps leave out the residuals' own curvature, which is all there is where J loses rank.
There they stop at a saddle as they do at a minimum, and they stall at a minimum if the residuals
are large. The second descent falls away from a saddle, and comes back to an isolated minimum. It
reuses the fit's own loop, and counts as steps only once it is lower than the first.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import norm
from .._engine.restart import neighbour
from .._problem import Answer
from .._status import RUNNING, Status
from .linear_model import LinearModel

_DISTANCE = 0.05  # That of the second start, in multiples of the variables' scales.
_NOTICEABLE = 1e-6  # The share of the cost that the second descent must gain.
_PASSES = 150  # The most that it may take.


class SecondDescent(NamedTuple):
    """The state of the second descent. While it runs, the answer stays at the end of the first."""

    passes: Array
    """How many are left. It is 0 if no second descent is running."""
    status: Array
    """That with which the first descent ended."""

    def goes_on(self, model: LinearModel, answer: Answer, error: Array) -> Array:
        """Whether it runs, and is not yet lower than the answer. `error` is that of the data."""
        rounding = model.rounding * (1 + error / model.problem.eps)
        cost = (model.square + rounding) * model.size * model.size / 2
        return (self.passes > 0) & ~(model.finite & (cost < (1 - _NOTICEABLE) * answer.f))

    def judged(self, answer: Answer, model: LinearModel, status: Array, distance: Array) -> Answer:
        """Return the answer with its status, given this descent's and its distance from there."""
        ended = status != RUNNING
        came_back = ended & model.finite & (distance <= _slight(model))
        found = jnp.where(came_back, Status.SUCCESS, self.status)
        # Where J vanishes, a slope is never small beside its own terms. The distance stands for it.
        stationarity = jnp.minimum(
            answer.residuals.stationarity, jnp.where(came_back, distance, jnp.inf)
        )
        return answer._replace(
            status=jnp.where(ended | (self.passes == 1), found, RUNNING),
            residuals=dataclasses.replace(answer.residuals, stationarity=stationarity),
        )

    def next(self, running: Array, begins: Array, status: Array) -> "SecondDescent":
        """Count a pass, or begin after a first descent that ended with `status`."""
        passes = jnp.where(begins, _PASSES, jnp.where(running, self.passes - 1, 0))
        return SecondDescent(passes, jnp.where(begins, status, self.status))


def is_doubtful(model: LinearModel, status: Array, singular: Array, scale: Array) -> Array:
    """Whether a descent has ended at a stationary point of which J says too little."""
    slope = norm(model.columns @ model.b * model.slopes * scale / model.size)
    is_level = slope <= _slight(model) * model.square
    stalled = (status == Status.STALLED) & is_level
    return model.finite & ~model.is_exact & ((status == Status.SUCCESS) & singular | stalled)


def second_start(model: LinearModel, scale: Array) -> Array:
    """Return the point from which the second descent begins."""
    return neighbour(model.problem, model.x, _DISTANCE * scale)


def _slight(model: LinearModel) -> float:
    """Return a scaled distance or slope well above the √ε at which a descent stalls."""
    return min(model.problem.eps**0.25, _DISTANCE / 10)
