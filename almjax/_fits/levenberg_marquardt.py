"""Levenberg-Marquardt in a trust region, for a dense fit with at most bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import iterate, select
from .._core.norms import norm, reciprocal
from .._core.precision import FLOAT32
from .._engine import constants as k
from .._engine.activity import activity_between
from .._engine.answer import blank_answer, log, with_rounded_units
from .._engine.restart import neighbour
from .._engine.scaling import positive_or
from .._linear.dense import DenseBackend
from .._linear.gauss_newton import GaussNewton
from .._linear.orthogonal import Square, compress
from .._problem import Answer, Problem, Settings, Start, Units
from .._solution import Residuals
from .._status import RUNNING, Status, first_status
from .linear_model import LinearModel
from .region import FIRST_RADIUS, next_axes, next_radius
from .second_descent import SecondDescent, is_doubtful, second_start
from .trial import try_step
from .trust_region import Step, step_within
from .verification import Verdict, verify


class _State(NamedTuple):
    x: Array
    previous: Array
    slopes: Array
    """The Jacobian's column sizes at the previous point, or 0 after a rejected step."""
    axes: Array
    radius: Array
    least_norm: Array
    least_step: Array
    idle: Array
    """Passes since either of those two records fell."""
    error: Array
    """The relative error in J: that of its data, once they have proved to hide its rank."""
    second: SecondDescent
    answer: Answer

    @property
    def status(self) -> Array:
        return self.answer.status


def suits(problem: Problem) -> bool:
    backend = problem.backend
    is_dense_fit = isinstance(backend, GaussNewton) and isinstance(backend.inner, DenseBackend)
    return is_dense_fit and not problem.omega.size


def run(problem: Problem, start: Start, settings: Settings) -> Answer:
    blank, tol = blank_answer(problem, start, settings), settings.tol
    blank = blank._replace(regular=jnp.zeros(1, bool))
    origin, zero = blank.x, jnp.zeros_like(tol)

    def advance(state: _State) -> _State:
        x, model = state.x, LinearModel.at(problem, state.x)
        axes = next_axes(model, state.axes, x - origin, x - state.previous, state.slopes)
        columns, target = compress(model.columns, model.b, state.error)
        square = Square(columns * (model.slopes * axes / model.size)[:, None], target)
        step = _step(model, square, axes, state.radius)

        loose = state.idle >= k.IDLE
        verdict = verify(model, square, axes, step, data_error=state.error, loose=loose, tol=tol)
        finite, regular, newton = model.finite, verdict.regular, verdict.newton_size
        again = state.second.goes_on(model, state.answer, state.error)
        out_of_steps = ~again & (state.answer.steps >= settings.max_steps)
        own = _status(model, verdict.converged, regular, out_of_steps, state.idle)

        # A variable whose slope is exactly zero at its start may be on a plane of symmetry.
        symmetric = (x == origin) & (model.gradient == 0) & (model.slopes > 0)
        scale = jnp.minimum(positive_or(axes, 1), jnp.maximum(model.noticed, model.scale))
        free = jnp.where((step.side != 0) & (step.move == 0), 0, scale)
        begins = ~again & is_doubtful(model, own, (symmetric | ~regular).any(), free)
        kept = state.second.judged(state.answer, model, own, norm((x - state.answer.x) / scale))
        noted = _noted(state.answer, model, step, verdict, tol)
        noted = noted._replace(status=jnp.where(begins, RUNNING, own), regular=regular.all()[None])
        answer = select(again, kept, noted)

        wanted, error = finite & (own == RUNNING), state.error
        if problem.rounded is not None:
            spurious = model.follows_rounding(step.newton * axes, wanted & (error == 0))
            wanted, error = wanted & ~spurious, jnp.where(spurious, problem.rounded.error, error)
        trial = try_step(model, square, axes, step, wanted)
        moved, misfit = finite & trial.accepted, jnp.sqrt(model.square) * model.size
        lower = finite & (misfit < state.least_norm * (1 - 1e-6))
        progress = lower | finite & (newton < 0.9 * state.least_step)
        # From a point where a derivative is not finite, go halfway back.
        onward = jnp.where(finite, jnp.where(moved, trial.x, x), (x + state.previous) / 2)
        radius = jnp.where(finite, next_radius(state.radius, step, trial), state.radius / 4)
        return _State(
            x=jnp.where(begins, second_start(model, scale), onward),
            previous=jnp.where(moved | begins, x, state.previous),
            slopes=jnp.where(moved, model.slopes, 0),
            axes=jnp.where(finite, jnp.where(begins & (axes == 0), scale, axes), state.axes),
            radius=jnp.where(begins, FIRST_RADIUS, radius),
            least_norm=jnp.where(begins, jnp.inf, jnp.where(lower, misfit, state.least_norm)),
            least_step=jnp.where(progress, newton, state.least_step),
            idle=jnp.where(progress | begins, 0, state.idle + 1),
            error=error,
            second=state.second.next(again, begins, own),
            answer=log(answer, settings, moved & ~again, zero, step.damping, zero + 1),
        )

    none, never, near = jnp.zeros_like(origin), zero + jnp.inf, neighbour(problem, origin)
    count = jnp.int32(0)
    first = _State(
        origin,
        near,
        none,
        none,
        zero + FIRST_RADIUS,
        never,
        never,
        count,
        zero,
        SecondDescent(count, count),
        blank,
    )
    return with_rounded_units(iterate(advance, first).answer)


