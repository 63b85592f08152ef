"""Levenberg-Marquardt in a trust region, for a dense fit with at most bounds."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import iterate, select
from .._core.norms import beyond
from .._core.precision import FLOAT32
from .._engine import constants as k
from .._engine.answer import blank_answer, log, with_rounded_units
from .._engine.optimality import Optimality, activity_between, is_solution, step_size
from .._engine.restart import neighbour
from .._linear.dense import DenseBackend
from .._linear.gauss_newton import GaussNewton
from .._linear.orthogonal import Square, compress
from .._problem import ACTIVE, Answer, Problem, Settings, Start, Units
from .._status import RUNNING, Status, first_status
from .linear_model import LinearModel
from .region import FIRST_RADIUS, next_axes, next_radius
from .second_order import examine
from .trial import try_step
from .trust_region import Step, step_within

_LARGE = 1e-4  # Residuals above this share of their terms have a curvature of their own.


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

        units, finite, loose = model.units(origin), model.finite, state.idle >= k.IDLE
        move = _beyond_rounding(model, square, axes, step, loose)
        optimality, newton = model.optimality(units, tol, state.error), step_size(x, move, units.x)
        # Where JᵀJ is singular at a minimum with large residuals, the radius stands for the rest
        # of the Hessian.
        large = loose & (model.square > _LARGE**2 * model.terms_square)
        size = jnp.where(large, step_size(x, step.move * axes, units.x), newton)
        solved: Status | Array = Status.SUCCESS
        if x.dtype == FLOAT32:
            solved = jnp.where(_is_hidden(model, axes, step), Status.STALLED, solved)
        status = first_status(
            (finite & is_solution(optimality.error, size, zero, tol, loose), solved),
            (~finite & (state.idle >= k.RETREATS), Status.NONFINITE),
            (finite & (state.answer.steps >= settings.max_steps), Status.MAX_STEPS),
            (state.idle >= k.PATIENCE, Status.STALLED),
        )

        wanted, error = finite & (status == RUNNING), state.error
        if problem.rounded is not None:
            spurious = model.follows_rounding(step.newton * axes, wanted & (error == 0))
            wanted, error = wanted & ~spurious, jnp.where(spurious, problem.rounded.error, error)
        trial = try_step(model, square, axes, step, wanted)
        moved, norm = finite & trial.accepted, jnp.sqrt(model.square) * model.size
        lower = finite & (norm < state.least_norm * (1 - 1e-6))
        progress = lower | finite & (newton < 0.9 * state.least_step)
        answer = _noted(state.answer, model, optimality, step, units, tol)
        answer = answer._replace(status=status, regular=_is_regular(model, axes, step).all()[None])
        return _State(
            # From a point where a derivative is not finite, go halfway back.
            x=jnp.where(finite, jnp.where(moved, trial.x, x), (x + state.previous) / 2),
            previous=jnp.where(moved, x, state.previous),
            slopes=jnp.where(moved, model.slopes, 0),
            axes=jnp.where(finite, axes, state.axes),
            radius=jnp.where(finite, next_radius(state.radius, step, trial), state.radius / 4),
            least_norm=jnp.where(lower, norm, state.least_norm),
            least_step=jnp.where(progress, newton, state.least_step),
            idle=jnp.where(progress, 0, state.idle + 1),
            error=error,
            answer=log(answer, settings, moved, zero, step.damping, zero + 1),
        )

    none, never, near = jnp.zeros_like(origin), zero + jnp.inf, neighbour(problem, origin)
    first = _State(
        origin, near, none, none, zero + FIRST_RADIUS, never, never, jnp.int32(0), zero, blank
    )

    def descend_and_examine(state: _State) -> _State:
        """Step until a status holds. Then let the full Hessian confirm or overturn that status."""
        end = iterate(advance, state)
        answer, model = end.answer, LinearModel.at(problem, end.answer.x)
        scale = jnp.minimum(jnp.where(end.axes > 0, end.axes, 1), model.units(origin).x)
        found = examine(model, scale, answer.activity[1] != ACTIVE, tol)
        stalled = answer.status == Status.STALLED
        residuals = dataclasses.replace(answer.residuals, stationarity=found.step)
        solved = answer._replace(x=found.x, status=jnp.int32(Status.SUCCESS), residuals=residuals)
        goes_on = found.is_saddle & (stalled | (answer.status == Status.SUCCESS))
        answer = select(stalled & found.is_minimum, solved, answer)
        answer = answer._replace(status=jnp.where(goes_on, RUNNING, answer.status))
        return first._replace(x=found.x, previous=model.x, error=end.error, answer=answer)

    return with_rounded_units(iterate(descend_and_examine, first).answer)


def _step(model: LinearModel, square: Square, axes: Array, radius: Array) -> Step:
    """The trust region's step, in multiples of its axes."""
    to = lambda bound: jnp.where(bound == model.x, 0, (bound - model.x) / axes)
    bounds = model.problem.bounds
    # A radius of 0 would make the damping NaN.
    radius = jnp.maximum(radius, model.problem.eps**2)
    return step_within(square, radius, bounds and (to(bounds[0]), to(bounds[1])))


