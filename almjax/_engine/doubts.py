"""Points that pass the stopping test for a wrong reason, and are denied success."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import beyond, largest_each
from .._core.problem import Linearisation, Problem
from .context import Context
from .state import Attempt, State
from .terms import Terms
from .verdict import FLAT

_UNBALANCED = 100  # Tolerances of its terms, by which a slope fails the strict test beyond doubt.
_WEAK_HOLD = 1e-3  # A variable that must move a thousand units to balance its slope has no hold.
_NEAR_MINIMUM = 1e-4  # Curvature that balances it within this share of a unit shows a minimum.
_PLAIN = 1e-2  # No error in the multipliers leaves this share of the terms of a slope unbalanced.
_BLURRED = 1e-3  # A share of the objective that rounding in the rows must not be worth.
_GOING = 1e-2  # A step of this share of a variable is no rounding at a minimum.
_SAME = 0.1  # Even an ill-conditioned minimum is found again to within this share of its terms.
_SPENT = 1e-8  # A variable that is worth less of the misfit than this was not fitted to anything.
_LASTING = 1e-3  # A step that leaves this share of the residuals does not lead to their root.
_LEAP = 10  # A function that was alive at the start does not saturate within less growth.
_GONE = 1e4  # A size that has grown or shrunk by this much has left its first unit behind.


def doubtful(attempt: Attempt, state: State, context: Context, dx: Array) -> Array:
    """`dx` is the step that was found last: Newton's, or one that failed to lead on."""
    columns = context.here.jacobian.column_sizes(lax.rsqrt(context.problem.omega))
    flat = _on_plateau(context, columns) | _on_asymptote(state, context, dx, columns)
    flat |= _leapt(attempt, state, context, columns)
    unsure = _overlooked(context) | _blurred(context)
    return context.is_fit & flat | unsure | _dwarfed(attempt, state, context)


def endless(state: State, context: Context, dx: Array, gain: Array) -> Array:
    """Whether a fit's step `dx`, with this `gain`, follows an asymptote.

    Only rounding would end it, at a seeming minimum. Down a true valley the gains grow with x, and
    on the way to a far minimum the slope is plain.
    """
    terms, within = context.terms, FLAT * context.tol
    level = (abs(context.gradient[: dx.size]) <= within * terms.pulls).all()
    going = (_cancelling(state, context) | _far(state, context) & level) & (abs(dx) > terms.unit)
    slight = gain < within * context.problem.penalty(context.here.rows).sum()
    return context.is_fit & going.any() & slight


def sunk(attempt: Attempt, state: State, context: Context, d_rows: Array) -> tuple[Array, Array]:
    """Whether the soft rows' data lie so far below their units that any misfit passes for zero.

    And whether a fit that did so earlier is stranded. Neither is so if the step's change `d_rows`
    removes the rows, which are then indeed on their way to zero.
    """
    problem, rows, terms = context.problem, context.here.rows, context.terms
    at_start = context.here.jacobian.row_sums(abs(attempt.given / state.scaling.x))
    misfits = map(problem.violation, (rows, rows + d_rows))
    sizes = at_start, terms.reach, abs(rows) + terms.in_rows, *misfits
    weights = jnp.where(problem.hard, 0, lax.rsqrt(problem.omega))
    origin, reach, level, misfit, left = largest_each(*(weights * v for v in sizes))
    lasting = left > jnp.maximum(problem.eps**0.75 * level, _LASTING * misfit)
    lasting &= level > problem.eps**3 * origin  # Or a root at zero would be chased to underflow.
    low = (context.is_fit | (context.optimality.excess > 0)) & (_GONE * level < reach)
    return lasting & low, lasting & ~low & _stranded(attempt, state, context)


def bulk(problem: Problem, here: Linearisation, terms: Terms) -> Array:
    """The soft rows' penalty if their terms did not cancel."""
    return problem.penalty(-abs(here.rows) - terms.in_rows).sum()


