"""A fit's opening: plain Gauss-Newton steps, from the normal equations.

Every pass has one shape, so a batch runs in lock step. The opening decides no status. It hands the
trust region its point if the steps have converged, and otherwise the user's own start.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import iterate, select
from .._core.norms import largest_each, norm
from .._engine import constants as k
from .._engine.opening.record import Record, handed_over
from .._engine.optimality import relative_moves
from .._engine.scaling import positive_or
from .._linear import cholesky
from .._problem import Problem, Settings, Start
from .._solution import Residuals
from .._status import RUNNING, Status, first_status
from .linear_model import LinearModel, jacobian_columns, parameter_scales, residuals
from .region import FIRST_RADIUS

_MOST_PASSES, _MOST_REJECTIONS = 25, 4
_AGREEMENT = 0.25  # The share of the predicted fall that a step must achieve.
_LINEAR = 1e-6  # After a fall that agrees this well, the next step is not limited.
_FARTHEST = 30  # A longer Gauss-Newton step, beside x, shows that the linear model says little.
_NEAR, _CONTRACTION = 1e-3, 0.5  # Short steps that shrink by less than this meet large residuals.


class _State(NamedTuple):
    x: Array
    previous: Array
    """The last accepted point."""
    square: Array
    """|r|² there."""
    gain: Array
    """What the whole Gauss-Newton step from there would take off it, by the linear model."""
    size: Array
    """That step's size, as the test of success measures it."""
    axes: Array
    """The sizes by which steps are limited, as for the trust region. They are 0 at first."""
    length: Array
    """The share of the step that leads to x, or 0 at the start."""
    passes: Array
    rejections: Array
    steps: Array
    status: Array
    """SUCCESS only means that the steps have converged, and STALLED that they are given up."""
    record: Record | None


def run(problem: Problem, start: Start, settings: Settings, skip: Array | bool = False) -> Start:
    """Return the start from which the trust region is to go on. If `skip`, that is `start`."""
    x0, tol = problem.clip(start.x), settings.tol

    def advance(state: _State) -> _State:
        x, length = state.x, state.length
        square, step, gain, slopes = _gauss_newton(problem, x)
        agreement = (state.square - square) / (length * (2 - length) * state.gain)
        # Near the end the fall is lost in the rounding of |r|².
        is_level = (state.size < _NEAR) & (square <= (1 + problem.eps**0.5) * state.square)
        accepted = (agreement >= _AGREEMENT) | is_level
        counts = accepted & (length > 0)
        record = state.record and state.record.shown(settings, counts, length)

        axes, lengths = _axes_and_lengths(problem, x, state.axes, jnp.sqrt(square), slopes)
        stride, size = largest_each(step / axes, relative_moves(x, step, lengths))
        stride = jnp.where(abs(agreement - 1) < _LINEAR, 0 * stride, stride)
        onward = FIRST_RADIUS / jnp.maximum(stride, FIRST_RADIUS)
        following = x + onward * step
        # Gauss-Newton steps converge linearly, so the last two tell the size of the next.
        rate = jnp.where(length == 1, jnp.minimum(size / state.size, 1), 1)
        converged = size * rate <= tol / k.POLISH
        slow = (size < _NEAR) & (state.size < _NEAR) & (rate > _CONTRACTION)
        unsuited = ~(stride <= _FARTHEST) | (problem.clip(following) != following).any()
        rejections = state.rejections + ~accepted
        failed = jnp.where(accepted, unsuited, (length == 0) | (rejections > _MOST_REJECTIONS))
        status = first_status(
            (record is not None and record.stopped, Status.STOPPED),
            (accepted & (state.steps + counts >= settings.max_steps), Status.MAX_STEPS),
            (failed | (state.passes >= _MOST_PASSES), Status.STALLED),
            (accepted & (converged | slow), Status.SUCCESS),
        )

        # These are stored, or XLA would work them out anew for each array that depends on them.
        accepted, status = lax.optimization_barrier((accepted, status))
        goes = (status == RUNNING) | (status == Status.SUCCESS) & (size > tol / k.POLISH)
        if record is not None:
            record = select(accepted & ~record.stopped, _entered(record, problem, x), record)
        new = jnp.where(goes, following, x), x, square, gain, size, axes, goes * onward
        halved = (x + state.previous) / 2, *state[1:6], length / 2
        counters = state.passes + 1, rejections, state.steps + counts
        return _State(*select(accepted, new, halved), *counters, status, record)

    zero, none = jnp.zeros_like(tol), jnp.int32(0)
    status = first_status(((settings.max_steps == 0) | skip, Status.MAX_STEPS))
    record = Record.blank(problem, start, settings)
    unknown = zero + jnp.inf, zero, zero + 1, jnp.zeros_like(x0)
    first = _State(x0, x0, *unknown, zero, none, none, none, status, record)
    last = iterate(advance, first)
    reached = start._replace(x=last.x, steps=last.steps)
    return handed_over(start, reached, last.status, last.length, last.record, settings)


def _gauss_newton(problem: Problem, x: Array) -> tuple[Array, Array, Array, Array]:
    """Return |r|², the step, its predicted gain, and the lengths of J's columns.

    The step is NaN if J is nearly singular, since the normal equations square its condition.
    """
    columns, r = jacobian_columns(problem, x), residuals(problem, x)
    gram, gradient, square = jnp.inner(columns, columns), columns @ r, r @ r
    weights = lax.rsqrt(jnp.diagonal(gram))
    margin = problem.eps**0.55 * jnp.eye(x.size, dtype=x.dtype)
    factor = cholesky.factor(weights[:, None] * gram * weights - margin)
    step = -weights * cholesky.solve(factor, weights * gradient)
    return square, step, -gradient @ step, 1 / weights


def _axes_and_lengths(
    problem: Problem, x: Array, axes: Array, misfit: Array, slopes: Array
) -> tuple[Array, Array]:
    """Return the sizes that limit a step, which never shrink, and those that measure it."""
    own = jnp.minimum(abs(x), parameter_scales(problem, x, slopes, misfit))
    if problem.x_scale is not None:
        axes = positive_or(problem.x_scale, axes)
    # Where the fit is exact, a parameter of 0 is measured by the effects of the others.
    least = jnp.maximum(misfit, k.FINEST * norm(own * slopes)) / slopes
    return positive_or(jnp.maximum(axes, own), misfit / slopes), jnp.maximum(own, least)


def _entered(record: Record, problem: Problem, x: Array) -> Record:
    """Enter a point, with the residual of the test of success."""
    model, zero = LinearModel.at(problem, x), jnp.zeros_like(record.mu)
    errors = model.stationarity(model.lengths, zero)[0]
    found = Residuals(errors.max(), zero, zero)
    return record._replace(answer=record.answer._replace(x=x, f=model.cost, residuals=found))
