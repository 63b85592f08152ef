"""A choice between two versions of a computation that is made when it is lowered."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core

from .._core.internals import new_primitive

Function = Callable[..., list[Array]]

_choice = new_primitive(
    "almjax_by_platform",
    run=lambda *arrays, default, **_: default(*arrays),
    types=lambda *_, results, **__: results,
    by_platform={"cpu": lambda *arrays, cpu, **_: core.jaxpr_as_fun(cpu())(*arrays)},
)


def by_platform(
    arrays: Sequence[Array],
    results: Sequence[Any],
    *,
    members: int,
    cpu: Function,
    default: Function,
) -> list[Array]:
    """Like `lax.platform_dependent`, but only the version that is needed is ever traced.

    Both return the abstract values `results` for a batch of `members`, and have no effects. The
    call can be neither batched nor differentiated, so it belongs inside rules for both.
    """
    types = list(map(jax.typeof, arrays))
    traced = functools.cache(lambda: jax.make_jaxpr(cpu)(*types))
    fixed = {"results": tuple(results), "members": members}
    return _choice.bind(*arrays, cpu=traced, default=default, **fixed)


def cpu_version(eqn: Any) -> Any:
    """The program that a CPU runs, if the equation is such a choice. Otherwise None."""
    return eqn.params["cpu"]() if eqn.primitive is _choice else None
