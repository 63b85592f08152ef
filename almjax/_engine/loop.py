"""One flat loop: assess the point, consult the schedule, take a Newton step.

There is no inner loop. A subproblem ends when the schedule moves λ or ω̃.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import iterate, repeat, select
from .._core.problem import Answer, Linearisation, Problem, Settings, Start, largest, probe
from .._linear.interface import Hessian
from .._status import RUNNING, Status
from . import outer, safeguards, verdict
from .answer import blank_answer, conclude, log, note_faults, note_point
from .context import Context
from .line_search import Search, line_search, merit_noise
from .newton import NewtonSystem, curvature_step, newton_step
from .optimality import Optimality, assess
from .scaling import Scales, crowding, follow, sizes
from .state import Attempt, Engine, State, begin
from .subproblem import Point


def run(problem: Problem, start: Start, settings: Settings, engine: Engine) -> Answer:
    """Solve. If that stalls or ends infeasible, start afresh once from where it ended.

    After an infeasible end all rows are weighted alike. That often leads out of a spurious
    minimum, and otherwise to the point of least violation in the user's units.
    """

    def try_once(carry: tuple[Answer, Scales]) -> tuple[Answer, Scales]:
        earlier, initial = carry
        is_retry = earlier.status != RUNNING
        origin = start._replace(x=earlier.x)
        attempt, state = begin(problem, origin, settings, engine, earlier, is_retry, initial)
        state = outer.blank_schedule(attempt, state)
        state = iterate(functools.partial(advance, attempt, earlier.steps), state)
        return conclude(earlier, state.answer), attempt.initial

    def final(carry: tuple[Answer, Scales]) -> Array:
        status = carry[0].status
        return (status != RUNNING) & (status != Status.INFEASIBLE) & (status != Status.STALLED)

    blank = blank_answer(problem, start, settings)
    return repeat(try_once, (blank, Scales(blank.f, blank.y)), until=final, most=2)[0]


def advance(attempt: Attempt, first_step: Array, state: State) -> State:
    """One pass of the loop."""
    problem, settings, engine, initial, *_ = attempt
    point, size = state.point, sizes(state.point.x)

    here = problem.linearise(point.x)
    hessian = problem.backend.hessian(problem.model, point.x, point.y)
    bends = problem.movable(hessian.row_sizes(problem.movable(size)))
    optimality = assess(problem, here, point.x, point.y, initial, bends, settings.tol)
    finite = jnp.isfinite(here.f + (here.gradient + bends).sum() + optimality.row_sizes.sum())
    assessed = state._replace(answer=note_point(state.answer, point, here, optimality, finite))

    state = _rescale(attempt, assessed, here)
    curvature = largest(bends * size) / state.scales.objective
    state, context = _choose_subproblem(attempt, first_step, state, here, optimality, curvature)
    move = _move(attempt, state, context, hessian, curvature, finite)
    search, system, findings = move.search, move.system, move.findings

    status = verdict.decide(attempt, state, context, findings, finite, ~move.escaped, search.finite)
    answer = note_faults(state.answer, problem, here, optimality, finite, status, settings.tol)
    answer = answer._replace(status=status, omega_tilde=state.omega_tilde)
    barrier = engine.walls.barrier(state.walls, point)
    answer = log(answer, settings, finite, barrier, system.shift, search.length)

    stepped = state._replace(
        point=search.point,
        walls=engine.walls.advance(state.walls, point, move.step, search.point, state.scales),
        safeguards=safeguards.after_step(state.safeguards, system, search, findings, move.gained),
        step_length=search.share,
    )
    return select(finite, stepped, safeguards.retreat(assessed))._replace(answer=answer)


def _rescale(attempt: Attempt, state: State, here: Linearisation) -> State:
    problem, point = attempt.problem, state.point
    if not attempt.engine.scale:
        return state
    scales = follow(state.scales, attempt.initial, problem, here, point.x, attempt.uniform)
    # Where the penalty dominates, new units would only change the merit function to and fro.
    force = largest(jnp.where(problem.omega == 0, point.y, 0) / state.scales.multipliers)
    dominated = force > 1e4 * crowding(problem, point.x)
    return state._replace(scales=select(dominated, state.scales, scales))


def _choose_subproblem(
    attempt: Attempt,
    first_step: Array,
    state: State,
    here: Linearisation,
    optimality: Optimality,
    curvature: Array,
) -> tuple[State, Context]:
    solved, fresh = optimality.error <= attempt.settings.tol, state.answer.steps == first_step
    if attempt.engine.schedule._safeguarded:
        state, rested = safeguards.settle_if_idle(attempt, state, here, curvature, solved)
        fresh |= rested
    progress = outer.report(attempt, state, here, optimality.rounding)
    # Lowering ω̃ cannot help a blocked solve; finishing its subproblem proves it infeasible.
    state = select(state.safeguards.blocked, state, outer.consult(attempt, state, progress, fresh))
    sub = outer.subproblem(attempt, state, verifying=solved)
    problem, walls = attempt.problem, attempt.engine.walls
    context = Context(problem, state.point, here, state.scales, optimality, sub, walls, state.walls)
    return state, context


class _Move(NamedTuple):
    step: Point
    system: NewtonSystem
    findings: verdict.Findings
    search: Search
    escaped: Array
    """From a saddle."""
    gained: Array
    """More than rounding could explain."""


def _move(
    attempt: Attempt,
    state: State,
    context: Context,
    hessian: Hessian,
    curvature: Array,
    finite: Array,
) -> _Move:
    """The Newton step and its line search, or at a saddle a step along negative curvature."""
    guards, optimality, tol = state.safeguards, context.optimality, attempt.settings.tol
    eps, solved = jnp.finfo(tol.dtype).eps, optimality.error <= tol

    # At a solution the step tests the curvature, of which a trace may be negative. The nudge lets
    # an iterative solver see every direction.
    tolerated = min(100 * eps**0.5, 1e-3) * jnp.maximum(curvature, 1e-2)
    least_shift = jnp.where(solved, tolerated, jnp.maximum(guards.damping, 50 * eps))
    nudge = jnp.where(solved, 1e-3 * tol * optimality.gradient_unit * probe(state.point.x), 0)
    step, system = newton_step(context, hessian, curvature, least_shift, guards.shift, nudge)
    slope, noise = jnp.minimum(context.slope(step), 0), merit_noise(context)
    findings = verdict.examine(system, step, slope, noise, guards, tol)

    # A step away from a saddle must bring a real decrease.
    escape, bend = curvature_step(system, system.indefinite & findings.stationary)
    saddle = bend < 0
    search = line_search(
        system,
        select(saddle, escape, step),
        slope=jnp.where(saddle, 0, slope),
        margin=jnp.where(saddle, -10 * noise - eps * state.scales.objective, noise),
        ceiling=attempt.ceiling,
        wanted=finite & (saddle | ~(findings.optimal | findings.infeasible)),
    )
    search = select(saddle, search, safeguards.catch_up(search, state.point, step))
    escaped = saddle & search.accepted
    gained = escaped | (-slope * search.length > 10 * noise)
    return _Move(step, system, findings, search, escaped, gained)
