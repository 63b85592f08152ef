"""What the engine does when plain Newton steps go wrong."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import select
from .._core.norms import largest_each
from .._core.problem import Problem, Units
from .context import Context
from .line_search import Search
from .merit import Merit
from .newton import Direction
from .state import Attempt, Safeguards, State
from .subproblem import Point
from .units import neighbour
from .verdict import FLAT, SHORT, Findings, hard_error, runaway

_CUT_SHORT = 0.15  # A step cut to less than this shows a poor model: the next one is damped.
_LEAST_DAMPING = 1e-4  # The first damping, in the metric.
_NO_DAMPING = 1e-12  # Damping that has decayed below this is dropped.
_TOKEN = 1e-3  # A step cut to less than this is no move.
_QUIET = 30  # Steps without gain, after which the iterates are drifting along a flat valley.
_RESTING = 20  # Ever more damped steps, which let the multipliers settle there.
_REFUTED = 1e-2  # A step cut to less than this shows that a guessed unit is too large.
_NEARLY_FEASIBLE = 1e-3  # With more violation, a step that gains nothing is at work on the rows.
_CREEPING = 1e-4  # Less violation than this is what any step along curved rows leaves.
_VANISHED = 1e-6  # This share of f is as good as nothing.
_SLOW = 1e-2  # Newton's method gains more than this share of f on its way to a distant minimum.


def blank(zero: Array) -> Safeguards:
    count, never = jnp.int32(0), zero + jnp.inf
    return Safeguards(
        shift=zero,
        damping=zero,
        failures=count,
        polished=count,
        distance=never,
        excess=never,
        travel=zero,
        quiet=count,
        idle=count,
        rests=count,
        least_violation=never,
        waited=count,
    )


def retreat(attempt: Attempt, state: State, problem: Problem) -> State:
    """Leave a point with no finite derivatives: go back, or from the start to a neighbour."""
    walls, (before, walls_before) = attempt.engine.walls, state.previous
    halfway = jax.tree.map(lambda a, b: (a + b) / 2, before, state.point)
    finished = walls.is_inside(walls_before) & ~walls.is_inside(state.walls)
    point, wall_state = select(
        finished, state.previous, (halfway, walls.ask_for_barrier(state.walls))
    )
    x = state.point.x
    nearby = state.point._replace(x=neighbour(problem, x, jnp.where(x == 0, 1, abs(x)), 1e-2))
    return state._replace(
        point=select(state.calibrated, point, nearby),
        walls=wall_state,
        safeguards=state.safeguards._replace(failures=state.safeguards.failures + 1),
    )


def catch_up(search: Search, point: Point, step: Point) -> Point:
    """After a very short step y still takes all of its own, or a wrong y would keep them short."""
    lagging = search.accepted & (search.length < _TOKEN) & (search.share < 0.1)
    return search.point._replace(y=jnp.where(lagging, point.y + step.y, search.point.y))


def sweep(context: Context, findings: Findings, point: Point) -> Point:
    """Round to zero the dust that keeps rows such as x₁x₂ = 0 from holding at a solution."""
    stuck = context.solved & ~context.optimality.rows_hold & ~findings.converging
    dust = stuck & (abs(point.x) < 100 * context.problem.eps * context.terms.unit)
    return point._replace(x=context.problem.clip(jnp.where(dust, 0, point.x)))


def revise_units(context: Context, x0: Array, step: Point, search: Search) -> Units:
    """Take back a unit that was raised above its variable's start, if a move that far fails.

    A slope can be small because the start is near zero, or because a function has saturated.
    """
    refuted = (search.share < _REFUTED) & (x0 != 0) & (abs(step.x) > context.terms.unit)
    proven, first = jnp.maximum(abs(x0), abs(search.point.x - context.point.x)), context.first
    return first._replace(x=jnp.where(refuted, jnp.minimum(first.x, proven), first.x))


def after_step(
    attempt: Attempt,
    state: State,
    direction: Direction,
    merit: Merit,
    findings: Findings,
    search: Search,
) -> Safeguards:
    context, guards, shift = merit.context, state.safeguards, direction.system.shift
    problem, point, optimality = context.problem, context.point, context.optimality

    quiet = jnp.maximum(guards.quiet + _quietness(state, context, findings, search), 0)
    # With any other schedule, steps that gain nothing are put down to that schedule.
    idle = jnp.where(attempt.engine.schedule._safeguarded & (quiet > _QUIET), guards.idle + 1, 0)
    rested = idle > _RESTING
    damping = jnp.where(search.share < 1, guards.damping, guards.damping / 10)
    damping = jnp.where(search.share < _CUT_SHORT, jnp.maximum(10 * shift, _LEAST_DAMPING), damping)
    damping = jnp.where(idle > 0, jnp.maximum(4 * shift, _LEAST_DAMPING), damping)

    new = search.point
    violation, in_y = largest_each(
        problem.violation(context.here.rows + problem.omega * optimality.y) / context.first.rows,
        (new.y - point.y) / (abs(point.y) + context.units.multipliers),
    )
    in_x = context.distance(new.x - point.x)
    moved = (jnp.maximum(in_x, in_y) > 100 * problem.eps) & (search.share > _TOKEN)
    progress = search.accepted & (moved | findings.converging | (-search.change > merit.noise))
    halved = (violation < guards.least_violation / 2) | optimality.rows_hold
    # A first attempt that creeps along the rows has too sharp a penalty. A later one may creep.
    halved |= (hard_error(context) < _CREEPING) & (attempt.first_step > 0)
    return Safeguards(
        shift=jnp.where(direction.indefinite, shift, guards.shift),
        damping=jnp.where(rested | (damping < _NO_DAMPING), 0, damping),
        failures=jnp.where(progress, 0, guards.failures + 1),
        polished=jnp.where(context.solved, guards.polished + 1, 0),
        distance=findings.distance,
        excess=optimality.excess,
        travel=jnp.maximum(guards.travel, in_x),
        quiet=jnp.where(rested, 0, quiet),
        idle=idle,
        rests=guards.rests + rested.astype(jnp.int32),
        least_violation=jnp.where(halved, violation, guards.least_violation),
        waited=jnp.where(halved, 0, guards.waited + 1),
    )


def _quietness(state: State, context: Context, findings: Findings, search: Search) -> Array:
    """What a step adds to the evidence that the iterates drift along a flat valley."""
    size, original = abs(context.here.f), state.original.objective / state.scaling.objective
    # If the valley leads to f = 0 at infinity, each step still gains a share of what is left.
    (growth,) = largest_each(context.point.x / context.first.x)
    fading = (growth > 1 / _VANISHED) & (-search.change < _SLOW * size)
    fading = (size < _VANISHED * original) & (fading | (growth > _SLOW * runaway(size.dtype)))
    flat = ((findings.own_gain <= FLAT * context.tol) | fading) & context.terms.has_objective
    flat &= context.optimality.residuals.feasibility < _NEARLY_FEASIBLE
    # Long steps that gain nothing are plainer evidence than short ones, which may be converging.
    drifting = (findings.distance > SHORT) & (findings.own_gain < _VANISHED)
    return jnp.where(flat, jnp.where(drifting, 4, 1), -5)


def least_shift(guards: Safeguards, context: Context) -> Array:
    """At a solution the step must be Newton's own, to tell how far off x is."""
    return jnp.where(context.solved & (guards.idle == 0), 0, guards.damping)


def least_slope(state: State, thrust: Array) -> Array:
    """Along a flat valley, a slope counts against f's steepest over the variable's first unit."""
    return jnp.where(state.safeguards.idle > 0, thrust / state.first.x, 0)
