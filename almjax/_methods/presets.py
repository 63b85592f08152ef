"""The methods that are presets of the engine: a subproblem, and a strategy for bounds."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from .._core.record import record
from .._engine import loop, opening
from .._engine.bounds import Hybrid, Projected, Shifted, Strategy
from .._engine.outer import Engine
from .._engine.subproblem import Subproblem
from .._fits import levenberg_marquardt
from .._fits import opening as fit_opening
from .._problem import Answer, Problem, Settings, Start
from ..schedules import Adaptive, DifficultyDriven, Schedule
from .interface import Method


@record
class _Preset(Method):
    schedule: Schedule = Adaptive()
    scale: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.schedule, Schedule):
            raise TypeError(
                "schedule must be an instance such as almjax.schedules.Adaptive(), "
                f"not {self.schedule!r}."
            )

    def _subproblem(self, omega: Array, omega_tilde: Array, estimate: Array) -> Subproblem:
        return Subproblem(omega, omega_tilde, estimate)

    def _strategy(self) -> Strategy:
        return Hybrid()

    @property
    def _is_default(self) -> bool:
        """Whoever chooses another method or schedule is to get it, from the first step on."""
        return type(self) is MALM and type(self.schedule) is Adaptive

    def _fits(self, problem: Problem) -> bool:
        return self._is_default and levenberg_marquardt.suits(problem)

    def _run(self, problem: Problem, start: Start, settings: Settings) -> Answer:
        strategy = self._strategy() if problem.has_bounds else Strategy()
        engine = Engine(self.schedule, strategy, self._subproblem, self.scale)
        run = partial(loop.run, engine=engine)
        run = partial(levenberg_marquardt.run if self._fits(problem) else run, problem, start)
        return opening.unless_stopped(run, start, settings)

    def _opens(self, problem: Problem, start: Start) -> bool:
        is_small = self._is_default and self.scale and opening.suits(problem, start)
        return is_small or self._fits(problem)

    def _open(self, problem: Problem, start: Start, settings: Settings) -> Start:
        if self._fits(problem):
            return fit_opening.run(problem, start, settings, skip=start.resumes)
        # The opening's ω̃ is tiny from the first step, so a user's higher floor on it rules it out.
        has_floor = self.schedule.start > 2 * Adaptive.start
        return opening.run(problem, start, settings, skip=start.resumes | has_floor)


@record
class MALM(_Preset):
    """The modified augmented Lagrangian method, and the default.

    Each subproblem minimises f + |c − ω̃λ|² / (2(ω + ω̃)), so it stays as well conditioned as ω̃
    makes it, however small ω is. Inequalities and bounds are held as an active set, with a
    primal-dual barrier for as long as that set is hard to guess. With the default schedule, a small
    problem opens with plain Newton steps, and pays for safeguards only if those fail.

    Attributes:
        schedule: How ω̃ and λ move; see `almjax.schedules`.
        scale: Whether ω̃ is relative to the sizes of f and of each row. If False it is in the
            problem's own units, as in the textbooks.
    """


@record
class ALM(_Preset):
    """The classical augmented Lagrangian method. For ω = 0 it is `MALM`.

    It has no multipliers for a soft row, whose penalty it minimises as part of the objective.

    Attributes:
        schedule: As for `MALM`.
        scale: As for `MALM`.
    """

    def _subproblem(self, omega: Array, omega_tilde: Array, estimate: Array) -> Subproblem:
        return Subproblem(omega, jnp.where(omega > 0, 0, omega_tilde), estimate)


@record
class Penalty(_Preset):
    """The quadratic penalty method: minimise f + |c|² / (2 max(ω̃, ω)) as ω̃ falls, with λ ≡ 0.

    Attributes:
        schedule: As for `MALM`. It must lower ω̃, so `Fixed` does not converge.
        scale: As for `MALM`.
    """

    schedule: Schedule = DifficultyDriven()

    def _subproblem(self, omega: Array, omega_tilde: Array, estimate: Array) -> Subproblem:
        return Subproblem(omega, jnp.maximum(omega_tilde - omega, 0), jnp.zeros_like(estimate))


@record
class BoundConstrained(_Preset):
    """The bound-constrained augmented Lagrangian method.

    Inequalities become equalities with slacks. Each step is a Newton step on the variables and
    slacks that no bound holds, projected onto the bounds, which are so met exactly.

    Attributes:
        schedule: As for `MALM`.
        scale: As for `MALM`.
    """

    schedule: Schedule = Adaptive(start=1e-1)

    def _strategy(self) -> Strategy:
        return Projected()


@record
class ShiftedPenalty(_Preset):
    """The augmented Lagrangian method with max(ω̃λ − g, 0)² for an inequality, and no slacks.

    Bounds are met by projection, as in `BoundConstrained`.

    Attributes:
        schedule: As for `MALM`.
        scale: As for `MALM`.
    """

    schedule: Schedule = Adaptive(start=1e-1)

    def _strategy(self) -> Strategy:
        return Shifted()
