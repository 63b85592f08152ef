"""One step: the subproblem's gradient for the optimizer, and a share of the outer update of λ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ..._core.layout import Layout
from ..._training import MALMState
from .batch import Batch
from .review import review
from .state import Hyperparameters

PyTree = Any


class _Subproblem(NamedTuple):
    """For the rows of one batch: λ, ω and δ = ω + ω̃."""

    estimate: Array
    omega: Array
    delta: Array
    is_ineq: Array

    def multipliers(self, rows: Array, share: Any = 1.0) -> Array:
        """λ + share · λ̃, cut off at 0 for an inequality. For the whole share that is y."""
        y = self.estimate - share * ((rows + self.omega * self.estimate) / self.delta)
        return jnp.where(self.is_ineq, jnp.maximum(y, 0), y)

    def residuals(self, rows: Array) -> Array:
        """c + ωλ, and for an inequality that has let go, what is left of its multiplier."""
        return self.delta * (self.estimate - self.multipliers(rows))


def step(
    gradient: PyTree,
    state: MALMState,
    params: PyTree,
    constraints: Callable[[PyTree], tuple[PyTree, PyTree]],
    indices: Any,
    given: Hyperparameters,
) -> tuple[PyTree, MALMState]:
    values, pull_back = jax.vjp(constraints, params)
    batch = Batch(values, indices, state)
    rows, sub = batch.flatten(values), _subproblem(batch, state, given)
    usable = batch.present & jnp.isfinite(rows)  # One bad batch must not spoil λ for good.

    estimate, smoothed = _smooth(batch, state, rows, usable, given.smoothing)
    y = jnp.where(batch.present, batch.weight * sub.multipliers(estimate), 0)
    cotangent = jax.tree.map(lambda y, v: y.astype(v.dtype), batch.layout.unflatten(y), values)
    (of_rows,) = pull_back(cotangent)
    with jax.numpy_dtype_promotion("standard"):  # A gradient may be wider than its parameter.
        # For a complex parameter, Optax takes the conjugate of what JAX calls the gradient.
        gradient = jax.tree.map(lambda g, of_row: g - jnp.conj(of_row), gradient, of_rows)

    # Cutting after the average, not before, keeps noise from inflating μ.
    rate = given.rate(state.steps) if callable(given.rate) else given.rate
    moved = jnp.where(usable, sub.multipliers(rows, jnp.asarray(rate, rows.dtype)), sub.estimate)
    eq, ineq = batch.write((state.eq, state.ineq), moved)
    tally = batch.add_to(state.tally, jnp.where(usable, sub.residuals(rows), 0))
    steps: Any = optax.safe_increment(state.steps)
    state = state._replace(steps=steps, eq=eq, ineq=ineq, smoothed=smoothed, tally=tally)
    due = steps % jnp.asarray(given.period, steps.dtype) == 0
    return gradient, jax.lax.cond(due, lambda s: review(s, given.floor), lambda s: s, state)


def _subproblem(batch: Batch, state: MALMState, given: Hyperparameters) -> _Subproblem:
    eq, ineq = map(Layout, batch.layout.shapes)
    of_eq = eq.spread("omega", given.omega, "c's output", 0.0, batch.dtype)
    of_ineq = ineq.spread("ineq_omega", given.ineq_omega, "ineq's output", 0.0, batch.dtype)
    estimate, omega = batch.read((state.eq, state.ineq)), jnp.concatenate([of_eq, of_ineq])
    return _Subproblem(
        estimate, omega, omega + state.omega_tilde, jnp.arange(omega.size) >= eq.size
    )


def _smooth(
    batch: Batch, state: MALMState, rows: Array, usable: Array, decay: Any
) -> tuple[Array, PyTree]:
    """The rows as the gradient sees them, and the running average with this batch in it."""
    if state.smoothed is None:
        if not isinstance(decay, jax.core.Tracer) and decay:
            raise ValueError("This state was made without smoothing: call init again.")
        return rows, None
    decay = jnp.asarray(decay, rows.dtype)
    earlier = jnp.where((state.steps == 0) & usable, rows, batch.flatten(state.smoothed))
    average = jnp.where(usable, decay * earlier + (1 - decay) * rows, earlier)
    return jnp.where(decay > 0, earlier, rows), Layout.of(state.smoothed).unflatten(average)