def _cancelling(state: State, context: Context) -> Array:
    """Whether the rows' terms have grown far beyond what any residual has asked for."""
    size = bulk(context.problem, context.here, context.terms) * state.scaling.objective
    return context.problem.eps**0.5 * size > state.leanest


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


def _on_plateau(context: Context, columns: Array) -> Array:
    """Whether a fit has a variable that still pulls one way, but has lost all hold on the rows.

    Its slope is tiny in any unit, as at a minimum, but only because a function has saturated.
    """
    problem, terms, x = context.problem, context.terms, context.point.x
    slope = beyond(context.gradient[: x.size], context.optimality.rounding.gradient)
    hold = columns**2 * terms.unit
    # The hold also vanishes where a residual is least, and only curvature tells the two apart.
    lost = hold < (problem.eps if problem.backend.first_order else _WEAK_HOLD) * slope
    balanced = _UNBALANCED * context.tol * terms.pulls + _NEAR_MINIMUM * terms.diagonal * terms.unit
    lost &= (slope > balanced) & ~context.optimality.active[1]
    lost &= abs(x) > problem.eps**0.5 * terms.unit
    return lost.any()


def _on_asymptote(state: State, context: Context, dx: Array, columns: Array) -> Array:
    """Whether a fit with a misfit left has a variable that has run away, and would go on.

    Those that have gone so far that going further changes nothing, alone or together, show no step.
    """
    problem, rows, unit = context.problem, context.here.rows, context.terms.unit
    going = _gone(state, context) & (abs(dx) > _GOING * unit)
    far, slight = _far(state, context), _SPENT * problem.penalty(rows).sum()
    further = context.here.jacobian.times(jnp.where(far, context.point.x, 0))
    together = problem.penalty(-abs(further)).sum()
    spent = far & (jnp.minimum((columns * unit) ** 2, together) < slight)
    return (going | spent).any() & _has_misfit(context)


def _leapt(attempt: Attempt, state: State, context: Context, columns: Array) -> Array:
    """Whether a fit's variable may have leapt to where its function is flat to the last digit.

    That looks like a minimum beyond a hinge. Only short steps, which meet a plateau's edge, tell.
    """
    problem, x = context.problem, context.point.x
    unseen = problem.eps**2 * problem.penalty(context.here.rows).sum()
    grown = abs(x) > _LEAP * abs(attempt.given / state.scaling.x)
    dead = (grown & ((columns * x) ** 2 <= unseen)).any()
    dead |= ((columns * context.terms.unit) ** 2 <= unseen).all()
    return dead & _has_misfit(context) & ~attempt.timid


def _stranded(attempt: Attempt, state: State, context: Context) -> Array:
    """Whether a fit that sank below its units has come to rest where its terms cancel.

    It may have run out on an asymptote while no unit showed the growth. Two attempts do not stop at
    the same place on one, as they do at a minimum.
    """
    problem, here, x = context.problem, context.here, context.point.x
    size = bulk(problem, here, context.terms)
    net = problem.penalty(-abs(here.rows) - abs(here.jacobian.times(x))).sum()
    apart = here.jacobian.row_sums(abs(x - attempt.last_end / state.scaling.x))
    confirmed = attempt.timid & (problem.penalty(-apart).sum() <= _SAME**2 * size)
    return state.astray & (problem.eps**0.5 * size > net) & ~confirmed


def _has_misfit(context: Context) -> Array:
    violation = context.problem.violation(context.here.rows)
    return beyond(violation, context.tol * context.terms.in_rows).any()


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


def _gone(state: State, context: Context, growth: float = _GONE) -> Array:
    return context.terms.unit > growth * state.original.x / state.scaling.x


def _far(state: State, context: Context) -> Array:
    """Which variables have left their first unit half the digits behind."""
    return _gone(state, context, max(_GONE, context.problem.eps**-0.5))
