"""The outer loop of the methods that solve a sequence of whole constrained problems."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import iterate
from .._engine.answer import best_of, blank_answer, log
from .._engine.inspection import InitialPoint, inspect
from .._linear.auto import for_derived_problem, quasi_newton
from .._linear.interface import Backend, Model
from .._problem import Answer, Problem, Settings, Start, Units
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
    units: Units
    answer: Answer

    @property
    def status(self) -> Array:
        return self.answer.status


class Sequence(Method):
    """Each round poses a subproblem, solves it by MALM, and is judged on the user's problem."""

    def _default_max_steps(self) -> int:
        return 3000

    @abc.abstractmethod
    def _first(self, problem: Problem, scaling: Units) -> tuple[Any, Any]:
        """The first weight and memory, for a problem that has been divided by `scaling`."""

    @abc.abstractmethod
    def _round(
        self, problem: Problem, last: Round, units: Units, error: Array, settings: Settings
    ) -> tuple[Round, Array]:
        """Solve one subproblem, given the current error. Returns its Newton steps too."""

    def _run(self, problem: Problem, start: Start, settings: Settings) -> Answer:
        blank, tol = blank_answer(problem, start, settings), settings.tol
        initial = InitialPoint.at(problem, start.x, second_order=True)
        scaling = initial.scaling
        problem, initial = problem.in_units(scaling), initial.in_units(scaling)

        def advance(state: _State) -> _State:
            last, steps = state.round, state.answer.steps
            seen = inspect(
                problem,
                last.x,
                last.y,
                origin=initial.x,
                units=state.units,
                tol=tol,
                second_order=True,
            )
            # Only a solved subproblem has passed the test of curvature.
            status = first_status(
                (~seen.here.finite, Status.NONFINITE),
                (seen.solved & (last.inner_status == Status.SUCCESS), Status.SUCCESS),
                (last.exhausted & ~seen.feasible, Status.INFEASIBLE),
                ((last.inner_status == Status.UNBOUNDED) & seen.feasible, Status.UNBOUNDED),
                (steps >= settings.max_steps, Status.MAX_STEPS),
                (state.rounds >= _MOST_ROUNDS, Status.STALLED),
            )
            answer = seen.noted(state.answer, scaling, jnp.full_like(last.y, 1 / last.weight))
            none = jnp.zeros_like(tol)
            answer = log(
                answer._replace(status=status), settings, jnp.bool_(True), none, none, none + 1
            )

            def next_round() -> tuple[Round, Array]:
                budget = jnp.minimum(settings.max_steps - steps, _MOST_INNER_STEPS)
                inner = Settings(tol / 10, budget.astype(jnp.int32))
                return self._round(problem, last, initial.units, seen.optimality.error, inner)

            ended = lambda: (last, jnp.int32(0))
            following, taken = jax.lax.cond(answer.status < 0, next_round, ended)
            answer = best_of(state.answer, answer._replace(steps=steps + taken))
            return _State(following, state.rounds + 1, seen.units, answer)

        y = jnp.zeros_like(problem.omega) if start.y is None else start.y / scaling.multipliers
        weight, memory = self._first(problem, scaling)
        x, weight = initial.x, jnp.asarray(weight, y.dtype)
        opening = Round(x, y, weight, memory, jnp.int32(-1), jnp.bool_(False))
        return iterate(advance, _State(opening, jnp.int32(0), initial.units, blank)).answer


def solve_derived(
    problem: Problem,
    derive: Callable[[Model, Array], tuple[Array, Array]],
    omega: Array,
    bounds: Any,
    start: Start,
    settings: Settings,
) -> Answer:
    """Solve a problem derived from the user's, with the same kind of linear solver.

    Its model is `derive(model, x)`, where `model` is the user's.
    """
    problem = problem.derived(lambda p: p._replace(model=functools.partial(derive, p.model)))
    model = problem.model
    solver = for_derived_problem(problem.linear_solver)
    like = jax.ShapeDtypeStruct(start.x.shape, start.x.dtype)
    if problem.backend.quasi_newton:
        backend: Backend = quasi_newton(solver, model, like)
    else:
        backend = solver.prepare(model, like)
    derived = problem._replace(omega=omega, bounds=bounds, linear_solver=solver, backend=backend)
    # The problem is scaled already, so its own units are the ones to trust.
    x_scale = jax.tree.map(lambda v: jnp.pad(v, (0, like.size - v.size)), problem.x_scale)
    return MALM()._run(derived._replace(x_scale=x_scale, divisors=None), start, settings)


def hard_violation(problem: Problem, x: Array) -> Array:
    return jnp.where(problem.omega == 0, problem.violation(problem.model(x)[1]), 0)
