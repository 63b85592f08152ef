"""Differentiate a search by the implicit function theorem. Nothing here knows the problem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jax.flatten_util import ravel_pytree

from .._status import Status
from .._user.custom_vjp import is_perturbation

Function = Callable[..., Any]


def differentiable(
    search: Function,
    *,
    anchor: Function,
    conditions: Function,
    solve: Function,
    transposed: Function,
) -> Function:
    """Give `search(data, controls)` a derivative. None of the functions may close over a tracer.

    `data` is a list of arrays, and the answer is a named tuple with `values` and a `status`.
    `conditions(data, at, values)` is constant along the solutions, where `at = anchor(data, answer)`
    is held fixed. `solve(data, at, rhs)` and `transposed` solve with its Jacobian in the values.
    """
    solution = jax.custom_jvp(jax.jit(search))  # The rule calls it again, and traces nothing.

    @jax.default_matmul_precision("highest")
    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        data, answer = primals[0], solution(*primals)
        moving = {k: t for k, t in enumerate(tangents[0]) if is_perturbation(t)}
        zeros = jax.tree.map(lambda v: zero_from_primal(v, symbolic_zeros=True), answer)
        if not moving:
            return answer, zeros

        # A failed solve is a constant. Masking on both sides keeps its NaNs out of both modes.
        ok = answer.status == Status.SUCCESS
        masked = lambda tree: jax.tree.map(lambda v: jnp.where(ok, v, 0), tree)
        theta = {k: jnp.where(ok, data[k], lax.stop_gradient(data[k])) for k in moving}
        fixed = lax.stop_gradient(data)
        at = anchor(fixed, lax.stop_gradient(answer))

        # One vector, since JAX cannot transpose a solve in which a part is known to be 0.
        values, unravel = ravel_pytree(answer.values)
        flat = lambda function: lambda data, v: ravel_pytree(function(data, at, unravel(v)))[0]

        def system(theta: dict[int, Any], values: Any) -> Any:
            return flat(conditions)([theta.get(k, v) for k, v in enumerate(data)], values)

        _, pushed = jax.jvp(lambda t: system(t, values), (theta,), (masked(moving),))
        change = lax.custom_linear_solve(
            lambda v: jax.jvp(lambda u: system(theta, u), (values,), (v,))[1],
            -pushed,
            lambda _, rhs: flat(solve)(fixed, rhs),
            lambda _, rhs: flat(transposed)(fixed, rhs),
        )
        return answer, zeros._replace(values=unravel(masked(change)))

    solution.defjvp(rule, symbolic_zeros=True)
    return solution
