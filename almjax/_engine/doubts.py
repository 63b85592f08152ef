"""Points that pass the stopping test for a wrong reason, and are denied success."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import beyond
from .context import Context
from .state import Attempt, State

_UNBALANCED = 100  # Tolerances of its terms, by which a slope fails the strict test beyond doubt.
_WEAK_HOLD = 1e-3  # A variable that must move a thousand units to balance its slope has no hold.
_NEAR_MINIMUM = 1e-4  # Curvature that balances it within this share of a unit shows a minimum.
_PLAIN = 1e-2  # No error in the multipliers leaves this share of the terms of a slope unbalanced.
_BLURRED = 1e-3  # A share of the objective that rounding in the rows must not be worth.
_GOING = 1e-2  # A step of this share of a variable is no rounding at a minimum.
_GONE = 1e4  # Without this much growth in x, a row outgrows its unit only if it started flat.


def doubtful(attempt: Attempt, state: State, context: Context, dx: Array) -> Array:
    """`dx` is the Newton step."""
    is_fit = ~context.terms.has_objective & ~context.problem.hard.any()
    astray = _on_plateau(context) | _on_asymptote(state, context, dx)
    unsure = _overlooked(context) | _blurred(context)
    return is_fit & astray | unsure | _dwarfed(attempt, state, context)


def _blurred(context: Context) -> Array:
    """Whether the soft rows pull so hard against each other that their rounding decides f."""
    problem, y = context.problem, context.optimality.y
    size = context.units.objective + problem.penalty(-problem.omega * y).sum()
    worth = jnp.where(problem.hard, 0, y * problem.eps * context.terms.in_rows / size)
    return context.terms.has_objective & (jnp.linalg.norm(worth) > _BLURRED)


def _overlooked(context: Context) -> Array:
    """Whether a plain slope passes for none, because its variable's unit is mere rounding.

    Neither curvature nor a near bound limits what a move would gain.
    """
    problem, terms, x = context.problem, context.terms, context.point.x
    gradient, objective = context.gradient[: x.size], context.units.objective
    least = jnp.minimum(abs(gradient), terms.slopes)
    plain = least > jnp.maximum(_PLAIN * (terms.slopes + terms.pulls), terms.bends / _PLAIN)
    if problem.bounds is not None:
        gap = jnp.where(gradient > 0, x - problem.bounds[0], problem.bounds[1] - x)
        plain &= abs(gradient) * gap > context.tol**0.5 * objective
    return (plain & (abs(gradient) * terms.unit < problem.eps**0.75 * objective)).any()


def _on_plateau(context: Context) -> Array:
    """Whether a fit has a variable that still pulls one way, but has lost all hold on the rows.

    Its slope is tiny in any unit, as at a minimum, but only because a function has saturated.
    """
    problem, terms, x = context.problem, context.terms, context.point.x
    slope = beyond(context.gradient[: x.size], context.optimality.rounding.gradient)
    hold = context.here.jacobian.column_sizes(lax.rsqrt(problem.omega)) ** 2 * terms.unit
    # The hold also vanishes where a residual is least, and only curvature tells the two apart.
    lost = hold < (problem.eps if problem.backend.first_order else _WEAK_HOLD) * slope
    balanced = _UNBALANCED * context.tol * terms.pulls + _NEAR_MINIMUM * terms.diagonal * terms.unit
    lost &= (slope > balanced) & ~context.optimality.active[1]
    lost &= abs(x) > problem.eps**0.5 * terms.unit
    return lost.any()


def _on_asymptote(state: State, context: Context, dx: Array) -> Array:
    """Whether a fit with a misfit left has a variable that has run away, and would go on."""
    misfit = beyond(
        context.problem.violation(context.here.rows), context.tol * context.terms.in_rows
    )
    return (_gone(state, context) & (abs(dx) > _GOING * context.terms.unit)).any() & misfit.any()


def outgrown(attempt: Attempt, state: State, context: Context) -> Array:
    """Which rows seem to hold only because x has run away, and their terms with it.

    Rounding is an excuse only if the first attempt got there.
    """
    problem, original = context.problem, state.original.rows / state.scaling.rows
    rounding = jnp.where(attempt.first_step == 0, context.optimality.rounding.rows, 0)
    residuals = problem.violation(context.here.rows + problem.omega * context.optimality.y)
    violated = beyond(residuals, rounding) > context.tol**0.5 * original
    return _gone(state, context).any() & violated


def _dwarfed(attempt: Attempt, state: State, context: Context) -> Array:
    """Whether a slope seems to vanish only because an earlier attempt ran away with f's unit."""
    terms, optimality, x = context.terms, context.optimality, context.point.x
    slope = beyond(context.gradient[: x.size] - optimality.z, optimality.rounding.gradient)
    original = state.original.objective / state.scaling.objective
    original /= state.original.x / state.scaling.x
    plain = slope > jnp.maximum(_PLAIN * (terms.slopes + terms.pulls), original)
    return (attempt.first_step > 0) & _gone(state, context).any() & plain.any()


def _gone(state: State, context: Context) -> Array:
    return context.terms.unit > _GONE * state.original.x / state.scaling.x
