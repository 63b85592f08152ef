"""A choice between two versions of a computation that is made when it is lowered."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

Function = Callable[..., Any]

_choice = Primitive("almjax_by_platform")
_choice.multiple_results = True
_choice.def_abstract_eval(lambda *_, results, **__: results)
_choice.def_impl(lambda *leaves, default, **_: default(*leaves))
mlir.register_lowering(_choice, mlir.lower_fun(lambda *v, default, **_: default(*v)))
mlir.register_lowering(_choice, mlir.lower_fun(lambda *v, cpu, **_: cpu(*v)), platform="cpu")


def by_platform(model: Function, args: Any, *, cpu: Function, default: Function) -> Any:
    """Like `lax.platform_dependent`, but only the version that is needed is ever traced.

    `model` is a cheap function to trace that gives the same results. The call can be neither
    batched nor differentiated, so it belongs inside rules for both.
    """
    traced, shapes = jax.make_jaxpr(model, return_shape=True)(*args)
    if traced.effects:  # Such as printing, which JAX must see from the start.
        return lax.platform_dependent(*args, cpu=cpu, default=default)
    leaves, structure = jax.tree.flatten(args)
    flat = lambda function: lambda *v: jax.tree.leaves(function(*jax.tree.unflatten(structure, v)))
    results = _choice.bind(
        *leaves, cpu=flat(cpu), default=flat(default), results=tuple(traced.out_avals)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
