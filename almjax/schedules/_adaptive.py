from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._record import record
from .._engine.tune import T
from ._interface import Progress, Schedule


class _Best(NamedTuple):
    error: Array
    violation: Array
    previous: Array


@record
class Adaptive(Schedule):
    start: Any = 1e-6
    _safeguarded = True

    def init(self, progress: Progress) -> _Best:
        return _Best(progress.error, jnp.inf + progress.violation, jnp.inf + progress.violation)

    def update(self, progress: Progress, state: _Best) -> tuple[Array, Array, _Best]:
        violation, omega_tilde = progress.violation, progress.omega_tilde
        settled = progress.subproblem_error <= T.settle * jnp.minimum(violation, 1)
        improved = (progress.error <= T.improve * state.error) & (progress.error <= T.near)
        held = (progress.defect <= T.held * violation) & (violation > T.heldv * state.previous) & (violation > T.heldmin * progress.subproblem_error)
        stagnant = settled & (violation > T.stag * state.violation)
        omega_tilde *= jnp.where(stagnant, jnp.where(violation > .9 * state.violation, T.cut2, T.cut), jnp.where(held, T.heldcut, 1))
        omega_tilde = jnp.where(improved, jnp.minimum(omega_tilde, T.sup_c * progress.error), omega_tilde)
        short = (progress.step_length < T.short) & ~held & ~settled & (violation < T.bal * progress.subproblem_error)
        omega_tilde = jnp.where(short, jnp.maximum(omega_tilde, jnp.minimum(T.rise * omega_tilde, T.top)), omega_tilde)
        accept = settled | improved | (held & (T.heldacc > 0))
        best = _Best(
            jnp.where(improved, progress.error, state.error),
            jnp.where(accept, violation, state.violation),
            violation,
        )
        return omega_tilde, accept, best
