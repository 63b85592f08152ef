"""MALM as a gradient transformation, for a training loop that the user runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from ._user.arguments import checked_omega
from ._user.checks import check_callable, check_positive, check_scalar
from ._user.layout import Layout

PyTree = Any


class _Tally(NamedTuple):
    """The residuals c + ωλ since ω̃ was last reviewed."""

    sums: PyTree
    visits: Array
    squares: Array


class MALMState(NamedTuple):
    """The state of `optax_malm`.

    Attributes:
        steps: Steps taken.
        eq: λ, shaped like the output of `c`, with a row for every example if there are `examples`.
        ineq: μ ≥ 0, likewise for `ineq`.
        omega_tilde: The current ω̃.
        violation: The root mean square of c + ωλ, averaged over the last whole period.
        smoothed: The running average of the constraints' values, if there is `smoothing`.
        tally: What the next review of ω̃ goes by.
    """

    steps: Array
    eq: PyTree
    ineq: PyTree
    omega_tilde: Array
    violation: Array
    smoothed: PyTree
    tally: _Tally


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
) -> optax.GradientTransformationExtraArgs:
    """Turn the gradient of a loss into that of MALM's subproblem, and learn the multipliers.

    Chained before an optimizer, it minimises loss + |c|²/(2ω) subject to g ≥ 0. Each step does

        y = λ − (c + ωλ) / (ω + ω̃),      gradient ← gradient − Jᵀy,      λ ← λ + rate (y − λ),

    where an inequality's y and λ are cut off at 0. After each `period`, ω̃ is halved if the
    violation has not halved and stands out from its noise.

    `update(grads, state, params, args=..., indices=...)` takes the minibatch as `args`, and with
    `examples` its `indices`. Indices of `examples` or more mark padding.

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

    Returns:
        A gradient transformation with a `MALMState`.
    """
    check_callable("c", c, optional=True)
    check_callable("ineq", ineq, optional=True)
    if c is None and ineq is None:
        raise ValueError("c and ineq are both None: there is nothing to enforce.")
    omega, ineq_omega = checked_omega("omega", omega), checked_omega("ineq_omega", ineq_omega)
    check_positive("omega_tilde", omega_tilde)
    floor = omega_tilde / 100 if min_omega_tilde is None else min_omega_tilde
    check_positive("min_omega_tilde", floor)
    if not callable(rate):
        check_scalar("rate", rate, lambda v: (v >= 0) & (v <= 1), "between 0 and 1")
    check_scalar("smoothing", smoothing, lambda v: (v >= 0) & (v < 1), "at least 0 and below 1")
    for name, count in (("period", period), ("examples", 1 if examples is None else examples)):
        check_scalar(name, count, lambda v: (v >= 1) & (v % 1 == 0), "whole, positive")
    if smoothing and examples:
        raise ValueError("smoothing averages over batches, so it cannot be used with examples.")
    default_args = args

    def constraints(params: PyTree, args: Any) -> tuple[PyTree, PyTree]:
        args = args if type(args) is tuple else (args,)
        call = lambda function: None if function is None else function(params, *args)
        return jax.tree.map(jnp.asarray, (call(c), call(ineq)))

    def init(params: PyTree) -> MALMState:
        shapes = jax.eval_shape(lambda: constraints(params, default_args))
        leaves = jax.tree.leaves(shapes)
        if not leaves:
            raise TypeError("c and ineq returned no rows. Is a return statement missing?")
        if examples and not all(leaf.ndim for leaf in leaves):
            raise ValueError("With examples, each output of c and ineq needs a minibatch axis.")
        dtype = jnp.result_type(jnp.float32, *leaves)  # Small updates vanish in half precision.
        table = lambda v: jnp.zeros((examples, *v.shape[1:]) if examples else v.shape, dtype)
        zeros = lambda: jax.tree.map(table, shapes)
        return MALMState(
            steps=jnp.int32(0),
            eq=zeros()[0],
            ineq=zeros()[1],
            omega_tilde=jnp.array(omega_tilde, dtype),
            violation=jnp.array(jnp.inf, dtype),
            smoothed=zeros() if smoothing else None,
            tally=_Tally(zeros(), jnp.zeros(examples or (), dtype), jnp.zeros((), dtype)),
        )

    def update(
        updates: PyTree,
        state: MALMState,
        params: PyTree = None,
        *,
        args: Any = None,
        indices: Any = None,
        **_: Any,
    ) -> tuple[PyTree, MALMState]:
        if params is None:
            raise ValueError("optax_malm needs params: call update(grads, state, params).")
        args = default_args if args is None else args
        values, pull_back = jax.vjp(lambda params: constraints(params, args), params)
        batch = _Batch(values, examples, indices, state)
        rows, anchor = batch.flatten(values), batch.read((state.eq, state.ineq))
        eq, inequalities = map(Layout.of, values)
        omegas = jnp.concatenate(
            [
                eq.spread("omega", omega, "c's output", 0.0, rows.dtype),
                inequalities.spread("ineq_omega", ineq_omega, "ineq's output", 0.0, rows.dtype),
            ]
        )
        delta, is_ineq = omegas + state.omega_tilde, jnp.arange(rows.size) >= eq.size
        ascent = lambda rows: -(rows + omegas * anchor) / delta  # λ̃ in the paper
        cut = lambda y: jnp.where(is_ineq, jnp.maximum(y, 0), y)
        usable = batch.present & jnp.isfinite(rows)  # One bad batch must not spoil λ for good.

        estimate, smoothed = rows, None
        if smoothing:
            estimate = jnp.where((state.steps == 0) & usable, rows, batch.read(state.smoothed))
            blend = jnp.where(usable, smoothing * estimate + (1 - smoothing) * rows, estimate)
            smoothed = batch.layout.unflatten(blend)
        y = jnp.where(batch.present, batch.weight * cut(anchor + ascent(estimate)), 0)
        cotangent = jax.tree.map(lambda y, v: y.astype(v.dtype), batch.layout.unflatten(y), values)
        updates = jax.tree.map(jnp.subtract, updates, pull_back(cotangent)[0])

        # Cutting after the average, not before, keeps noise from inflating μ.
        share = jnp.asarray(rate(state.steps) if callable(rate) else rate, rows.dtype)
        moved = jnp.where(usable, cut(anchor + share * ascent(rows)), anchor)
        residuals = jnp.where(usable, delta * (anchor - cut(anchor + ascent(rows))), 0)
        multipliers = batch.write((state.eq, state.ineq), moved)
        state = state._replace(
            steps=optax.safe_increment(state.steps),
            eq=multipliers[0],
            ineq=multipliers[1],
            smoothed=smoothed,
            tally=batch.add_to(state.tally, residuals),
        )
        due = state.steps % period == 0
        return updates, lax.cond(due, lambda s: _review(s, floor), lambda s: s, state)

    return optax.GradientTransformationExtraArgs(init, update)


class _Batch:
    """The rows of one step as a flat vector, and their places in the state's tables."""

    def __init__(self, values: PyTree, examples: int | None, indices: Any, state: MALMState):
        self.layout, self.dtype = Layout.of(values), state.omega_tilde.dtype
        self.places: Any = ...
        self.present: Any = True
        self.weight: Any = 1.0
        if examples:
            if indices is None or jnp.ndim(indices) != 1:
                raise ValueError("With examples, update needs indices=, one for each example.")
            self.places = jnp.asarray(indices)

        shapes = lambda tree: jax.tree.map(lambda v: list(v.shape), tree)
        wanted = jax.eval_shape(self._pick, (state.eq, state.ineq))
        if shapes(values) != shapes(wanted):
            raise ValueError(
                f"c and ineq have shapes {shapes(values)}, but the state and any indices call for "
                f"{shapes(wanted)}. For rows that belong to examples, set examples=."
            )
        if examples:
            real = self.places < examples
            spread = lambda v: jnp.broadcast_to(real, v.shape[::-1]).T
            self.present = self.layout.flatten(jax.tree.map(spread, values), bool)
            # The batch stands for the whole data set, so ω and λ mean what they do in `solve`.
            self.weight = examples / jnp.maximum(real.sum(), 1).astype(self.dtype)

    def _pick(self, tables: PyTree) -> PyTree:
        return jax.tree.map(lambda table: table[self.places], tables)

    def flatten(self, values: PyTree) -> Array:
        return self.layout.flatten(values, self.dtype)

    def read(self, tables: PyTree) -> Array:
        return self.flatten(self._pick(tables))

    def write(self, tables: PyTree, flat: Array) -> PyTree:
        put = lambda table, v: table.at[self.places].set(v, mode="drop")
        return jax.tree.map(put, tables, self.layout.unflatten(flat))

    def add_to(self, tally: _Tally, residuals: Array) -> _Tally:
        add = lambda table, v: table.at[self.places].add(v, mode="drop")
        sums = jax.tree.map(add, tally.sums, self.layout.unflatten(residuals))
        return _Tally(sums, add(tally.visits, 1), tally.squares + residuals @ residuals)


