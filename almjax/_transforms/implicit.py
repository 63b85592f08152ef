"""Derivatives of a solution, from the optimality conditions of the user's problem.

With the active rows and bounds held, (x, y) is a stationary point of the Lagrangian

    f(x) − yᵀ rows(x) − ω y²/2,

so its tangent solves one linear system with that function's Hessian. The iterations play no part.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import repeat
from .._core.norms import largest
from .._core.problem import Answer, Problem, Units
from .._linear.kkt import KKT
from .batching import memberwise
from .derivative import Motion, with_derivative

_MOST_SHIFTS = 12
_MOST_REFINEMENTS = 6


class Data(NamedTuple):
    """What a solution depends on."""

    parameters: Any
    omega: Array
    bounds: tuple[Array, Array] | None


def differentiable(
    solve: Callable[[Data, Any], Answer], pose: Callable[[Data], Problem], has_bounds: bool
) -> Callable[[Data, Any], Answer]:
    """Give `solve(data, controls)` its derivative and batching. Controls only steer the search."""
    linear_solve = memberwise(
        lambda data, at, rhs: _solve_active_system(pose(data), at, rhs), shared_work=2
    )

    def changes(motion: Motion, answer: Answer) -> dict[str, Array]:
        at = _Active(answer.x, answer.y, *answer.active, answer.z >= 0, answer.units)
        at, unknowns = lax.stop_gradient(at), jnp.concatenate([answer.x, answer.y])

        def system(data: Data, unknowns: Array) -> tuple[Array, Any]:
            return _conditions(pose(data), motion.fixed.bounds, at, unknowns)

        change = lax.custom_linear_solve(
            lambda v: jax.jvp(lambda u: system(motion.data, u)[0], (unknowns,), (v,))[1],
            -motion.push(lambda data: system(data, unknowns)[0]),
            lambda _, rhs: linear_solve(motion.fixed, at, rhs),
            symmetric=True,
        )
        dx, dy, dz, df = motion.push(lambda *a: system(*a)[1], (unknowns, change))
        return {"x": dx, "y": dy, "z": dz, "f": df}

    return with_derivative(memberwise(solve, diverging=has_bounds), changes)


class _Active(NamedTuple):
    """A solution and what holds it in place."""

    x: Array
    y: Array
    binding: Array
    held: Array
    at_lower: Array
    units: Units


def _conditions(problem: Problem, bounds: Any, at: _Active, unknowns: Array) -> tuple[Array, Any]:
    """The optimality conditions, whose Jacobian in (x, y) is symmetric, and (x, y, z, f).

    A held variable follows its bound from where it was in `bounds`, and an inactive row's
    multiplier stays put. Their own conditions are placeholders.
    """
    x, y = jnp.split(unknowns, [at.x.size])
    moved_x = x
    if problem.bounds is not None:
        edge = lambda bounds: jnp.where(at.held, jnp.where(at.at_lower, bounds[0], bounds[1]), 0)
        moved_x = jnp.where(at.held, at.x + (edge(problem.bounds) - edge(bounds)), x)
    moved_y = jnp.where(at.binding, y, 0)
    (f, rows), pull_back = jax.vjp(problem.model, moved_x)
    (gradient,) = pull_back((jnp.ones_like(f), -moved_y))
    in_x = jnp.where(at.held, x, gradient)
    in_y = jnp.where(at.binding, -rows - problem.omega * y, y)
    return jnp.concatenate([in_x, in_y]), (moved_x, moved_y, jnp.where(at.held, gradient, 0), f)


def _solve_active_system(problem: Problem, at: _Active, rhs: Array) -> Array:
    """Solve with the Jacobian of `_conditions`, in the units that balance it."""
    units, n = at.units, at.x.size
    a = jnp.where(at.held, 0, rhs[:n] * (units.x / units.objective))
    b = jnp.where(at.binding, -rhs[n:] / units.rows, 0)
    scaled = at._replace(x=at.x / units.x, y=jnp.where(at.binding, at.y / units.multipliers, 0))
    dx, dy = _refined(problem.in_units(units), scaled, a, b)
    solution = jnp.concatenate([dx * units.x, dy * units.multipliers])
    return jnp.where(jnp.concatenate([at.held, ~at.binding]), rhs, solution)


def _refined(problem: Problem, at: _Active, a: Array, b: Array) -> tuple[Array, Array]:
    """Iterative refinement on a nearby system, with the products of the user's own functions."""
    x, eps, backend = at.x, problem.eps, problem.backend
    free, bound = (lambda v: jnp.where(at.held, 0, v)), (lambda v: jnp.where(at.binding, v, 0))
    jacobian, hessian = backend.jacobian(problem.model, x), backend.hessian(problem.model, x, at.y)

    positive = lambda v: jnp.where(v > jnp.finfo(x.dtype).tiny ** 0.4, v, 1)
    ones = free(jnp.ones_like(x))
    row_sizes = positive(jacobian.row_sizes(ones))
    curvature = largest(free(hessian.row_sums(ones)))
    curvature = positive(jnp.maximum(curvature, eps**0.5 * largest(at.y * row_sizes)))
    unit = row_sizes**2 / curvature
    floor = unit / min(backend.condition_limit(x.dtype), eps**-0.5)
    # A trace of δ on the hard rows picks the least multipliers if they are not unique.
    delta = jnp.where(problem.hard, unit * eps**0.75, problem.omega)
    kkt = KKT(backend, hessian, jacobian, jnp.where(at.binding, delta, jnp.inf), floor, ~at.held)

    def shifted(last: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        factor = kkt.factor(jnp.full_like(x, last[1] * curvature))
        definite = jnp.isfinite(kkt.solve_moderate(factor, ones, jnp.zeros_like(b))[0].sum())
        return factor, 100 * jnp.maximum(last[1], eps), definite

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(kkt.factor, x))
    unshifted = blank, jnp.zeros((), x.dtype), jnp.bool_(False)
    factor = repeat(shifted, unshifted, until=lambda last: last[2], most=_MOST_SHIFTS)[0]

    def conditions(x: Array, y: Array) -> tuple[Array, Array]:
        return problem.lagrangian_gradient(x, y), problem.model(x)[1] + problem.omega * y

    def error(a: Array, b: Array) -> Array:
        return jnp.maximum(largest(a) / curvature, largest(b / row_sizes))

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        dx, dy, left_a, left_b = carry
        more = kkt.solve(factor, left_a, left_b, eps**0.5)
        dx, dy = dx + more[0], dy + bound(more[1])
        image = jax.jvp(conditions, (x, at.y), (dx, dy))[1]
        return dx, dy, free(a - image[0]), bound(b - image[1])

    first: tuple[Array, ...] = jnp.zeros_like(a), jnp.zeros_like(b), a, b
    small = lambda carry: ~(error(*carry[2:]) > eps**0.7 * error(a, b))
    dx, dy, _, _ = repeat(improve, first, until=small, most=_MOST_REFINEMENTS)
    return dx, dy
