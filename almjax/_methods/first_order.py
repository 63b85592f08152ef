"""MALM with an Optax optimizer for its subproblems.

A solve is a series of rounds. Each assesses the point, lets the schedule move λ and ω̃, and takes
optimizer steps until the subproblem is solved well enough. An assessment costs dozens of products
with J, which is why there is not one for every step.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from .._core.loops import iterate, repeat, select
from .._core.problem import Answer, Linearisation, Problem, Settings, Start, largest
from .._core.record import record, static
from .._engine.answer import blank_answer, log, note_faults, note_point
from .._engine.optimality import Optimality, admissible, assess, beyond
from .._engine.scaling import Scales, initial_scales, neighbour, sizes
from .._engine.subproblem import Point, Subproblem
from .._linear.interface import LinearSolver
from .._linear.matrix_free import MatrixFree, conjugate_gradients
from .._status import RUNNING, Status, first_status
from ..schedules import LastViolation, Progress, Schedule
from .interface import Method

_ROUND = 100  # The most steps between two assessments.
_INEXACT = 0.1  # A subproblem is solved when its gradient is this share of the violation.
_RUNAWAY = 1e3  # How far the violation may grow before the subproblem counts as unbounded.
_MOST_FAILURES = 8
_MOST_CONFIRMATIONS = 8


@record
class FirstOrder(Method):
    """MALM with any Optax optimizer in place of Newton's method, in O(n + m) memory.

    With δ = ω + ω̃, the optimizer minimises

        f + |c − ω̃λ|² / (2δ) + |min(g − ω̃μ, 0)|² / (2δ)

    over x as one flat vector, and its steps are projected onto the bounds. Success promises a
    stationary point, with no test of curvature. `steps` counts the optimizer's updates, of which
    the default limit is 10,000.

    Examples:
        >>> import almjax, jax.numpy as jnp, optax
        >>> method = almjax.FirstOrder(optax.lbfgs())
        >>> sol = almjax.solve(jnp.sum, lambda x: x @ x - 2, [-2.0, 0.5], method=method)
        >>> print(sol.x.round(3))
        [-1. -1.]

    Attributes:
        optimizer: Its `update` receives `value`, `grad` and `value_fn`, so line searches work.
            Each new optimizer object compiles anew.
        schedule: How ω̃ and λ move; see `almjax.schedules`. A small ω̃ slows every first-order
            method, and a fixed learning rate is stable only down to some ω̃.
    """

    optimizer: optax.GradientTransformation = static()
    schedule: Schedule = LastViolation(start=0.1, beta=4.0, gamma=0.5)

    def __post_init__(self) -> None:
        if not isinstance(self.optimizer, optax.GradientTransformation):
            raise TypeError(
                f"optimizer must be an instance such as optax.lbfgs(), not {self.optimizer!r}."
            )
        if not isinstance(self.schedule, Schedule):
            raise TypeError(
                "schedule must be an instance such as almjax.schedules.Fixed(), "
                f"not {self.schedule!r}."
            )

    def _default_linear_solver(self) -> LinearSolver:
        return MatrixFree()

    def _default_max_steps(self) -> int:
        return 10_000

    def _run(self, problem: Problem, start: Start, settings: Settings) -> Answer:
        return iterate(*_begin(self, problem, start, settings)).answer


class _Run(NamedTuple):
    """What stays fixed during a solve."""

    problem: Problem
    settings: Settings
    optimizer: optax.GradientTransformationExtraArgs
    schedule: Schedule
    initial: Scales
    ceiling: Array
    """The largest violation of each row that a round may reach."""

    def subproblem(self, state: "_State") -> Subproblem:
        return Subproblem(
            self.problem.omega, state.omega_tilde * state.scales.penalty, state.anchor
        )


class _Iterate(NamedTuple):
    """A point, as one subproblem sees it."""

    x: Array
    rows: Array
    y: Array
    value: Array
    gradient: Array
    """Zero for the held variables."""
    held: Array
    """The variables that the gradient presses against a bound."""

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value + self.gradient.sum() + self.rows.sum() + self.x.sum())


class _State(NamedTuple):
    point: _Iterate
    origin: _Iterate
    """Where the last round began."""
    anchor: Array
    omega_tilde: Array
    """In scaled units."""
    scales: Scales
    optimizer: Any
    schedule: Any
    step_length: Array
    """The share of the optimizer's last update that was taken."""
    failures: Array
    """Rounds in a row that ran away or got stuck."""
    confirmations: Array
    """Rounds that ended within the tolerance."""
    answer: Answer

    @property
    def status(self) -> Array:
        return self.answer.status


