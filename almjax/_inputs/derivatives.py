"""Make a traced function differentiable in both modes, or say why it is not."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal
from jax.extend import core

from .._core.jaxprs import equations
from .custom_vjp import is_perturbation, is_real, with_forward_rules

PyTree = Any
Program = Callable[..., list[Array]]

_MOST_ENTRIES = 2**27  # In one array of derivatives that is formed in full.
# JAX and Equinox have no class of error for a missing derivative, so their wording has to tell.
_REFUSAL = re.compile(
    "Reverse-mode differentiation does not work|callbacks do not support|cannot be differentiated"
    "|can't apply forward-mode|[Nn]on-?differentiable|Unexpected (co)?tangent|too many variables"
)


def with_both_modes(run: Program, eqns: list[Any], parameters: list[Any], x: list[Any]) -> Program:
    """`run(*parameters, *x)`, which executes `eqns`, with forward and reverse derivatives.

    Only a program that holds a `custom_vjp`, a `while_loop` or a callback needs any change.
    """
    nested = (jaxpr for eqn in eqns for jaxpr in core.jaxprs_in_params(eqn.params))
    names = {eqn.primitive.name for part in (eqns, *map(equations, nested)) for eqn in part}
    if names.isdisjoint({"custom_vjp_call", "while", "pure_callback"}):
        return run
    traced = jax.make_jaxpr(run)(*parameters, *x)
    program: Program = jax.jit(core.jaxpr_as_fun(with_forward_rules(traced)))
    gradient = lambda p: _gradient(lambda x: program(*p, *x))
    try:
        first = jax.make_jaxpr(lambda p, x: gradient(p)(x))(parameters, x)
        if any(eqn.primitive.name == "while" for eqn in equations(first)):
            jax.eval_shape(lambda p, x: _gradient(gradient(p))(x), parameters, x)
    except Exception as error:
        if not _is_refusal(error):
            raise
        return _by_forward_mode(program)
    return program


def _gradient(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    total = lambda tree: sum((v.sum() for v in jax.tree.leaves(tree)), 0.0)
    return jax.grad(lambda x: total(function(x)))


def _by_forward_mode(program: Program) -> Program:
    """`program`, differentiated by forming its Jacobian a column at a time, to any order.

    JAX cannot run a `while_loop` backwards, but it can transpose the product with a matrix.
    """
    wrapped = jax.custom_jvp(program)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        outputs = wrapped(*primals)
        pushed = [zero_from_primal(v, symbolic_zeros=True) for v in outputs]
        moving = [k for k, tangent in enumerate(tangents) if is_perturbation(tangent)]
        real = [k for k, v in enumerate(outputs) if is_real(v)]
        if not moving:
            return outputs, pushed
        direction = jnp.concatenate([tangents[k].ravel() for k in moving])
        if direction.size * sum(v.size for v in outputs) > _MOST_ENTRIES:
            raise ValueError("There are too many variables to differentiate a while_loop.")

        @jax.jit
        def jacobians(*operands: Array) -> list[Array]:
            def displaced(step: Array) -> list[Array]:
                moved = list(operands)
                for k in moving:
                    part, step = jnp.split(step, [moved[k].size])
                    moved[k] = moved[k] + part.reshape(moved[k].shape).astype(moved[k].dtype)
                results = program(*moved)
                return [results[k] for k in real]

            return jax.jacfwd(displaced)(jnp.zeros(direction.shape, direction.dtype))

        for k, jacobian in zip(real, _by_forward_mode(jacobians)(*primals), strict=True):
            pushed[k] = (jacobian @ direction).astype(outputs[k].dtype)
        return outputs, pushed

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


@contextlib.contextmanager
def explaining_failure(functions: Mapping[str, Any], x: PyTree) -> Iterator[None]:
    """If tracing the solver fails, look for a cause that the user can mend, and raise that."""
    try:
        yield
    except Exception as failure:
        if _shard_map_checks_variance():
            raise TypeError("Pass check_vma=False to a shard_map around a solve.") from failure
        for name, function in functions.items():
            try:
                jax.eval_shape(_gradient(function), x)
            except Exception as error:
                raise TypeError(_advice(name, error)) from error
        raise


def without_second_derivative(functions: Mapping[str, Any], x: PyTree) -> str | None:
    """The name of a function of which JAX cannot take one, and what JAX says. None if all have."""
    for name, function in functions.items():
        try:
            jax.eval_shape(functools.partial(jax.jvp, _gradient(function)), (x,), (x,))
        except Exception as error:
            if not _is_refusal(error):
                error.add_note(f"This arose in a derivative of {name}.")
                raise
            return f"{name}. JAX says: {_cause(error)}"
    return None


def _is_refusal(error: Exception) -> bool:
    """Whether an error says that a derivative does not exist, and not that its rule is broken."""
    return isinstance(error, NotImplementedError) or bool(_REFUSAL.search(str(error)))


def _shard_map_checks_variance() -> bool:
    """The solver's loops start from constants and go on to vary by device, which it forbids."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return bool(axes) and jax.typeof(jax.lax.axis_index(axes)) != jax.typeof(jnp.zeros((), "int32"))


def _cause(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _advice(name: str, error: Exception) -> str:
    cause = _cause(error)
    remedy = "Rewrite that operation in jax.numpy, or give it a jax.custom_jvp rule."
    if "while_loop" in cause:
        remedy = "Use lax.scan or a fori_loop of fixed length; in Diffrax, adjoint=DirectAdjoint()."
    return f"JAX cannot take the first derivative of {name}. {remedy} JAX says: {cause}"
