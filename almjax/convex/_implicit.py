"""Give a search the derivative of its solution. A failed solve is a constant."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from .._status import Status
from .._user.custom_vjp import is_perturbation

Search = Callable[[list[Any], Any], Any]
Local = Callable[[list[Any], Any], dict[str, Array]]


def differentiable(search: Search, local: Local) -> Search:
    """`search(parameters, controls)` returns a named tuple with a `status`.

    `local(parameters, answer)` returns those of its fields that have derivatives, as functions
    with the right first derivative in `parameters`. Neither may close over a tracer.
    """

    @jax.custom_jvp
    def solution(parameters: list[Any], controls: Any) -> Any:
        return search(parameters, controls)

    # A rule is traced later than the solve, outside its choice of precision.
    @jax.default_matmul_precision("highest")
    def rule(primals: tuple[list[Any], Any], tangents: tuple[list[Any], Any]) -> tuple[Any, Any]:
        parameters, answer = primals[0], solution(*primals)
        moving = {k: t for k, t in enumerate(tangents[0]) if is_perturbation(t)}
        zeros = jax.tree.map(lambda v: zero_from_primal(v, symbolic_zeros=True), answer)
        if not moving:
            return answer, zeros

        # Masking on both sides keeps a failure's NaNs out of both modes, at every order.
        ok = answer.status == Status.SUCCESS
        masked = lambda tree: jax.tree.map(lambda v: jnp.where(ok, v, 0), tree)
        held = {k: jnp.where(ok, parameters[k], lax.stop_gradient(parameters[k])) for k in moving}
        varied = lambda some: local([some.get(k, v) for k, v in enumerate(parameters)], answer)
        _, pushed = jax.jvp(varied, (held,), (masked(moving),))
        return answer, zeros._replace(**masked(pushed))

    solution.defjvp(rule, symbolic_zeros=True)
    return solution
