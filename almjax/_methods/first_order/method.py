"""The public method."""

import functools

import optax

from ..._core.loops import iterate
from ..._core.record import record, static
from ..._linear.interface import LinearSolver
from ..._linear.matrix_free import MatrixFree
from ..._problem import Answer, Problem, Settings, Start
from ...schedules import LastViolation, Schedule
from ..interface import Method
from .rounds import outer_iteration
from .start import begin


@record
class FirstOrder(Method):
    """MALM with any Optax optimizer in place of Newton's method, in O(n + m) memory.

    With δ = ω + ω̃, the optimizer minimises

        f + |c − ω̃λ|² / (2δ) + |min(g − ω̃μ, 0)|² / (2δ)

    over x as one flat vector, and its steps are projected onto the bounds. Success promises a
    stationary point, with no test of curvature. `steps` counts the optimizer's updates, of which
    the default limit is 10,000. L-BFGS works in the problem's natural units. Any other optimizer
    sees x and f in yours, since its learning rate is in those.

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
    _needs_hessian = _widens = False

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
        run, state = begin(self.optimizer, self.schedule, problem, start, settings)
        return iterate(functools.partial(outer_iteration, run), state).answer
