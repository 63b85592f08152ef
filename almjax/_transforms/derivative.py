"""Give a search the derivative of its solution. A failed solve is a constant."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal

from .._status import Status
from .._user.custom_vjp import is_perturbation

Data = list[Any]
Search = Callable[[Data, Any], Any]
Push = Callable[[Callable[[Data], Any]], Any]
"""Takes a function of the data, and returns its change as the data move."""


def with_derivative(search: Search, changes: Callable[[Data, Any, Push], dict[str, Any]]) -> Search:
    """`search(data, controls)` returns a named tuple with a `status`. Controls only steer it.

    `changes(data, answer, push)` returns the tangents of those fields that have any. Neither
    function may close over a tracer.
    """

    @jax.custom_jvp
    def solution(data: Data, controls: Any) -> Any:
        return search(data, controls)

    # A rule is traced later than the solve, outside its choice of precision.
    @jax.default_matmul_precision("highest")
    def rule(primals: tuple[Data, Any], tangents: tuple[Data, Any]) -> tuple[Any, Any]:
        data, answer = primals[0], solution(*primals)
        moving = {k: t for k, t in enumerate(tangents[0]) if is_perturbation(t)}
        zeros = jax.tree.map(lambda v: zero_from_primal(v, symbolic_zeros=True), answer)
        if not moving:
            return answer, zeros

        # Masking on both sides keeps a failure's NaNs out of both modes, at every order.
        ok = answer.status == Status.SUCCESS
        masked = lambda tree: jax.tree.map(lambda v: jnp.where(ok, v, 0), tree)
        held = {k: jnp.where(ok, data[k], lax.stop_gradient(data[k])) for k in moving}
        whole = lambda some: [some.get(k, v) for k, v in enumerate(data)]

        def push(function: Callable[[Data], Any]) -> Any:
            return jax.jvp(lambda some: function(whole(some)), (held,), (masked(moving),))[1]

        return answer, zeros._replace(**masked(changes(whole(held), answer, push)))

    solution.defjvp(rule, symbolic_zeros=True)
    return solution
