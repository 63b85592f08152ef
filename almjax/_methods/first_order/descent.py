"""The subproblem as a function of x alone, and one step of an optimizer on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from ..._core.loops import like, repeat, select
from ..._engine.subproblem import Subproblem
from ..._problem import Problem


class Iterate(NamedTuple):
    """A point, as one subproblem sees it."""

    x: Array
    rows: Array
    y: Array
    value: Array
    gradient: Array
    """Zero for the held variables."""
    held: Array
    """The variables that the gradient presses against a bound."""

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value + self.gradient.sum() + self.rows.sum() + self.x.sum())


def value_of(problem: Problem, sub: Subproblem, x: Array) -> tuple[Array, tuple[Array, Array]]:
    """f + |c − ω̃λ|²/(2δ), the rows, and the y that makes its gradient ∇f − Jᵀy."""
    f, rows = problem.model(x)
    penalised = problem.violation(rows - sub.omega_tilde * sub.estimate)
    y = -penalised / sub.delta
    return f - jnp.sum(y * penalised) / 2, (rows, y)


def evaluate(problem: Problem, sub: Subproblem, x: Array) -> Iterate:
    (value, (rows, y)), gradient = jax.value_and_grad(value_of, 2, has_aux=True)(problem, sub, x)
    held = pressed(problem, x, gradient)
    return Iterate(x, rows, y, value, jnp.where(held, 0, gradient), held)


def pressed(problem: Problem, x: Array, gradient: Array) -> Array:
    if problem.bounds is None:
        return jnp.zeros(x.shape, bool)
    lower, upper = problem.bounds
    return (x <= lower) & (gradient >= 0) | (x >= upper) & (gradient <= 0) | (lower == upper)


def step(
    optimizer: optax.GradientTransformationExtraArgs,
    problem: Problem,
    sub: Subproblem,
    point: Iterate,
    memory: Any,
    objective: Array,
) -> tuple[Iterate, Any, Array]:
    """The next point, the optimizer's state, and the share of its update that stayed finite."""
    noise = 4 * problem.eps * (abs(point.value) + objective)

    def project(x: Array) -> Array:
        return problem.clip(jnp.where(point.held | jnp.isnan(x), point.x, x))

    def value_fn(x: Array) -> Array:
        value = value_of(problem, sub, project(x))[0]
        # Hiding a change that is only rounding lets a line search go by the slopes.
        change = lax.stop_gradient(value - point.value)
        return value - jnp.where(abs(change) <= noise, change, 0)

    update, advanced = optimizer.update(
        point.gradient, memory, point.x, value=point.value, grad=point.gradient, value_fn=value_fn
    )

    def shorter(trial: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        length = trial[1] / 4
        x = project(point.x + length * jnp.asarray(update, point.x.dtype))
        return evaluate(problem, sub, x), length

    untried = point._replace(value=jnp.nan * point.value), jnp.full_like(point.value, 4)
    trial, length = repeat(shorter, untried, until=lambda trial: trial[0].finite, most=25)
    moved, length = select(trial.finite, (trial, length), (point, 0 * length))

    # After a failed search or negative curvature, the model of L-BFGS no longer leads downhill.
    curvature = (moved.x - point.x) @ (moved.gradient - point.gradient)
    misled = (moved.value > point.value + noise) | (curvature <= 0)

    def forget(lbfgs: Any) -> Any:
        count, weights = (jnp.where(misled, 0, v) for v in (lbfgs.count, lbfgs.weights_memory))
        return lbfgs._replace(count=count, weights_memory=weights)

    return moved, like(edit_lbfgs(forget, advanced), memory), length


def edit_lbfgs(edit: Callable[[Any], Any], memory: Any) -> Any:
    return jax.tree.map(lambda v: edit(v) if _is_lbfgs(v) else v, memory, is_leaf=_is_lbfgs)


def uses_lbfgs(memory: Any) -> bool:
    return any(map(_is_lbfgs, jax.tree.leaves(memory, is_leaf=_is_lbfgs)))


def _is_lbfgs(node: Any) -> bool:
    return isinstance(node, optax.ScaleByLBFGSState)
