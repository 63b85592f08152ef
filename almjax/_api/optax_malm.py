"""`optax_malm`: MALM as a gradient transformation, for a training loop that the user runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from .._core.checks import check_positive, check_scalar
from .._inputs.arguments import checked_omega
from .._inputs.training.constraints import Constraints
from .._methods.stochastic.state import Hyperparameters, initial_state, outline_of_state
from .._methods.stochastic.step import step
from .._training import MALMState

PyTree = Any


def optax_malm(
    c: Callable[..., Any] | None,
    args: Any = (),
    *,
    omega: PyTree = 0.0,
    ineq: Callable[..., Any] | None = None,
    ineq_omega: PyTree = 0.0,
    omega_tilde: Any = 1.0,
    min_omega_tilde: Any = None,
    rate: optax.ScalarOrSchedule = 0.01,
    period: int = 500,
    smoothing: float = 0.0,
    examples: int | None = None,
    name: str | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turn the gradient of a loss into that of MALM's subproblem, and learn the multipliers.

    Chained before an optimizer, it minimises loss + |c|²/(2ω) subject to g ≥ 0. Each step does

        y = λ − (c + ωλ) / (ω + ω̃),      gradient ← gradient − Jᵀy,      λ ← λ + rate (y − λ),

    where an inequality's y and λ are cut off at 0. After each `period`, ω̃ is halved if the
    violation has not halved and stands out from its noise.

    `update(grads, state, params, args=..., indices=...)` takes the minibatch as `args`, and with
    `examples` its `indices`. Indices of `examples` or more mark padding. To accumulate gradients
    over such batches, chain it before `optax.MultiSteps`, and not inside.

    Examples:
        >>> import almjax, jax, jax.numpy as jnp, optax
        >>> optimizer = optax.chain(almjax.optax_malm(lambda x: x @ x - 2), optax.sgd(0.05))
        >>> def step(carry, _):
        ...     x, state = carry
        ...     updates, state = optimizer.update(jax.grad(jnp.sum)(x), state, x)
        ...     return (optax.apply_updates(x, updates), state), None
        >>> x = jnp.array([-2.0, 0.5])
        >>> (x, state), _ = jax.lax.scan(step, (x, optimizer.init(x)), length=2000)
        >>> print(x.round(3), state[0].eq.round(3))
        [-1. -1.] -0.5

    Args:
        c: The equalities, `c(params, *args) -> pytree of arrays`, or None.
        args: A tuple of further arguments for c and ineq. `init` takes the rows' shapes from
            them, and `update` uses them unless it is given others.
        omega: ω ≥ 0: a scalar, or one for each row as a pytree prefix of c's output.
        ineq: The inequalities, `g(params, *args) ≥ 0`, or None.
        ineq_omega: Like `omega`, for g.
        omega_tilde: The first ω̃, in the problem's own units.
        min_omega_tilde: The floor of ω̃. None is a hundredth of the first; the first fixes it.
        rate: The share of the way to y that λ moves in a step, or an Optax schedule of it.
        period: Steps between reviews of ω̃.
        smoothing: For rows that are noisy estimates of an expectation. If positive, the gradient's
            y comes from an average of earlier batches with this decay, which keeps the noise in y
            independent of that in J.
        examples: The size of the data set, if each example has its own rows. The first axis of
            every output of c and ineq then runs over the minibatch.
        name: Tells it from others in one optimizer. With `name="left"`, `update` takes
            `left_args` and `left_indices` in place of `args` and `indices`.

    Returns:
        A gradient transformation with a `MALMState`.
    """
    constraints = Constraints(c, ineq, args, name)
    hyperparameters = Hyperparameters(
        omega=checked_omega("omega", omega),
        ineq_omega=checked_omega("ineq_omega", ineq_omega),
        omega_tilde=omega_tilde,
        min_omega_tilde=min_omega_tilde,
        rate=rate,
        period=period,
        smoothing=smoothing,
        examples=examples,
    )
    _check(hyperparameters)

    def init(params: PyTree) -> MALMState:
        # `optax.tree_map_params` passes a placeholder without leaves, to see where it ends up.
        if not jax.tree.leaves(params):
            return outline_of_state(constraints.outline(), hyperparameters)
        return initial_state(constraints.shapes(params), hyperparameters)

    def update(
        updates: PyTree, state: MALMState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, MALMState]:
        if params is None:
            raise ValueError("optax_malm needs params: call update(grads, state, params).")
        rows, indices = constraints.for_step(state, extra_args, per_example=examples is not None)
        state = jax.tree.map(jnp.asarray, state)  # A restored one may hold NumPy arrays.
        return step(updates, state, params, rows, indices, hyperparameters)

    return optax.GradientTransformationExtraArgs(init, update)


def _check(given: Hyperparameters) -> None:
    """Traced numbers pass."""
    check_positive("omega_tilde", given.omega_tilde)
    if given.min_omega_tilde is not None:
        check_positive("min_omega_tilde", given.min_omega_tilde)
    if not callable(given.rate):
        check_scalar("rate", given.rate, lambda v: (v >= 0) & (v <= 1), "between 0 and 1")
    is_decay, is_count = (lambda v: (v >= 0) & (v < 1)), (lambda v: (v >= 1) & (v % 1 == 0))
    check_scalar("smoothing", given.smoothing, is_decay, "at least 0 and below 1")
    check_scalar("period", given.period, is_count, "whole, positive")
    if given.examples is not None:
        check_scalar("examples", given.examples, is_count, "whole, positive")
        if not isinstance(given.smoothing, jax.core.Tracer) and given.smoothing:
            raise ValueError("smoothing averages over batches, so it cannot be used with examples.")
