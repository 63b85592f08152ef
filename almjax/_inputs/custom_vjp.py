"""Give each `jax.custom_vjp` in a program the forward mode that a Hessian needs.

A backward rule is the linear map u ↦ Jᵀu, so its transpose is the forward rule v ↦ J v.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal
from jax.extend import core
from jax.flatten_util import ravel_pytree

from .._core.internals import is_equinox_loop
from .._core.jaxprs import equations, rewritten
from .._core.trees import is_perturbation


def with_forward_rules(program: Any) -> Any:
    """`program`, with a `custom_jvp` of the same derivative in the place of each `custom_vjp`."""
    return rewritten(program, "custom_vjp_call", _converted)


def _converted(eqn: Any) -> Any:
    body = eqn.params["call_jaxpr"]
    replacement: Callable[..., Any] = core.jaxpr_as_fun(body)
    if not is_equinox_loop(body):  # Its rule saves memory, and changes no derivative.
        replacement = jax.custom_jvp(replacement)
        replacement.defjvp(_forward_rule(eqn), symbolic_zeros=True)
    operands = [var.aval for var in eqn.invars]
    (call,) = jax.make_jaxpr(jax.jit(lambda *a: replacement(*a), inline=False))(*operands).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def _forward_rule(eqn: Any) -> Callable[..., Any]:
    original = lambda *operands: eqn.primitive.bind(
        *operands, **eqn.primitive.get_bind_params(eqn.params)
    )

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = {k: t for k, t in enumerate(tangents) if is_perturbation(t)}
        real = [k for k, var in enumerate(eqn.outvars) if is_real(var.aval)]

        def push(primals: tuple[Array, ...], moving: dict[int, Array]) -> tuple[Any, Any]:
            def varied(some: dict[int, Array]) -> tuple[list[Array], list[Array]]:
                outputs = original(*(some.get(k, v) for k, v in enumerate(primals)))
                return [outputs[k] for k in real], outputs

            at = {k: primals[k] for k in moving}
            values, pull_back, outputs = jax.vjp(varied, at, has_aux=True)
            return outputs, _transposed(pull_back, values, moving)

        # The user's rules may call the function itself, or other such functions.
        traced = jax.make_jaxpr(push)(primals, moving)
        operands = jax.tree.leaves((primals, moving))
        results = core.jaxpr_as_fun(with_forward_rules(traced))(*operands)
        outputs = results[: len(eqn.outvars)]
        pushed = dict(zip(real, results[len(eqn.outvars) :], strict=True))
        zero = lambda v: zero_from_primal(v, symbolic_zeros=True)
        return outputs, [pushed[k] if k in pushed else zero(v) for k, v in enumerate(outputs)]

    return rule


def _transposed(pull_back: Callable[..., Any], values: list[Array], tangent: Any) -> list[Array]:
    """J v, from u ↦ Jᵀu."""
    zeros = [jnp.zeros_like(v) for v in values]
    names = {eqn.primitive.name for eqn in equations(jax.make_jaxpr(pull_back)(zeros))}
    if names.isdisjoint({"while", "pure_callback"}):
        return jax.vjp(pull_back, zeros)[1]((tangent,))[0]
    # A callback or a loop of unknown length has no transpose, so J is formed row by row.
    flat, unravel = ravel_pytree(zeros)
    row = lambda unit: ravel_pytree(pull_back(unravel(unit)))[0]
    units = jnp.eye(flat.size, dtype=flat.dtype)
    jacobian = jax.lax.map(row, units) if "pure_callback" in names else jax.vmap(row)(units)
    return unravel((jacobian @ ravel_pytree(tangent)[0]).astype(flat.dtype))


def is_real(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)