def _beyond_rounding(
    model: LinearModel, square: Square, axes: Array, step: Step, loose: Array
) -> Array:
    """Return the Gauss-Newton step, less the part that the residuals' rounding may have caused.

    That part is |J⁺| times the rounding. A parameter whose answer is zero never gets a shorter
    step. An ill-conditioned J⁺ would hide any step, so the residuals must be within their rounding
    too. Once the solve is `loose`, it is enough that the step's change in them is.
    """
    eps, factor, change = model.problem.eps, step.newton_factor, step.newton @ square.columns
    noise = eps * (abs(factor.T @ (factor @ model.scaled_columns(axes))) @ model.terms)
    gains_nothing = jnp.where(loose, change @ change, model.square) <= eps**2 * model.terms_square
    return beyond(step.newton, jnp.where(gains_nothing, noise, 0)) * axes


def _is_regular(model: LinearModel, axes: Array, step: Step) -> Array:
    """For each free variable, whether JᵀJ determines it to rounding, with columns of one size."""
    sizes = jnp.where(model.slopes > 0, model.slopes * axes / model.size, 1)
    return (abs(step.newton_factor) * sizes < model.problem.eps**-0.5).all(0)


def _is_hidden(model: LinearModel, axes: Array, step: Step) -> Array:
    """Whether a better fit may lie along a direction that rounding hides."""
    is_exact = model.square <= (k.ROUNDING * model.problem.eps) ** 2 * model.terms_square
    return ~is_exact & ((model.slopes > 0) & ~_is_regular(model, axes, step)).any()


def _noted(
    answer: Answer, model: LinearModel, optimality: Optimality, step: Step, units: Units, tol: Array
) -> Answer:
    """Enter the point, or if it is not finite, only that the residuals are to blame."""
    unit, no_rows = jnp.where(model.slopes > 0, model.noticed, 1), answer.y
    noted = answer._replace(
        x=model.x,
        f=model.cost,
        faulty=(jnp.zeros_like(answer.f), no_rows),
        residuals=optimality.residuals,
        units=Units(unit, no_rows, model.size * model.size),
    )
    if model.problem.bounds is not None:
        held = (step.side != 0) & (step.move == 0)
        multiplier = model.gradient / optimality.gradient_unit
        of_x = activity_between(model.problem.bounds, model.x, units.x, multiplier, tol)
        z = jnp.where(held, model.gradient, 0)
        noted = noted._replace(z=z, activity=(answer.activity[0], of_x))
    blamed = answer._replace(faulty=(jnp.full_like(answer.f, jnp.inf), no_rows))
    return select(model.finite, noted, blamed)
