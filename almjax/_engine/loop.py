"""One flat loop: assess the point, consult the schedule, take a Newton step.

There is no inner loop. A subproblem ends when the schedule moves λ or ω̃.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import select
from .._core.problem import Answer, Linearisation, Problem
from .._linear.interface import Hessian
from .._status import RUNNING, Status, first_status
from . import outer, saddle, safeguards, valley, verdict
from .answer import log, note_point, note_undefined
from .best import keep_best, level_of
from .context import Context
from .doubts import bulk, doubtful, endless, outgrown, sunk
from .line_search import Limits, Search, line_search
from .merit import Merit, merit_along
from .newton import Direction, newton_step
from .optimality import assess
from .start import calibrate
from .state import Attempt, State
from .subproblem import joined, of_inequalities
from .system import metric
from .terms import Terms, are_finite, measure
from .units import follow, within_reason
from .walls import Outcome

_REACH = 30.0  # The longest step, in units: further off, a model of f says nothing.
_TIMID_REACH = 0.3
_GUESSED_REACH = 3000  # For a variable that starts at zero, whose unit is a cautious guess.


def advance(attempt: Attempt, state: State) -> State:
    """One pass of the loop. It holds the only copy of the derivatives in the program."""
    problem = attempt.problem.in_units(state.scaling)
    x, y = state.point.x, state.point.y
    here = problem.linearise(x)
    hessian = problem.backend.hessian(problem.model, x, y)
    first = within_reason(state.first, state.units, here, attempt.x0 / state.scaling.x)
    state = state._replace(first=select(state.calibrated, first, state.first))
    terms = measure(problem, here, hessian, x, y, state.first.x)
    finite = are_finite(here, terms)

    def prepare() -> State:
        lost = safeguards.retreat(attempt, state, problem)
        stuck = lost.safeguards.failures > verdict.MOST_FAILURES
        answer = note_undefined(state.answer, here, terms)
        answer = answer._replace(status=first_status((stuck & ~finite, Status.NONFINITE)))
        none = jnp.zeros_like(here.f)
        lost = lost._replace(
            answer=log(answer, attempt.settings, jnp.bool_(False), none, none, none)
        )
        return select(finite, calibrate(attempt, state, problem, here, terms), lost)

    ready = finite & state.calibrated
    step = lambda: _step(attempt, *_survey(attempt, state, problem, here, hessian, terms), ready)
    return lax.cond(ready, step, prepare)


def _survey(
    attempt: Attempt,
    state: State,
    problem: Problem,
    here: Linearisation,
    hessian: Hessian,
    terms: Terms,
) -> tuple[State, Context]:
    """Assess the point, and choose the subproblem."""
    tol, old = attempt.settings.tol, state.units
    point = state.point
    units = follow(old, state.first, problem, here, terms, point.x, point.y, state.omega_tilde)
    units = units._replace(rows=jnp.where(attempt.uniform, old.rows, units.rows))
    units = select(state.fresh & (state.answer.steps > attempt.first_step), units, old)
    leanest = jnp.fmin(state.leanest, bulk(problem, here, terms) * state.scaling.objective)
    state = state._replace(units=units, leanest=leanest)

    admissible = problem.admissible(point.y)
    gradient = problem.lagrangian_gradient(point.x, admissible)
    least_slope = safeguards.least_slope(state, terms.thrust)
    optimality = assess(
        problem,
        here,
        terms,
        units,
        x=point.x,
        y=admissible,
        gradient=gradient,
        tol=tol,
        least_slope=least_slope,
    )
    if problem.n_ineq:
        gradient -= here.jacobian.transpose_times(point.y - admissible)
    gradient = joined(problem.movable(gradient), of_inequalities(point.y, point.s))
    standing = outer.stand(attempt, state, problem, here, terms, optimality, gradient)
    unit = outer.penalty_unit(attempt, state)
    state = outer.consult(attempt, state, problem, here, optimality, standing, unit)
    sub = outer.subproblem(attempt, state, problem, unit, verifying=optimality.error <= tol)
    return state, Context(
        problem=problem,
        point=point,
        here=here,
        hessian=hessian,
        gradient=gradient,
        terms=terms,
        units=units,
        first=state.first,
        optimality=optimality,
        standing=standing,
        sub=sub,
        defect=sub.defect(here.rows, point),
        walls=state.walls,
        tol=tol,
    )


class _Move(NamedTuple):
    direction: Direction
    merit: Merit
    findings: verdict.Findings
    escaping: Array
    """Whether the direction leads out of a saddle or down a valley, and is not Newton's."""
    least_gain: Array
    """What it must then bring."""
    descent: valley.Descent


