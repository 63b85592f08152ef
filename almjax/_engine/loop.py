"""One flat loop: assess the point, consult the schedule, take a Newton step.

There is no inner loop. A subproblem ends when the schedule moves λ or ω̃.
"""

import functools

import jax.numpy as jnp
from jax import Array

from .._loop import iterate, repeat, select
from .._problem import Answer, Problem, Settings, Start, largest, probe
from .._status import RUNNING, Status
from . import outer, safeguards, verdict
from .answer import blank_answer, conclude, log, note_faults, note_point
from .context import Context
from .line_search import line_search, merit_noise
from .newton import curvature_step, newton_step
from .optimality import assess
from .scaling import Scales, crowding, follow, sizes
from .state import Attempt, Engine, State, begin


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
    problem, settings, engine, initial, *_ = attempt
    point, tol, size = state.point, settings.tol, sizes(state.point.x)
    eps = jnp.finfo(size.dtype).eps

    # Where do we stand?
    here = problem.linearise(point.x)
    hessian = problem.backend.hessian(problem.model, point.x, point.y)
    bends = problem.movable(hessian.row_sizes(problem.movable(size)))
    optimality = assess(problem, here, point.x, point.y, initial, bends, tol)
    finite = jnp.isfinite(here.f + (here.gradient + bends).sum() + optimality.row_sizes.sum())
    solved = optimality.error <= tol
    fresh = state.answer.steps == first_step
    before = state._replace(answer=note_point(state.answer, point, here, optimality, finite))
    state = before
    if engine.scale:
        scales = follow(state.scales, initial, problem, here, point.x, uniform=attempt.uniform)
        # Where the penalty dominates, new units would only change the merit function to and fro.
        force = largest(jnp.where(problem.omega == 0, point.y, 0) / state.scales.multipliers)
        dominated = force > 1e4 * crowding(problem, point.x)
        state = state._replace(scales=select(dominated, state.scales, scales))
    curvature = largest(bends * size) / state.scales.objective

    # Which subproblem next?
    if engine.schedule._safeguarded:
        state, rested = safeguards.settle_if_idle(attempt, state, here, curvature, solved)
        fresh |= rested
    progress = outer.report(attempt, state, here, optimality.rounding)
    consulted = outer.consult(attempt, state, progress, fresh)
    # Lowering ω̃ cannot help a blocked solve; finishing its subproblem proves it infeasible.
    state = select(state.safeguards.blocked, state, consulted)
    sub = outer.subproblem(attempt, state, verifying=solved)
    context = Context(
        problem, point, here, state.scales, optimality, sub, engine.walls, state.walls
    )

    # The Newton step. At a solution it tests the curvature, of which a trace may be negative;
    # the nudge lets an iterative solver see every direction.
    guards = state.safeguards
    tolerated = min(100 * eps**0.5, 1e-3) * jnp.maximum(curvature, 1e-2)
    least_shift = jnp.where(solved, tolerated, jnp.maximum(guards.damping, 50 * eps))
    nudge = jnp.where(solved, 1e-3 * tol * optimality.gradient_unit * probe(size), 0)
    step, system = newton_step(context, hessian, curvature, least_shift, guards.shift, nudge)
    slope, noise = jnp.minimum(context.slope(step), 0), merit_noise(context)
    findings = verdict.examine(system, step, slope, noise, guards, tol)

    # At a saddle, follow negative curvature instead, and demand a real decrease.
    escape, bend = curvature_step(system, system.indefinite & findings.stationary)
    saddle = bend < 0
    searching = finite & (saddle | ~(findings.optimal | findings.infeasible))
    search = line_search(
        system,
        select(saddle, escape, step),
        slope=jnp.where(saddle, 0, slope),
        margin=jnp.where(saddle, -10 * noise - eps * state.scales.objective, noise),
        ceiling=attempt.ceiling,
        wanted=searching,
    )
    search = select(saddle, search, safeguards.catch_up(search, point, step))
    escaped = saddle & search.accepted
    status = verdict.decide(attempt, state, context, findings, finite, ~escaped, search.finite)

    gained = escaped | (-slope * search.length > 10 * noise)
    stepped = state._replace(
        point=search.point,
        walls=engine.walls.advance(state.walls, point, step, search.point, state.scales),
        safeguards=safeguards.after_step(guards, system, search, findings, gained),
        step_length=search.share,
    )
    answer = note_faults(before.answer, problem, here, optimality, finite, status, tol)
    answer = answer._replace(status=status, omega_tilde=state.omega_tilde)
    barrier = engine.walls.barrier(state.walls, point)
    answer = log(answer, settings, finite, barrier, system.shift, search.length)
    return select(finite, stepped, safeguards.retreat(before))._replace(answer=answer)
