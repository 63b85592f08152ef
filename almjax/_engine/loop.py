"""The loop: one pass assesses a point, takes an outer step, and takes one Newton step."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import iterate, select
from .._core.norms import norm
from .._linear.gauss_newton import GaussNewton
from .._problem import ACTIVE, INACTIVE, Answer, Problem, Settings, Start
from .._status import RUNNING, Status
from .activity import activity
from .answer import best_of, blank_answer, log, note_point, rank_of, with_rounded_units
from .bounds.interface import Move
from .box import Box, inward
from .curvature import find_saddle
from .derivatives import derivatives_of, with_constant_derivatives
from .direction import newton_direction, next_damping
from .flatness import is_flat_along
from .iterate import Iterate, Plan, Step
from .line_search import first_length, is_crossover, search
from .merit import Merit
from .outer import Engine, Errors, outer_step, subproblem
from .progress import note_progress
from .restart import first_state, moved_to, restart, retreat
from .state import LastStep, State
from .status import Decision, judge


def run(problem: Problem, start: Start, settings: Settings, engine: Engine) -> Answer:
    # Not a scalar, which the loop would pack with others: so XLA can drop it if nobody reads it.
    blank = blank_answer(problem, start, settings)._replace(regular=jnp.zeros(1, bool))
    user, n, strategy = problem.derived(_residuals_as_rows), blank.x.size, engine.strategy
    first, box = first_state(user, start, engine.schedule, blank), Box.of(user, n)
    if user.has_bounds:
        user = with_constant_derivatives(user, blank.x)[0]
    derivatives = derivatives_of(user, blank.x)
    first = first._replace(derivatives=derivatives.first_memory())

    def advance(state: State) -> State:
        # The point.
        x, posed = state.v[:n], user._replace(omega=state.phase.omega)
        here, memory = derivatives.evaluate(posed, x, state.y, state.derivatives)
        it = strategy.prepare(Iterate.at(here, state, box, settings.tol), state.fresh)
        it, memory = derivatives.with_hessian(it, memory, state.fresh)
        errors = Errors.at(it, strategy)
        it = it._replace(error=jnp.maximum(errors.largest, it.bounds.mu / it.units.objective))

        # The outer step, which sets the subproblem.
        outer = outer_step(engine, it, errors, state)
        sub = subproblem(engine, it, outer, scheduled=blank.y.size)

        # The inner step: Newton's for that subproblem.
        plan = strategy.plan(it, sub, errors.largest)
        direction = newton_direction(it, sub, strategy, plan, state, errors.dual)
        step, weights = direction.step, 1 / (outer.omega_tilde * outer.unit)
        merit = Merit.of(it, step, strategy, sub.primal_residual(it.rows, here.y), weights)
        decision = judge(user, merit, direction, state, settings.max_steps)
        going = here.finite & (decision.status == RUNNING) & ~decision.restart
        if state.escapes is not None:
            rests = (decision.status == Status.SUCCESS) | (decision.status == Status.INFEASIBLE)
            saddle = find_saddle(posed, direction, state.escapes, rests)
            onward = jnp.where(state.answer.steps < settings.max_steps, RUNNING, Status.MAX_STEPS)
            decision = decision._replace(status=jnp.where(saddle.found, onward, decision.status))
        watchdog, trusted = state.watchdog, jnp.bool_(False)
        if watchdog is not None:
            allowed = going & direction.found & ~step.corrected & (it.bounds.mu == 0)
            watchdog, back = watchdog.at(here, allowed, settings.max_steps - state.answer.steps)
            decision = decision._replace(status=jnp.where(back, RUNNING, decision.status))
            trusted, going = watchdog.trust > 0, going & ~back
        flat = state.phase.flat
        if flat is not None:  # A step that follows only rounding is not taken.
            found = is_flat_along(it, step, going & direction.found & ~flat)
            flat, going = flat | found, going & ~found
        initial = first_length(merit)
        size = jnp.where(direction.found, decision.newton_size, 1)
        records = note_progress(state.records, it, size, state.last.damping)
        trial = search(merit, direction, derivatives, initial, going & direction.found, trusted)
        y = _damped_multipliers(it, step, trial.v, trial.y, state.phase.restoring)
        move = strategy.accept(it, step, Move(trial.v, y, it.bounds), trial.length)

        # If an active-set step fails, the barrier takes over. That pass is not a step.
        enters = going & ~trial.accepted & strategy.can_enter_barrier(it)
        move = select(enters, strategy.enter_barrier(it, errors.largest), move)
        counts = going & ~enters & (trial.accepted | ~is_crossover(merit))

        last, damping = state.last, next_damping(state.last, step, trial.length / initial)
        following = state._replace(
            v=move.v,
            y=move.y,
            bounds=move.bounds._replace(wants_barrier=jnp.bool_(False)),
            outer=outer,
            last=LastStep(
                origin=jnp.where(trial.accepted | enters, it.v, last.origin),
                length=jnp.where(counts, trial.length, last.length),
                shift=jnp.where(step.corrected, step.shift, last.shift),
                damping=jnp.where(trusted, 0, jnp.where(counts, damping, last.damping)),
            ),
            origin=it.origin,
            units=it.units,
            records=select(counts, records, state.records),
            phase=state.phase._replace(feasible_seen=decision.feasible_seen, flat=flat),
            fresh=jnp.bool_(False),
            retreats=jnp.where(counts, 0, state.retreats),
        )
        following = select(decision.restart, restart(user, it, decision, state, first), following)
        if state.escapes is not None:
            beside = moved_to(it, saddle.x, following._replace(escapes=saddle.escapes))
            following, counts = select(saddle.found, beside, following), counts | saddle.found
        answer = _noted(user, state, it, step.plan, decision, outer.omega_tilde)
        is_regular = lambda: direction.system.is_regular(direction.factor, errors.dual)[None]
        regular = lax.cond(decision.status == Status.SUCCESS, is_regular, lambda: blank.regular)
        answer = answer._replace(regular=regular)
        answer = log(answer, settings, counts, step.plan.mu, step.shift, trial.length)
        answer = best_of(state.answer, answer)
        memory = derivatives.remember(it, memory, move.y, trial.v[:n], trial.kept)
        following = select(here.finite, following, retreat(state))
        if watchdog is not None:
            returned = moved_to(it, watchdog.x, state)
            following = select(back, returned, following)._replace(
                watchdog=watchdog.after(trial.length)
            )
        return following._replace(answer=answer, derivatives=memory)

    answer = with_rounded_units(iterate(advance, first).answer)
    return answer._replace(regular=None) if first.derivatives else answer


def _residuals_as_rows(problem: Problem) -> Problem:
    """Pose |residuals|²/2 as soft rows with ω = 1, whose own curvature is left out."""
    if not isinstance(backend := problem.backend, GaussNewton):
        return problem
    return problem._replace(
        model=backend.stacked,
        omega=jnp.pad(problem.omega, (backend.n_residuals, 0), constant_values=1),
        n_eq=problem.n_eq + backend.n_residuals,
        backend=backend.without_hessian(),
        limits=jax.tree.map(lambda v: jnp.pad(v, (backend.n_residuals, 0)), problem.limits),
    )


def _damped_multipliers(it: Iterate, step: Step, v: Array, y: Array, restoring: Array) -> Array:
    """y also balances shift · dx. If it kept that part, y and the shift would grow together."""
    excess = step.shift * norm((v - it.v)[: it.n] / it.units.x)
    return y / jnp.where(restoring, 1, jnp.maximum(1, excess))


def _noted(
    user: Problem, state: State, it: Iterate, plan: Plan, decision: Decision, omega_tilde: Array
) -> Answer:
    here, units, restoring = it.here, it.units, state.phase.restoring
    found = _activity(it, plan) if it.problem.has_bounds else state.answer.activity
    bound, residuals = (found[1] != INACTIVE) & ~restoring, it.optimality.residuals
    if it.problem.bounds is not None:  # A bound that x does not touch exerts no force.
        bound &= (found[1] == ACTIVE) | (it.box.exists & (it.gaps == 0))[:, : it.n].any(axis=0)
    feasibility = jnp.where(restoring, decision.infeasibility, residuals.feasibility)
    failing = decision.violation > jnp.minimum(it.tol, decision.infeasibility / 2) * units.rows
    return note_point(
        state.answer._replace(status=decision.status),
        here,
        units,
        residuals=type(residuals)(residuals.stationarity, feasibility, residuals.complementarity),
        y=jnp.where(restoring, 0, here.y),
        z=state.answer.z if it.problem.bounds is None else jnp.where(bound, here.gradient, 0),
        activity=found,
        violation=jnp.where(failing & (restoring | ~it.converged), decision.violation, 0),
        omega_tilde=omega_tilde,
        rank=rank_of(user, here, it.optimality.scales, it.tol),
    )


def _activity(it: Iterate, plan: Plan) -> tuple[Array, Array]:
    multiplier = inward(
        it.gradient / it.over_v(it.optimality.scales.gradient, it.units.multipliers)
    )
    sides = it.box.exists * activity(it.gaps / it.v_units, multiplier, plan.active, it.tol)
    found = jnp.where(it.box.fixed, ACTIVE, jnp.maximum(*sides))
    return jnp.pad(found[it.n :], (it.problem.n_eq, 0), constant_values=ACTIVE), found[: it.n]
