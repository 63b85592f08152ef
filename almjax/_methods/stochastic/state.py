"""What steers the method, and the state that it starts from."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._core.checks import check_size
from ..._training import MALMState, _Tally

PyTree = Any


class Hyperparameters(NamedTuple):
    """As `optax_malm` documents them. Any number may be traced."""

    omega: PyTree
    ineq_omega: PyTree
    omega_tilde: Any
    min_omega_tilde: Any
    rate: Any
    period: Any
    smoothing: Any
    examples: Any

    @property
    def floor(self) -> Any:
        return self.omega_tilde / 100 if self.min_omega_tilde is None else self.min_omega_tilde


def initial_state(shapes: tuple[PyTree, PyTree], given: Hyperparameters) -> MALMState:
    """For equalities and inequalities with these shapes on one batch."""
    leaves = jax.tree.leaves(shapes)
    if isinstance(given.examples, jax.core.Tracer):
        raise TypeError(
            "examples is the size of the state, and cannot be traced in init. "
            "With optax.inject_hyperparams, list it in static_args."
        )
    axis = () if given.examples is None else (int(given.examples),)
    if axis and not all(leaf.ndim for leaf in leaves):
        raise ValueError("With examples, each output of c and ineq needs a minibatch axis.")
    # Small updates vanish in half precision.
    dtype = jnp.float64 if any(leaf.dtype == jnp.float64 for leaf in leaves) else jnp.float32
    entries = math.prod(axis) * (1 + 2 * sum(math.prod(v.shape[len(axis) :]) for v in leaves))
    check_size("examples", entries, dtype, "The state holds multipliers for each of them.")
    zeros = lambda: jax.tree.map(lambda v: jnp.zeros(axis + v.shape[len(axis) :], dtype), shapes)
    eq, ineq = zeros()
    return MALMState(
        steps=jnp.int32(0),
        eq=eq,
        ineq=ineq,
        omega_tilde=jnp.array(given.omega_tilde, dtype),
        violation=jnp.array(jnp.inf, dtype),
        smoothed=_smoothed(given, zeros(), jnp.zeros(sum(v.size for v in leaves), dtype)),
        tally=_Tally(zeros(), jnp.zeros(axis, dtype), jnp.zeros((), dtype)),
    )


def outline_of_state(rows: tuple[PyTree, PyTree], given: Hyperparameters) -> MALMState:
    """A pytree prefix of the state, from one of the equalities and the inequalities."""
    leaf: Any = 0
    return MALMState(
        leaf, *rows, leaf, leaf, _smoothed(given, rows, leaf), _Tally(rows, leaf, leaf)
    )


def _smoothed(given: Hyperparameters, tables: PyTree, vector: Any) -> PyTree:
    """The running average at the start.

    An array, as from `optax.inject_hyperparams`, may be zero now and positive later, so it always
    gets one. That is a single vector, since Flax restores any saved value into a leaf, None too.
    """
    if isinstance(given.smoothing, jax.Array):
        return vector if given.examples is None else None
    return tables if given.smoothing else None
