"""The schedule of ω̃."""

from typing import Any

import jax
import jax.numpy as jnp

from ..._training import MALMState


def review(state: MALMState, floor: Any) -> MALMState:
    """Halve ω̃ if the violation persists. Noise and rounding are no reason to."""
    tally, omega_tilde = state.tally, state.omega_tilde
    sums, multipliers = jax.tree.leaves(tally.sums), jax.tree.leaves((state.eq, state.ineq))
    rows, visits = sum(v.size for v in sums), jnp.maximum(tally.visits, 1)
    # The part of the sum of squares that each row's mean explains.
    by_example = lambda v: jnp.sum(v**2, axis=tuple(range(visits.ndim, v.ndim)))
    persistent = sum(jnp.sum(by_example(v) / visits) for v in sums)
    violation = jnp.sqrt(persistent / jnp.maximum(rows * tally.visits.mean(), 1))
    typical = jnp.sqrt(sum(jnp.sum(v**2) for v in multipliers) / rows)
    rounding = float(jnp.finfo(omega_tilde.dtype).eps) ** 0.5 * omega_tilde * typical
    slow = violation > jnp.maximum(state.violation / 2, rounding)
    stands_out = persistent > tally.squares / 2
    lowered = jnp.maximum(omega_tilde / 2, jnp.asarray(floor, omega_tilde.dtype))
    return state._replace(
        omega_tilde=jnp.where(slow & stands_out & (lowered < omega_tilde), lowered, omega_tilde),
        violation=violation,
        tally=jax.tree.map(jnp.zeros_like, tally),
    )
