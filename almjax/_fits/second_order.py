"""The full Hessian of a fit, JᵀJ + Σ rᵢ∇²rᵢ, at the point where the Gauss-Newton steps ended.

Those steps leave the second term out. So they stop at a saddle as they do at a minimum, and they
stall at a minimum where J vanishes and the residuals do not (Nocedal and Wright, section 10.3).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import repeat
from .._core.norms import finite, norm, probe, reciprocal
from .._engine import constants as k
from .._engine.curvature import difference_length
from .._linear import cholesky
from .._linear.conjugate_gradients import conjugate_gradients
from .linear_model import LinearModel, residuals

_TRIALS = 6  # Three lengths along a direction of negative curvature, each in both senses.
_NOTICEABLE = 1e-7  # The share of the cost that such a move must gain.
_HIDDEN = 100  # A fall of this many roundings of the cost is too small for a trust region to see.


class SecondOrder(NamedTuple):
    """What the full Hessian says of a point."""

    is_minimum: Array
    """Whether it is definite, and Newton's step is short and gains no more than rounding."""
    is_saddle: Array
    """Whether the cost is noticeably lower along a direction of negative curvature."""
    x: Array
    """That lower point, or at a minimum the end of Newton's step."""
    step: Array
    """The largest scaled entry of that step."""


def examine(model: LinearModel, scale: Array, free: Array, tol: Array) -> SecondOrder:
    """Test a point for a minimum in the `free` variables, each divided by its `scale`."""
    scale = jnp.where(free, scale, 0)
    columns = model.scaled_columns(scale)
    gradient = columns @ model.b
    hessian, error = _hessian(model, scale, columns, gradient)
    # Within its error, the matrix must be definite for a minimum, and indefinite for a saddle.
    shifts = jnp.stack([jnp.where(hessian.any(1), -error, error), error])
    solve = lambda shift: cholesky.solve(cholesky.factor(hessian + jnp.diag(shift)), gradient)
    newton, lenient = jax.vmap(solve)(shifts)
    step, gain = norm(newton), newton @ gradient
    is_minimum = (step <= jnp.sqrt(k.LOOSE * tol)) & (gain <= _HIDDEN * model.rounding)
    indefinite = jnp.isnan(lenient.sum())
    direction = _negative_curvature(hessian + jnp.diag(error), indefinite) * scale
    is_saddle, lower = _search_along(model, direction, indefinite)
    x = jnp.where(indefinite, lower, model.problem.clip(model.x - newton * scale))
    return SecondOrder(is_minimum, is_saddle, x, step)


def _hessian(
    model: LinearModel, scale: Array, columns: Array, gradient: Array
) -> tuple[Array, Array]:
    """Return the scaled Hessian, and a diagonal as large as its error.

    Column j of the second term is (J(x + hⱼeⱼ) − J(x))ᵀ r / hⱼ, so the model needs no second
    derivative. Each hⱼ points to the side of x that has more room within the bounds.
    """
    problem, x, eps = model.problem, model.x, model.problem.eps
    length = jnp.maximum(difference_length(eps) * scale, eps**0.75 * abs(x))
    ahead, behind = problem.clip(x + length) - x, problem.clip(x - length) - x
    moves = jnp.where(ahead >= -behind, ahead, behind)

    def gradient_at(point: Array) -> Array:
        return jax.vjp(lambda x: residuals(problem, x), point)[1](model.b)[0] * scale / model.size

    per_move = scale * reciprocal(moves)
    second = finite((jax.vmap(gradient_at)(x + jnp.diag(moves)) - gradient) * per_move[:, None])
    second = (second + second.T) / 2
    first = columns @ columns.T
    rounding = k.ROUNDING * eps * (abs(columns) @ abs(model.b) * abs(per_move) + abs(first).sum(1))
    error = k.DIFFERENCE_ERROR * abs(second).sum(1) + rounding
    return first + second, jnp.where(error > 0, error, eps)


def _negative_curvature(hessian: Array, wanted: Array) -> Array:
    """Return a direction d with dᵀHd ≤ 0, whose largest entry is 1.

    Conjugate gradients meet one, since they cannot reduce the residual along such an eigenvector.
    """
    sizes = abs(hessian).sum(1)
    last = conjugate_gradients(
        lambda v: hessian @ v,
        lambda v: v / sizes,
        jnp.sqrt(sizes) * probe(sizes),
        close=lambda *_: ~wanted,
        most=3 * sizes.size,
    )
    return last.search / norm(last.search)


def _search_along(model: LinearModel, direction: Array, wanted: Array) -> tuple[Array, Array]:
    """Return whether x ± t · direction lowers the cost for t = 0.1, 0.01 or 0.001, and where."""
    enough = _NOTICEABLE * model.square + model.rounding

    def attempt(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length = last[2]
        x = model.problem.clip(model.x + length * direction)
        new = residuals(model.problem, x) / model.size
        fall = jnp.sum((model.b - new) * (model.b + new))
        return fall > enough, x, jnp.where(length > 0, -length, -length / 10)

    first = jnp.bool_(False), model.x, jnp.full_like(enough, 0.1)
    return repeat(attempt, first, until=lambda last: last[0] | ~wanted, most=_TRIALS)[:2]