def _status(
    model: LinearModel, converged: Array, regular: Array, out_of_steps: Array, idle: Array
) -> Array:
    """Return the status of the descent that is running."""
    solved = jnp.int32(Status.SUCCESS)
    if model.x.dtype == FLOAT32:  # A better fit may lie along a direction that rounding hides.
        hidden = ~model.is_exact & ((model.slopes > 0) & ~regular).any()
        solved = jnp.where(hidden, Status.STALLED, solved)
    return first_status(
        (model.finite & converged, solved),
        (~model.finite & (idle >= k.RETREATS), Status.NONFINITE),
        (model.finite & out_of_steps, Status.MAX_STEPS),
        (idle >= k.PATIENCE, Status.STALLED),
    )


def _step(model: LinearModel, square: Square, axes: Array, radius: Array) -> Step:
    """The trust region's step, in multiples of its axes."""
    to = lambda bound: jnp.where(bound == model.x, 0, (bound - model.x) / axes)
    bounds = model.problem.bounds
    # A radius of 0 would make the damping NaN.
    radius = jnp.maximum(radius, model.problem.eps**2)
    if bounds is None:
        return step_within(square, radius, None)
    noise = model.problem.eps**0.75 * jnp.sqrt(model.terms_square) / model.size
    return step_within(square, radius, (to(bounds[0]), to(bounds[1])), noise * model.slopes * axes)


def _noted(answer: Answer, model: LinearModel, step: Step, verdict: Verdict, tol: Array) -> Answer:
    """Enter the point, or if it is not finite, only that the residuals are to blame."""
    unit, no_rows = jnp.where(model.slopes > 0, model.noticed, 1), answer.y
    noted = answer._replace(
        x=model.x,
        f=model.cost,
        faulty=(jnp.zeros_like(answer.f), no_rows),
        residuals=Residuals(verdict.error, *[jnp.zeros_like(tol)] * 2),
        units=Units(unit, no_rows, model.size * model.size),
    )
    if model.problem.bounds is not None:
        held = (step.side != 0) & (step.move == 0)
        multiplier = model.gradient * reciprocal(verdict.terms)
        of_x = activity_between(model.problem.bounds, model.x, verdict.length, multiplier, tol)
        z = jnp.where(held, model.gradient, 0)
        noted = noted._replace(z=z, activity=(answer.activity[0], of_x))
    blamed = answer._replace(faulty=(jnp.full_like(answer.f, jnp.inf), no_rows))
    return select(model.finite, noted, blamed)
