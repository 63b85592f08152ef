"""The default schedule."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.record import record
from .._user.checks import check_positive
from ._interface import Progress, Schedule

_SHARP = 1e-8


class _Memory(NamedTuple):
    least_error: Array
    violation: Array
    """At the last update of λ."""
    cap: Array


@record
class Adaptive(Schedule):
    """The default. It never waits for a subproblem to be solved exactly, and may act at any step.

    - ω̃ stays below a tenth of the error, and a soft row's below a thousandth of its ω.
    - When the error is small and has halved, set λ ← y. Near a solution this happens at every
      step, and convergence is superlinear.
    - When the subproblem's error is small beside the violation, set λ ← y. If the violation has
      not fallen tenfold since the last time, ω̃ is too large for these rows, because they are
      nearly dependent or inconsistent: cut it for good.

    With this schedule the solver also drops a λ that is too small to matter after a step that was
    cut short, and on a quadratic program sets λ ← y at every step.

    Attributes:
        start: The first ω̃, and the largest. For m > 300 equalities it is multiplied by (300/m)²,
            as a fine mesh needs, except with `scale=False` or on a quadratic program.
    """

    start: Any = 1e-8
    _safeguarded = True

    def __post_init__(self) -> None:
        check_positive("start", self.start)

    def init(self, progress: Progress) -> _Memory:
        never = jnp.full_like(progress.error, jnp.inf)
        return _Memory(never, never, progress.omega_tilde)

    def update(self, progress: Progress, state: _Memory) -> tuple[Array, Array, _Memory]:
        violation = progress.violation
        settled = progress.subproblem_error <= 0.1 * violation
        cut = progress.omega_tilde * jnp.where(violation > 0.9 * state.violation, 1e-4, 1e-2)
        cap = jnp.where(settled & (violation > 0.1 * state.violation), cut, state.cap)
        converging = progress.error <= jnp.minimum(state.least_error / 2, 0.1)
        # A mild penalty does not come back, or the solve could cycle between two subproblems.
        cap = jnp.minimum(cap, jnp.maximum(progress.error / 10, _SHARP))
        accept = settled | converging
        memory = _Memory(
            jnp.where(converging, progress.error, state.least_error),
            jnp.where(accept, violation, state.violation),
            cap,
        )
        return jnp.minimum(cap, progress.error / 10), accept, memory