def _review(state: MALMState, floor: Any) -> MALMState:
    """Halve ω̃ if the violation persists. Noise and rounding are no reason to."""
    tally, eps = state.tally, jnp.finfo(state.omega_tilde.dtype).eps
    sums, multipliers = jax.tree.leaves(tally.sums), jax.tree.leaves((state.eq, state.ineq))
    # The part of the sum of squares that each row's mean explains.
    persistent = sum(jnp.sum(v.T**2 / jnp.maximum(tally.visits, 1)) for v in sums)
    rows = sum(v.size for v in sums)
    violation = jnp.sqrt(persistent / jnp.maximum(rows * tally.visits.mean(), 1))
    rounding = (
        eps**0.5 * state.omega_tilde * jnp.sqrt(sum(jnp.sum(v**2) for v in multipliers) / rows)
    )
    slow = (violation > jnp.maximum(state.violation / 2, rounding)) & (
        persistent > tally.squares / 2
    )
    lowered = jnp.maximum(state.omega_tilde / 2, jnp.asarray(floor, state.omega_tilde.dtype))
    return state._replace(
        omega_tilde=jnp.where(slow & (lowered < state.omega_tilde), lowered, state.omega_tilde),
        violation=violation,
        tally=jax.tree.map(jnp.zeros_like, tally),
    )