# The subproblem as a function of x alone.


def _value(problem: Problem, sub: Subproblem, x: Array) -> tuple[Array, tuple[Array, Array]]:
    """f + |c − ω̃λ|²/(2δ), the rows, and the y that makes its gradient ∇f − Jᵀy."""
    f, rows = problem.model(x)
    penalised = problem.violation(rows - sub.omega_tilde * sub.anchor)
    y = -penalised / sub.delta
    return f - jnp.sum(y * penalised) / 2, (rows, y)


def _evaluate(problem: Problem, sub: Subproblem, x: Array) -> _Iterate:
    (value, (rows, y)), gradient = jax.value_and_grad(_value, 2, has_aux=True)(problem, sub, x)
    held = _pressed(problem, x, gradient)
    return _Iterate(x, rows, y, value, jnp.where(held, 0, gradient), held)


def _pressed(problem: Problem, x: Array, gradient: Array) -> Array:
    if problem.bounds is None:
        return jnp.zeros(x.shape, bool)
    lower, upper = problem.bounds
    return (x <= lower) & (gradient >= 0) | (x >= upper) & (gradient <= 0) | (lower == upper)


# One step of the optimizer.


def _step(run: _Run, sub: Subproblem, point: _Iterate, memory: Any) -> tuple[_Iterate, Any, Array]:
    """The next point, the optimizer's state, and the share of its update that stayed finite."""
    problem, eps = run.problem, jnp.finfo(point.x.dtype).eps
    noise = 4 * eps * (abs(point.value) + run.initial.objective)

    def project(x: Array) -> Array:
        return problem.clip(jnp.where(point.held | jnp.isnan(x), point.x, x))

    def value_fn(x: Array) -> Array:
        value = _value(problem, sub, project(x))[0]
        # Hiding a change that is only rounding lets a line search go by the slopes.
        change = lax.stop_gradient(value - point.value)
        return value - jnp.where(abs(change) <= noise, change, 0)

    update, advanced = run.optimizer.update(
        point.gradient, memory, point.x, value=point.value, grad=point.gradient, value_fn=value_fn
    )

    def shorter(trial: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        length = trial[1] / 4
        x = project(point.x + length * jnp.asarray(update, point.x.dtype))
        return _evaluate(problem, sub, x), length

    untried = point._replace(value=jnp.nan * point.value), jnp.full_like(point.value, 4)
    trial, length = repeat(shorter, untried, until=lambda trial: trial[0].finite, most=25)
    moved, length = select(trial.finite, (trial, length), (point, 0 * length))

    # After a failed search or negative curvature, the model of L-BFGS no longer leads downhill.
    curvature = (moved.x - point.x) @ (moved.gradient - point.gradient)
    misled = (moved.value > point.value + noise) | (curvature <= 0)

    def forget(lbfgs: Any) -> Any:
        count, weights = (jnp.where(misled, 0, v) for v in (lbfgs.count, lbfgs.weights_memory))
        return lbfgs._replace(count=count, weights_memory=weights)

    return moved, _like(_edit_lbfgs(forget, advanced), memory), length


def _edit_lbfgs(edit: Callable[[Any], Any], memory: Any) -> Any:
    is_lbfgs = lambda node: isinstance(node, optax.ScaleByLBFGSState)
    return jax.tree.map(lambda v: edit(v) if is_lbfgs(v) else v, memory, is_leaf=is_lbfgs)


def _like(new: Any, old: Any) -> Any:
    """`new` in the shapes and types of `old`, as a loop needs."""
    cast = lambda v, like: jnp.broadcast_to(v, jnp.shape(like)).astype(jnp.result_type(like))
    return jax.tree.map(cast, new, old)


# The rounds.


def _begin(
    method: FirstOrder, problem: Problem, start: Start, settings: Settings
) -> tuple[Callable[[_State], _State], _State]:
    """The function that plays one round, and the state before the first."""
    x = problem.clip(start.x)
    here = problem.linearise(x)
    scales = initial_scales(problem, here, x)
    worst = jnp.maximum(largest(problem.violation(here.rows) / scales.rows), 1)
    optimizer = optax.with_extra_args_support(method.optimizer)
    run = _Run(
        problem, settings, optimizer, method.schedule, scales, _RUNAWAY * worst * scales.rows
    )

    anchor, omega_tilde = jnp.zeros_like(here.rows), jnp.full_like(here.rows, method.schedule.start)
    if start.y is None or start.omega_tilde is None:
        # Gradients never break a symmetry of the start, and may follow it to a saddle.
        nudged = neighbour(problem, x, 1e-3)
        f, rows = problem.model(nudged)
        defined = jnp.isfinite(f + rows.sum() + here.f + here.rows.sum())
        x = jnp.where(defined & (settings.max_steps > 0), nudged, x)
    else:
        anchor = admissible(problem, jnp.where(jnp.isfinite(start.y), start.y, 0))
        # Newton's method leaves an ω̃ that is far too sharp for gradient steps.
        kept = jnp.maximum(start.omega_tilde, omega_tilde / 100)
        omega_tilde = jnp.where(start.omega_tilde > 0, kept, omega_tilde)

    point = _evaluate(problem, Subproblem(problem.omega, omega_tilde * scales.penalty, anchor), x)
    answer, one = blank_answer(problem, start, settings), jnp.ones_like(point.value)
    counts = jnp.int32(0), jnp.int32(0)
    state = _State(
        point, point, anchor, omega_tilde, scales, optimizer.init(x), (), one, *counts, answer
    )
    typed = lambda v: jnp.asarray(v, x.dtype if jnp.result_type(v).kind == "f" else None)
    memory = jax.tree.map(typed, method.schedule.init(_progress(run, state, None)))
    return functools.partial(_round, run), state._replace(schedule=memory)


def _round(run: _Run, state: _State) -> _State:
    problem, settings = run.problem, run.settings
    answer, here, optimality = _inspect(run, state)
    ran_away = _ran_away(run, state.point)
    still = (_distance(state) <= 10 * jnp.finfo(here.f.dtype).eps) & (answer.steps > 0)
    stuck = still & (_progress(run, state, optimality).subproblem_error > 0)
    state = state._replace(
        failures=jnp.where(ran_away | stuck, state.failures + 1, 0),
        confirmations=state.confirmations + (optimality.error <= settings.tol),
    )
    status, finite = _decide(run, state, here, optimality), state.point.finite
    answer = note_faults(answer, problem, here, optimality, finite, status, settings.tol)
    state = state._replace(answer=answer._replace(status=status))
    state = _next_subproblem(run, state, here, optimality, ran_away, still)

    sub, first_step = run.subproblem(state), answer.steps
    watched = settings.history or settings.observe is not None

    def step(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, answer = carry[0], carry[0].answer
        if watched:
            answer = select(answer.steps > first_step, _inspect(run, state)[0], answer)
        point, memory, length = _step(run, sub, state.point, state.optimizer)
        none = jnp.zeros_like(length)
        answer = log(answer, settings, jnp.bool_(True), none, none, length)
        state = state._replace(point=point, optimizer=memory, step_length=length, answer=answer)
        over = (state.status != RUNNING) | (answer.steps >= settings.max_steps) | (length == 0)
        over |= _ran_away(run, point) | _out_of_reach(run, point.x, point.value)
        return state, over | (_progress(run, state, optimality).subproblem_error == 0)

    return repeat(step, (state, jnp.bool_(False)), until=lambda carry: carry[1], most=_ROUND)[0]


def _inspect(run: _Run, state: _State) -> tuple[Answer, Linearisation, Optimality]:
    """Assess the point as a solution of the user's problem, and enter it in the answer."""
    problem, point = run.problem, state.point
    here, no_curvature = problem.linearise(point.x), jnp.zeros_like(point.x)
    y = _polished(run, state, here)
    optimality = assess(problem, here, point.x, y, run.initial, no_curvature, run.settings.tol)
    answer = note_point(state.answer, Point(point.x, y[:0], y), here, optimality, point.finite)
    return answer._replace(omega_tilde=state.omega_tilde), here, optimality


def _polished(run: _Run, state: _State, here: Linearisation) -> Array:
    """y without the rounding of the rows, which the division by δ has magnified.

    Within that uncertainty, y moves towards the least-squares multipliers.
    """
    problem, point, jacobian, sub = run.problem, state.point, here.jacobian, run.subproblem(state)
    if not point.y.size:
        return point.y
    binding = ~problem.is_ineq | (point.y > 0)
    to_rows = lambda v: jnp.where(binding, jacobian.times(jnp.where(point.held, 0, v)), 0)
    normal = lambda v: to_rows(jacobian.transpose_times(v)) + problem.omega**2 * v
    precondition = lambda v: v / (state.scales.rows**2 + problem.omega**2)
    change = conjugate_gradients(normal, precondition, to_rows(point.gradient), 1e-2, 10)
    uncertainty = (
        100 * jnp.finfo(point.x.dtype).eps * (state.scales.rows + abs(point.rows)) / sub.delta
    )
    return point.y + jnp.clip(jnp.nan_to_num(change), -uncertainty, uncertainty)


def _progress(run: _Run, state: _State, last: Optimality | None) -> Progress:
    """The schedule's view. It needs no derivatives beyond those of the `last` assessment."""
    point, scales, tol = state.point, state.scales, run.settings.tol
    # This is |c + ωy|, and for an inequality that has let go, what is left of its multiplier.
    residuals = state.omega_tilde * scales.penalty * (point.y - state.anchor)
    residuals = beyond(residuals, last.rounding.rows if last else 0 * tol) / scales.rows
    gradient = beyond(point.gradient, last.rounding.gradient if last else 0 * tol)
    unit = jnp.maximum(scales.objective, 1e-2 * largest(point.y * scales.rows))
    stationarity, violation = largest(gradient * sizes(point.x)) / unit, largest(residuals)
    solved = stationarity <= _INEXACT * jnp.minimum(violation, 1)
    if last:
        solved |= largest(gradient / last.gradient_unit) <= tol / 2
    return Progress(
        steps=state.answer.steps,
        omega_tilde=state.omega_tilde,
        residuals=residuals,
        defect=jnp.zeros_like(tol),
        subproblem_error=jnp.where(solved, 0, jnp.maximum(stationarity, 2 * tol)),
        error=jnp.maximum(stationarity, violation),
        step_length=state.step_length,
        tol=tol * jnp.min(run.initial.at_most_one().rows / scales.rows, initial=1),
    )


def _next_subproblem(
    run: _Run,
    state: _State,
    here: Linearisation,
    optimality: Optimality,
    ran_away: Array,
    still: Array,
) -> _State:
    """Let the schedule move ω̃ and λ. After a runaway, go back and try a sharper penalty."""
    point, progress = state.point, _progress(run, state, optimality)
    error = jnp.where(still, 0, progress.subproblem_error)
    progress = dataclasses.replace(progress, subproblem_error=error)
    omega_tilde, accept, memory = run.schedule.update(progress, state.schedule)
    # An optimizer that only jitters about the minimum will never finish the subproblem.
    accept |= (point.value >= state.origin.value) & (state.answer.steps > 0)
    omega_tilde = jnp.where(ran_away, state.omega_tilde / 10, omega_tilde)
    omega_tilde = _like(jnp.fmax(omega_tilde, jnp.finfo(point.x.dtype).eps), state.omega_tilde)
    anchor = jnp.where(accept & ~ran_away, point.y, state.anchor)
    x = jnp.where(ran_away, state.origin.x, _extrapolated(run, state))
    scales = select(ran_away, state.scales, _rescaled(run, state, here))
    state = state._replace(anchor=anchor, omega_tilde=omega_tilde, scales=scales)
    origin = _evaluate(run.problem, run.subproblem(state), x)

    # L-BFGS would take the jump in the gradient for curvature.
    rebase = lambda lbfgs: lbfgs._replace(updates=lbfgs.updates + origin.gradient - point.gradient)
    optimizer = select(ran_away, run.optimizer.init(x), _edit_lbfgs(rebase, state.optimizer))
    return state._replace(
        point=origin,
        origin=origin,
        optimizer=optimizer,
        schedule=select(ran_away, state.schedule, _like(memory, state.schedule)),
    )


def _extrapolated(run: _Run, state: _State) -> Array:
    """x, or a leap along the last round's path if x is already huge and the descent keeps up.

    An optimizer's own steps are too short to show that a problem is unbounded.
    """
    point, origin, stretch = state.point, state.origin, 1e3
    huge = largest(point.x) > 1e6
    x = run.problem.clip(jnp.where(huge, point.x + stretch * (point.x - origin.x), point.x))
    value, (rows, _) = _value(run.problem, run.subproblem(state), x)
    keeps_up = point.value - value > stretch / 2 * abs(origin.value - point.value)
    wanted = keeps_up & jnp.isfinite(value) & ~_ran_away(run, point._replace(rows=rows))
    return jnp.where(wanted, x, point.x)


def _rescaled(run: _Run, state: _State, here: Linearisation) -> Scales:
    """The units at x, where they differ much from those in use. Gradient steps need even rows."""

    def updated(old: Array, new: Array, least: Array) -> Array:
        new = jnp.maximum(new, least)
        return jnp.where((new > 2 * old) | (2 * new < old), new, old)

    local = initial_scales(run.problem, here, state.point.x)
    return jax.tree.map(updated, state.scales, local, run.initial.at_most_one())


# When to stop.


def _ran_away(run: _Run, point: _Iterate) -> Array:
    return (abs(run.problem.violation(point.rows)) > run.ceiling).any()


def _distance(state: _State) -> Array:
    """How far the last round went."""
    return largest((state.point.x - state.origin.x) / sizes(state.point.x))


def _out_of_reach(run: _Run, x: Array, f: Array) -> Array:
    limit = 1e20 if jnp.finfo(x.dtype).bits >= 64 else 1e12
    return (largest(x) > limit) | (f < -limit * jnp.maximum(run.initial.objective, 1))


def _decide(run: _Run, state: _State, here: Linearisation, optimality: Optimality) -> Array:
    problem, point, scales, tol = run.problem, state.point, state.scales, run.settings.tol
    eps, hard = jnp.finfo(point.x.dtype).eps, problem.omega == 0
    feasible = largest(jnp.where(hard, optimality.row_errors, 0)) <= tol

    # Infeasible: f no longer counts beside the penalty, and the rows' pulls on x cancel.
    y = jnp.where(hard, point.y, 0)
    pull = -here.jacobian.transpose_times(y)
    pull = jnp.where(_pressed(problem, point.x, pull), 0, pull) * sizes(point.x)
    overwhelming = largest(y / scales.multipliers) > max(eps**-0.55, 1e5)
    blocked = overwhelming & (largest(pull) <= eps**0.5 * largest(y * scales.rows))

    # With nearly dependent soft rows, a residual below tol can still move x a lot: go on a while.
    spent = state.answer.steps >= run.settings.max_steps
    drifting = (jnp.where(hard, 0, optimality.row_errors) > 0).any()
    drifting &= (state.confirmations <= 1) | (_distance(state) > 100 * tol)
    drifting &= ~spent & (state.confirmations <= _MOST_CONFIRMATIONS)

    far = _out_of_reach(run, point.x, here.f)
    return first_status(
        (~point.finite, Status.NONFINITE),
        ((optimality.error <= tol) & ~drifting, Status.SUCCESS),
        (state.step_length == 0, Status.NONFINITE),
        (blocked & ~feasible, Status.INFEASIBLE),
        (far & feasible & (point.value < state.origin.value), Status.UNBOUNDED),
        (spent, Status.MAX_STEPS),
        ((state.failures > _MOST_FAILURES) | far & ~_ran_away(run, point), Status.STALLED),
    )