def _direct(attempt: Attempt, state: State, context: Context, wanted: Array) -> _Move:
    """The Newton step, or a way on from a point that only seems to be a solution."""
    walls, guards = attempt.engine.walls, state.safeguards
    shifted = metric(context)
    resting = context.units.objective / context.first.x**2
    shifted = shifted._replace(shifted=jnp.where(guards.idle > 0, resting, shifted.shifted))
    least = safeguards.least_shift(guards, context)
    direction = newton_step(context, shifted, walls, least, guards.shift, wanted)
    steps, pull = state.answer.steps - attempt.first_step, walls.pull(context, direction.plan)
    merit = merit_along(context, direction.step, pull, steps)
    findings = verdict.examine(direction, merit, guards, walls.quadratic)

    # After a failure the Newton step has its turn.
    down = valley.descent(direction, findings, pull, turn=guards.failures == 0)
    findings, escaping = findings._replace(optimal=down.optimal), down.due
    step, least_gain = select(escaping, down.step, direction.step), valley.CLEAR * merit.noise
    if not context.problem.backend.first_order:
        suspect = direction.found & direction.indefinite & findings.stationary & (guards.idle == 0)
        suspect &= direction.system.shift > saddle.SIGNIFICANT
        out, curved = saddle.escape(direction.system, suspect)
        plain = 10 * merit.noise + context.problem.eps * context.units.objective
        step, least_gain = select(curved, (out, plain), (step, least_gain))
        escaping |= curved
    merit = merit.across(step.x, escaping)
    direction = direction._replace(step=step)
    return _Move(direction, merit, findings, escaping, least_gain, down)


def _step(attempt: Attempt, state: State, context: Context, ready: Array) -> State:
    walls, guards = attempt.engine.walls, state.safeguards
    can_enter = walls.can_enter(context) & ~walls.is_inside(state.walls)
    move = _direct(attempt, state, context, ready & ~(can_enter & walls.wants_barrier(state.walls)))
    direction, findings, plan = move.direction, move.findings, move.direction.plan
    finishing = walls.finishing(context, plan)

    # The verdict before the line search, which an escape can still overturn.
    blind = context.solved & direction.found & walls.at_blind_corner(context, plan, move.escaping)
    blind &= not context.problem.backend.first_order
    hollow = outgrown(attempt, state, context)
    limit = verdict.limits(attempt, state, context, hollow.any())
    optimal = findings.optimal & ~finishing & ~blind
    decided = (optimal | findings.infeasible) & ~move.escaping
    reach = jnp.where(attempt.timid, _TIMID_REACH, _REACH)
    search = line_search(
        direction,
        move.merit,
        walls,
        Limits(
            reach=jnp.where(attempt.x0 == 0, _GUESSED_REACH, reach).astype(context.tol.dtype),
            ceiling=outer.CEILING * state.first.rows,
            roof=attempt.roof / state.scaling.objective,
        ),
        escaping=move.escaping,
        least_gain=move.least_gain,
        wanted=direction.found & ~blind & ~decided & (move.escaping | (limit == RUNNING)),
    )

    waiting = finishing & ~search.accepted
    undefined = ~search.finite & walls.landing(context, plan)
    entering = can_enter & (~direction.found | blind | undefined)
    counts = direction.found & ~entering & ~waiting
    escaped = move.escaping & search.accepted
    gained = escaped | search.accepted & (-search.change > move.merit.faint)
    search = search._replace(frozen=search.frozen & ~walls.is_inside(state.walls))
    rounded = verdict.at_rounding(direction, findings, guards, search, gained, walls.quadratic)
    rounded &= ~move.descent.unsettled
    status = first_status(
        (optimal & ~escaped, Status.SUCCESS),
        (findings.infeasible & ~escaped, Status.INFEASIBLE),
        (rounded & counts & ~finishing & (limit == RUNNING), Status.SUCCESS),
        (~search.finite & ~entering & (guards.failures >= verdict.MOST_FAILURES), Status.NONFINITE),
        (~direction.found & ~can_enter & (limit == RUNNING), Status.STALLED),
    )
    status = jnp.where(status == RUNNING, limit, status)
    status, astray, premature = _second_thoughts(
        attempt, state, context, move, search, status=status, limit=limit, hollow=hollow.any()
    )

    stayed = state._replace(walls=walls.wait(context))
    following = select(counts, _stepped(attempt, stayed, context, move, search), stayed)
    point, entered = lax.cond(
        entering,
        lambda: walls.enter(context, plan, whole=blind),
        lambda: (following.point, following.walls),
    )
    following = following._replace(point=point, walls=entered, calibrated=~premature, astray=astray)

    failing = (context.optimality.row_errors > context.tol) | hollow
    failing &= context.problem.hard
    answer = _answer(state, context, failing)._replace(status=status)
    barrier = walls.weight(plan) * state.scaling.objective
    answer = log(answer, attempt.settings, counts, barrier, direction.system.shift, search.length)
    return keep_best(following, answer, level_of(context, state, failing))


