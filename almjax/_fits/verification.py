"""What the Gauss-Newton step says of a fit's point, in the terms of the test of success."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import beyond, largest_each
from .._engine import constants as k
from .._engine.optimality import NewtonCheck, is_solution, longest_step, relative_moves
from .._engine.scaling import positive_or
from .._linear.orthogonal import Square
from .linear_model import LinearModel
from .trust_region import Step

_LARGE = 1e-4  # Residuals above this share of their terms have a curvature of their own.
_CANCELLING = 1e5  # Terms this many times the residuals leave a singular fit in doubt.


class Verdict(NamedTuple):
    """The test of success at one point of a fit."""

    converged: Array
    """Whether the point passes, and no further step is worth taking."""
    error: Array
    """The largest entry of the gradient beside its `terms`."""
    terms: Array
    length: Array
    """The length beside which each variable is wanted."""
    newton_size: Array
    regular: Array
    """For each free variable, whether JᵀJ determines it to rounding."""


def verify(
    model: LinearModel,
    square: Square,
    axes: Array,
    step: Step,
    *,
    data_error: Array,
    loose: Array,
    tol: Array,
) -> Verdict:
    """Test the point from which `step` leads. Once the fit is `loose`, it is polished no further.

    The Gauss-Newton step shows nothing along a direction that was dropped from J as rounding. Nor
    does it where JᵀJ is nearly singular at a minimum with large residuals: there the trust region
    stands for their own curvature, and a second descent confirms the point. Either way rounding
    must not hide a gain, as it does far along an asymptote, where huge parameters cancel.
    """
    x, eps, longest = model.x, model.problem.eps, longest_step(tol)
    own = model.lengths
    length = jnp.maximum(own, eps * model.scale)
    errors, terms = model.stationarity(length, data_error)
    move = _beyond_rounding(model, square, axes, step)
    # While steps gain, they go on to what the region resolves, though x be next to nothing.
    finest = jnp.maximum(own, eps * positive_or(axes, 1))
    at_rounding = model.square <= eps**2 * model.terms_square
    pursued = jnp.where(loose | at_rounding, move, step.newton * axes)
    error, size, newton_size, damped_size, offsets = largest_each(
        errors,
        relative_moves(x, move, length),
        relative_moves(x, pursued, finest),
        relative_moves(x, step.move * axes, length),
        beyond(x, model.scale) * model.slopes,
    )

    columns = jnp.where(model.slopes > 0, model.slopes * axes / model.size, 1)
    condition = jnp.max(abs(step.newton_factor) * columns, axis=0)
    dropped = ((model.slopes > 0) & ~(condition < eps**-k.LEVEL)).any()
    large = (model.square > _LARGE**2 * model.terms_square) & (size > longest)
    level = jnp.where(large, damped_size, size) <= longest
    level &= model.is_exact | (offsets <= _CANCELLING * model.size)
    passes = is_solution(error, NewtonCheck(size, jnp.zeros_like(tol), dropped | large, level), tol)

    # A step that would remove most of the misfit is worth taking even if it is short.
    removes_misfit = 2 * square.target @ square.target > model.square
    polished = loose | (newton_size <= tol * jnp.where(removes_misfit, 1 / k.POLISH, k.STEP))
    return Verdict(passes & polished, error, terms, length, newton_size, condition < eps**-0.5)


def _beyond_rounding(model: LinearModel, square: Square, axes: Array, step: Step) -> Array:
    """Return the Gauss-Newton step, less the part that the residuals' rounding may have caused.

    That part is |J⁺| times the rounding. A parameter whose answer is zero never gets a shorter
    step. An ill-conditioned J⁺ would hide any step, so the step's change in the residuals must be
    within their rounding too.
    """
    eps, factor, change = model.problem.eps, step.newton_factor, step.newton @ square.columns
    noise = lambda: eps * (abs(factor.T @ (factor @ model.scaled_columns(axes))) @ model.terms)
    gains_nothing = change @ change <= eps**2 * model.terms_square
    return beyond(step.newton, lax.cond(gains_nothing, noise, lambda: jnp.zeros_like(axes))) * axes
