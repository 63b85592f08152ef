"""A way down a valley of the soft rows' penalty that is too flat for the factorisation to show.

A shift hides any curvature below it, and so does the rounding in JᵀJ. The step is then short and
promises little, however far off the minimum is. Products with J itself keep twice the digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import repeat, select
from .._core.norms import beyond, sum_each
from .context import Context
from .newton import Direction
from .subproblem import Point, joined
from .system import System
from .verdict import FLAT, Findings

CLEAR = 0.1  # A gain is real from this share of the most that rounding can do.
_MOST_ITERATIONS = 30  # A few for each hidden direction.
_RADIUS = 3.0  # In the variables' units. Further out, no correction returns to a curved floor.
_COLLAPSED = 30  # A Newton step of this many units from a solution shows that J loses rank there.


class Descent(NamedTuple):
    step: Point
    """The Newton step without its shift."""
    due: Array
    """Whether it is to be tried in place of the shifted one."""
    optimal: Array
    """Whether the point is a solution, unless that trial gains."""
    unsettled: Array
    """Whether it is none even if the trial fails."""
    fall: Array
    """Of the valley's floor, over a few times the size of x. Infinite if it ends sooner."""


def descent(direction: Direction, findings: Findings, pull: Array | float, turn: Array) -> Descent:
    """Look beyond a seeming solution: if it is this step's `turn`, and always before success.

    `pull` is the barrier's gradient.
    """
    system, newton = direction.system, direction.step
    context = system.context
    problem = context.problem

    def look() -> Descent:
        penalties, noise = sum_each(
            problem.penalty(context.here.rows),
            abs(context.point.y) * context.optimality.rounding.rows,
        )
        size = abs(context.here.f) + penalties + context.terms.thrust
        least = FLAT * context.tol * size + noise
        last = _unshift(system, newton, pull, least)
        step = jax.tree.map(jnp.add, newton, last.extra)
        collapsed = (findings.distance > _COLLAPSED) & findings.exact
        due = (last.gain + findings.promise > least) & (context.distance(step.x) > 10 * context.tol)
        due &= findings.optimal | collapsed | (last.gain > findings.promise)
        level = _is_level(context, penalties)
        optimal = jnp.where(due, level & (findings.optimal | collapsed), findings.optimal)
        fall = jnp.where(due, last.fall * context.distance(context.point.x), jnp.inf)
        return Descent(step, due, optimal, due & ~level, fall)

    wanted = direction.found & context.solved_softly & (turn | findings.optimal)
    no, never = jnp.bool_(False), jnp.full_like(context.here.f, jnp.inf)
    return lax.cond(wanted, look, lambda: Descent(newton, no, findings.optimal, no, never))


def _is_level(context: Context, penalties: Array) -> Array:
    """Whether the conditions hold beside the misfit itself, which may be far below its terms."""
    problem, optimality, terms = context.problem, context.optimality, context.terms
    within, rounding = FLAT * context.tol, optimality.rounding
    defect = problem.violation(context.here.rows + problem.omega * optimality.y)
    misfit = problem.penalty(-beyond(defect, rounding.rows)).sum()
    slope = beyond(context.gradient[: terms.unit.size] - optimality.z, rounding.gradient)
    balanced = problem.movable(slope) <= within * (terms.slopes + terms.pulls)
    return (misfit <= within**2 * penalties) & balanced.all()


class _Iterate(NamedTuple):
    extra: Point
    """What is added to the Newton step."""
    search: Point
    residual: Array
    size: Array
    gain: Array
    """What `extra` would gain if it were not cut off at the radius."""
    fall: Array
    """What its last part gains if it is cut off. Otherwise infinite."""
    over: Array


def _unshift(system: System, newton: Point, pull: Array | float, least: Array) -> _Iterate:
    """Conjugate gradients with the shifted system as preconditioner, for a gain of `least`."""
    context = system.context
    terms, eps, n, free = context.terms, context.problem.eps, newton.x.size, system.kkt.free
    none = Point(*map(jnp.zeros_like, newton))
    noise = 4 * eps * (terms.slopes + terms.pulls)
    # No curvature shows below ε times the factor's, so a smaller residual hides no such gain.
    slight = eps * least

    def response(step: Point) -> Array:
        # In a pure fit H comes from y alone, whose error would swamp the valley's curvature.
        bend = jnp.where(terms.has_objective, context.hessian.times(step.x), 0)
        bend += system.hold.stiffness[:n] * step.x
        return jnp.where(free, bend - context.here.jacobian.transpose_times(step.y), 0)

    def iterate(last: _Iterate) -> _Iterate:
        solved = system.solve(joined(-last.residual, none.s), none.y, exact=False)
        size = jnp.sum(last.residual * solved.x)
        search = jax.tree.map(lambda z, p: z + size / last.size * p, solved, last.search)
        change = response(search)
        curvature = jnp.sum(search.x * change)
        whole, longest = size / abs(curvature), _RADIUS / context.distance(search.x)
        gain = last.gain + whole * size
        cut = (curvature <= 0) | (whole > longest) & (gain > least)
        length = jnp.where(cut, jnp.minimum(whole, longest), whole)
        extra = jax.tree.map(lambda d, p: d + length * p, last.extra, search)
        fall = jnp.where(cut & (whole > longest), length * size, jnp.inf)
        new = _Iterate(extra, search, last.residual - length * change, size, gain, fall, cut)
        usable = (size > slight) & (abs(last.residual) > noise).any() & jnp.isfinite(length)
        return select(usable, new, last._replace(over=jnp.bool_(True)))

    residual = jnp.where(free, -(context.gradient + pull)[:n], 0) - response(newton)
    hidden = jnp.sum((system.shift * system.metric.shifted + system.trace) * newton.x**2)
    zero = jnp.zeros_like(hidden)
    first = _Iterate(none, none, residual, zero + 1, zero, zero + jnp.inf, ~(hidden > slight))
    return repeat(iterate, first, until=lambda last: last.over, most=_MOST_ITERATIONS)
