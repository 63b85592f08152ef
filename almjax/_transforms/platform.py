"""A choice between two versions of a computation that is made when it is lowered."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

Function = Callable[..., list[Array]]

_choice = Primitive("almjax_by_platform")
_choice.multiple_results = True
_choice.def_abstract_eval(lambda *_, results, **__: results)
_choice.def_impl(lambda *leaves, default, **_: default(*leaves))
mlir.register_lowering(_choice, mlir.lower_fun(lambda *v, default, **_: default(*v)))
mlir.register_lowering(_choice, mlir.lower_fun(lambda *v, cpu, **_: cpu(*v)), platform="cpu")


def by_platform(
    arrays: Sequence[Array], results: Sequence[Any], *, cpu: Function, default: Function
) -> list[Array]:
    """Like `lax.platform_dependent`, but only the version that is needed is ever traced.

    Both return the abstract values `results`, and have no effects. The call can be neither batched
    nor differentiated, so it belongs inside rules for both.
    """
    return _choice.bind(*arrays, cpu=cpu, default=default, results=tuple(results))
