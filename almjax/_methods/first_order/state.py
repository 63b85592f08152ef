"""What a first-order solve keeps, and what it carries from round to round."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from ..._core.norms import largest
from ..._engine.evaluation import Evaluation
from ..._engine.inspection import InitialPoint
from ..._engine.status import divergence_limit
from ..._engine.subproblem import Subproblem
from ..._problem import Answer, Problem, Settings, Units
from ...schedules import Schedule
from .descent import Iterate


class State(NamedTuple):
    point: Iterate
    origin: Iterate
    """Where the last round began."""
    estimate: Array
    omega_tilde: Array
    """In the unit of each row's penalty."""
    penalty_units: Units
    """The units of the penalty."""
    units: Units
    """Those of the test of optimality."""
    optimizer: Any
    schedule: Any
    step_length: Array
    """The share of the optimizer's last update that was taken."""
    failures: Array
    """Rounds in a row that ran away or got stuck."""
    confirmations: Array
    """Rounds that ended within the tolerance."""
    answer: Answer
    best: Answer
    """The answer at the best point that a round has begun from, without its history."""

    @property
    def status(self) -> Array:
        return self.answer.status

    @property
    def distance(self) -> Array:
        """How far the last round went."""
        return largest((self.point.x - self.origin.x) / self.units.x)


class Run(NamedTuple):
    """What stays fixed during a solve."""

    problem: Problem
    """Divided by `scaling`, as the optimizer sees it."""
    scaling: Units
    settings: Settings
    optimizer: optax.GradientTransformationExtraArgs
    schedule: Schedule
    initial: InitialPoint
    first_penalty_units: Units
    ceiling: Array
    """The largest violation of each row that a round may reach."""

    def subproblem(self, state: State) -> Subproblem:
        omega_tilde = state.omega_tilde * state.penalty_units.penalty
        return Subproblem(self.problem.omega, omega_tilde, state.estimate)

    def ran_away(self, rows: Array) -> Array:
        return (abs(self.problem.violation(rows)) > self.ceiling).any()

    def out_of_reach(self, x: Array, f: Array) -> Array:
        limit = divergence_limit(x.dtype)
        return (largest(x / self.initial.units.x) > limit) | (
            f < -limit * self.initial.units.objective
        )


def penalty_units(problem: Problem, here: Evaluation, x: Array, fallback: Units) -> Units:
    """How much f and the rows change over the optimizer's unit step."""
    size = jnp.maximum(abs(x), 1)
    moving = problem.movable(size)
    rows = jnp.maximum(here.jacobian.row_sizes(moving), abs(problem.violation(here.rows)))
    known = lambda v, other: jnp.where((v > 0) & (v < jnp.inf), v, other)
    objective = largest(here.f_gradient * moving)
    return Units(size, known(rows, fallback.rows), known(objective, fallback.objective))
