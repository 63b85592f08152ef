"""The default schedule."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.record import record
from .._user.checks import check_positive
from ._interface import Progress, Schedule


class _Memory(NamedTuple):
    least_error: Array
    violation: Array
    """At the last update of λ."""


@record
class Adaptive(Schedule):
    """The default. It never waits for a subproblem to be solved exactly, and may act at any step.

    - When the error is small and has halved, set λ ← y and keep ω̃ below a tenth of the error.
      Near a solution this happens at every step, and convergence is superlinear.
    - When the subproblem's error is small beside the violation, set λ ← y. If the violation has
      not fallen tenfold since the last time, ω̃ is too large for these rows, because they are
      nearly dependent or inconsistent: cut it.
    - When the line search shortens a step although the constraints nearly hold, the merit
      function's valley is too narrow: raise ω̃.

    Attributes:
        start: The first ω̃.
    """

    start: Any = 1e-6
    _safeguarded = True

    def __post_init__(self) -> None:
        check_positive("start", self.start)

    def init(self, progress: Progress) -> _Memory:
        return _Memory(progress.error, jnp.full_like(progress.error, jnp.inf))

    def update(self, progress: Progress, state: _Memory) -> tuple[Array, Array, _Memory]:
        violation, omega_tilde = progress.violation, progress.omega_tilde

        settled = progress.subproblem_error <= 0.1 * jnp.minimum(violation, 1)
        cut = jnp.where(violation > 0.9 * state.violation, 1e-4, 1e-2)
        omega_tilde *= jnp.where(settled & (violation > 0.1 * state.violation), cut, 1)

        converging = progress.error <= jnp.minimum(state.least_error / 2, 0.1)
        omega_tilde = jnp.minimum(omega_tilde, jnp.where(converging, progress.error / 10, jnp.inf))

        narrow = (progress.step_length < 0.9) & (violation < 1e-3 * progress.subproblem_error)
        omega_tilde = jnp.where(narrow & (omega_tilde < 3e-3), 3 * omega_tilde, omega_tilde)

        accept = settled | converging
        memory = _Memory(
            jnp.where(converging, progress.error, state.least_error),
            jnp.where(accept, violation, state.violation),
        )
        return omega_tilde, accept, memory