def _second_thoughts(
    attempt: Attempt,
    state: State,
    context: Context,
    move: _Move,
    search: Search,
    *,
    status: Array,
    limit: Array,
    hollow: Array,
) -> tuple[Array, Array, Array]:
    """The status once doubts are heard, whether a fit is astray, and whether it needs new units."""
    dx, success = move.direction.step.x, status == Status.SUCCESS

    def hear() -> tuple[Array, Array]:
        low, stranded = sunk(attempt, state, context, move.merit.d_rows)
        return doubtful(attempt, state, context, dx) | hollow | stranded, low

    no = jnp.bool_(False)
    doubted, low = lax.cond(status != RUNNING, hear, lambda: (no, no))
    tried = (search.accepted | move.escaping) & (limit == RUNNING)
    gain = jnp.minimum(-search.change, move.descent.fall)
    lost = success & doubted | tried & endless(state, context, dx, gain)
    premature = success & low
    status = jnp.where(lost, jnp.int32(Status.STALLED), jnp.where(premature, limit, status))
    return status, state.astray | context.is_fit & (lost | low), premature


def _stepped(
    attempt: Attempt, state: State, context: Context, move: _Move, search: Search
) -> State:
    direction = move.direction
    guards = safeguards.after_step(attempt, state, direction, move.merit, move.findings, search)
    point = select(
        move.escaping, search.point, safeguards.catch_up(search, state.point, direction.step)
    )
    inside = attempt.engine.walls.is_inside(state.walls)
    point = select(inside, point, safeguards.sweep(context, move.findings, point))
    slope = jnp.where(move.escaping, 0, move.merit.slope)
    outcome = Outcome(point, search.length, search.share, slope, guards.idle > 0)
    point, walls = attempt.engine.walls.advance(context, direction.plan, direction.step, outcome)
    return state._replace(
        point=point,
        walls=walls,
        previous=(state.point, state.walls),
        first=safeguards.revise_units(
            context, attempt.x0 / state.scaling.x, direction.step, search
        ),
        safeguards=guards,
        step_length=search.share,
        fresh=jnp.bool_(True),
    )


def _answer(state: State, context: Context, failing: Array) -> Answer:
    return note_point(
        state.answer,
        context.here,
        context.terms,
        context.optimality,
        x=state.point.x,
        units=state.units,
        scaling=state.scaling,
        omega_tilde=state.omega_tilde,
        failing=failing,
    )
