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

from .._problem import Answer, Problem
from .._status import Status
from .active_system import ActiveSet, is_regular, solve_active_system
from .batching import memberwise
from .degeneracy import held_constraints
from .derivative import Motion


class Data(NamedTuple):
    """What a solution and its derivative depend on."""

    parameters: Any
    omega: Array
    bounds: tuple[Array, Array] | None
    limits: tuple[Array, Array] | None
    smoothing: Any
    """μ, or None."""
    x_scale: Array | None


Pose = Callable[[Data], Problem]
Changes = Callable[[Motion, Answer], dict[str, Array]]


def implicit_changes(pose: Pose) -> Changes:
    """The derivative of a solution of `pose(data)`, in the form that `with_derivative` takes."""
    linear_solve = memberwise(
        lambda data, at, rhs: solve_active_system(pose(data), at, rhs), shared_work=2
    )

    def changes(motion: Motion, answer: Answer) -> dict[str, Array]:
        unknowns, fixed = jnp.concatenate([answer.x, answer.y]), pose(motion.fixed)
        answer = lax.stop_gradient(answer)
        at = ActiveSet(answer.x, answer.y, *held_constraints(fixed, answer), answer.units)

        def system(data: Data, unknowns: Array) -> tuple[Array, Any]:
            return _conditions(pose(data), fixed.bounds, at, answer.z, unknowns)

        change = lax.custom_linear_solve(
            lambda v: jax.jvp(lambda u: system(motion.data, u)[0], (unknowns,), (v,))[1],
            -motion.push(lambda data: system(data, unknowns)[0]),
            lambda _, rhs: motion.convention.of_solve(linear_solve(motion.fixed, at, rhs)),
            symmetric=True,
        )
        dx, dy, dz = motion.push(lambda *a: system(*a)[1][:3], (unknowns, change))
        # f = L − ωy²/2, and the Lagrangian L is stationary. So without soft rows the change in f
        # needs no linear solve, and exists even where x is not unique.
        df = motion.push(lambda data: system(data, unknowns)[1][3])
        y = jnp.where(at.binding, unknowns[at.x.size :], 0)
        soft = lambda data, y: jnp.sum(data.omega * y * y) / 2
        df -= motion.push(soft, (y, jnp.where(fixed.hard, 0, dy)))
        return {"x": dx, "y": dy, "z": dz, "f": df}

    return changes


def is_differentiable(pose: Pose, data: Data, answer: Answer) -> Array:
    """Whether the implicit function theorem applies, with the active set as it is."""
    data, answer = lax.stop_gradient((data, answer))
    regular = answer.regular
    if regular is None:
        at = ActiveSet(answer.x, answer.y, *answer.active, answer.units)
        regular = memberwise(lambda data, at: is_regular(pose(data), at))(data, at)
    if answer.y.size or data.bounds is not None:
        regular &= ~jnp.concatenate(answer.weak).any()
    return (answer.status == Status.SUCCESS) & regular.reshape(())


def _conditions(
    problem: Problem, bounds: Any, at: ActiveSet, z: Array, unknowns: Array
) -> tuple[Array, Any]:
    """The optimality conditions, whose Jacobian in (x, y) is symmetric, and (x, y, z, L).

    A held variable follows its bound from where it was in `bounds`, and an inactive row's
    multiplier stays put. Their own conditions are placeholders.
    """
    x, y = jnp.split(unknowns, [at.x.size])
    moved_x = x
    if problem.bounds is not None:
        edge = lambda bounds: jnp.where(at.held, _nearer(bounds, at.x, z), 0)
        moved_x = jnp.where(at.held, at.x + (edge(problem.bounds) - edge(bounds)), x)
    moved_y = jnp.where(at.binding, y, 0)
    (f, rows), pull_back = jax.vjp(problem.model, moved_x)
    (gradient,) = pull_back((jnp.ones_like(f), -moved_y))
    if problem.limits is not None:
        rows -= jnp.where(at.binding, _nearer(problem.limits, rows, at.y), 0)
    in_x = jnp.where(at.held, x, gradient)
    in_y = jnp.where(at.binding, -rows - problem.omega * y, y)
    lagrangian = f - jnp.sum(moved_y * jnp.where(at.binding, rows + problem.omega * y / 2, 0))
    point = moved_x, moved_y, jnp.where(at.held, gradient, 0), lagrangian
    return jnp.concatenate([in_x, in_y]), point


def _nearer(limits: tuple[Array, Array], value: Array, multiplier: Array) -> Array:
    """The limit nearer to `value`. Of two equal ones, the one that pushes."""
    lower, upper = limits
    at_lower = jnp.where(lower == upper, multiplier >= 0, value - lower <= upper - value)
    return jnp.where(at_lower, lower, upper)
