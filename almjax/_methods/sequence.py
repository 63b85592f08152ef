"""The outer loop of the methods that solve a sequence of whole constrained problems."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import iterate
from .._core.problem import Answer, Problem, Settings, Start, largest
from .._engine.answer import blank_answer, log, note_faults, note_point
from .._engine.interior import Interior
from .._engine.optimality import assess
from .._engine.scaling import Scales, initial_scales, neighbour, sizes
from .._engine.subproblem import Point
from .._linear.auto import Auto
from .._linear.interface import Model
from .._linear.sparse import Sparse
from .._status import Status, first_status
from .interface import Method
from .presets import MALM

_MOST_ROUNDS = 100
_MOST_INNER_STEPS = 150


class Round(NamedTuple):
    """What one subproblem leaves for the next."""

    x: Array
    y: Array
    weight: Array
    """The penalty weight, in scaled units."""
    memory: Any
    inner_status: Array
    exhausted: Array
    """Whether the weight is overwhelming and the violation has stopped falling."""


class _State(NamedTuple):
    round: Round
    rounds: Array
    answer: Answer

    @property
    def status(self) -> Array:
        return self.answer.status


class Sequence(Method):
    """Each round poses a subproblem, solves it by MALM, and is judged on the user's problem."""

    def _default_max_steps(self) -> int:
        return 3000

    @abc.abstractmethod
    def _first(self, problem: Problem, x: Array, scales: Scales) -> tuple[Any, Any]:
        """The first weight and memory."""

    @abc.abstractmethod
    def _round(
        self, problem: Problem, last: Round, scales: Scales, error: Array, settings: Settings
    ) -> tuple[Round, Array]:
        """Solve one subproblem, given the current error. Returns its Newton steps too."""

    def _run(self, problem: Problem, start: Start, settings: Settings) -> Answer:
        x = Interior(problem).enter(start.x, jnp.asarray(0.01 if start.y is None else 0.0))
        y = jnp.zeros_like(problem.omega) if start.y is None else start.y
        here = problem.linearise(x)
        scales = initial_scales(problem, here, x)
        smooth = jnp.isfinite(here.gradient.sum() + here.jacobian.row_sizes(sizes(x)).sum())
        x = jnp.where(
            smooth | ~jnp.isfinite(here.f + here.rows.sum()), x, neighbour(problem, x, 0.01)
        )
        weight, memory = self._first(problem, x, scales)
        tol, size = settings.tol, sizes(x)

        def advance(state: _State) -> _State:
            last, answer = state.round, state.answer
            here = problem.linearise(last.x)
            bends = problem.backend.hessian(problem.model, last.x, last.y).row_sizes(size)
            optimality = assess(problem, here, last.x, last.y, scales, problem.movable(bends), tol)
            finite = jnp.isfinite(here.f + here.rows.sum() + optimality.error)
            feasible = largest(jnp.where(problem.omega == 0, optimality.row_errors, 0)) <= tol
            # Only a solved subproblem has passed the test of curvature.
            status = first_status(
                (~finite, Status.NONFINITE),
                ((optimality.error <= tol) & (last.inner_status == Status.SUCCESS), Status.SUCCESS),
                (last.exhausted & ~feasible, Status.INFEASIBLE),
                ((last.inner_status == Status.UNBOUNDED) & feasible, Status.UNBOUNDED),
                (answer.steps >= settings.max_steps, Status.MAX_STEPS),
                (state.rounds >= _MOST_ROUNDS, Status.STALLED),
            )
            answer = note_point(answer, Point(last.x, last.y[:0], last.y), here, optimality, finite)
            answer = note_faults(answer, problem, here, optimality, finite, status, tol)
            answer = answer._replace(status=status, omega_tilde=jnp.full_like(y, 1 / last.weight))
            none = jnp.zeros_like(tol)
            answer = log(answer, settings, jnp.bool_(False), none, none, none + 1)

            def next_round() -> tuple[Round, Array]:
                budget = jnp.minimum(settings.max_steps - answer.steps, _MOST_INNER_STEPS)
                inner = Settings(tol / 10, budget.astype(jnp.int32))
                return self._round(problem, last, scales, optimality.error, inner)

            following, steps = jax.lax.cond(
                answer.status < 0, next_round, lambda: (last, jnp.int32(0))
            )
            return _State(following, state.rounds + 1, answer._replace(steps=answer.steps + steps))

        first = Round(x, y, jnp.asarray(weight, x.dtype), memory, jnp.int32(-1), jnp.bool_(False))
        return iterate(
            advance, _State(first, jnp.int32(0), blank_answer(problem, start, settings))
        ).answer


def solve_derived(
    problem: Problem,
    model: Model,
    omega: Array,
    n_eq: int,
    bounds: Any,
    start: Start,
    settings: Settings,
) -> Answer:
    """Solve a problem derived from the user's, with the same kind of linear solver."""
    solver = problem.linear_solver
    if isinstance(solver, Sparse):
        solver = Sparse()  # The user's patterns describe another problem.
    elif getattr(solver, "preconditioner", None) is not None:
        solver = Auto()
    backend = solver.prepare(model, jax.ShapeDtypeStruct(start.x.shape, start.x.dtype))
    return MALM()._run(Problem(model, omega, n_eq, bounds, solver, backend), start, settings)


def hard_violation(problem: Problem, x: Array) -> Array:
    return jnp.where(problem.omega == 0, problem.violation(problem.model(x)[1]), 0)
