"""Work that few rounds need, kept out of the others even under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from .._core.jaxprs import constants_as_arguments
from .._core.loops import select
from .batching import memberwise

T = TypeVar("T")

_MOST_AT_ONCE = 256  # Variables. Larger matrices fill a device, and a batch of them its memory.


@jax.custom_batching.custom_vmap
def _anywhere(condition: Array) -> Array:
    return condition


@_anywhere.def_vmap
def _in_any_member(size: int, is_batched: Any, condition: Array) -> tuple[Array, bool]:
    return _anywhere(condition.any()), False


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`lax.cond`, but a batch skips `compute` unless one of its members needs it."""
    chosen = lambda: select(condition, compute(), otherwise)
    return lax.cond(_anywhere(condition), chosen, lambda: otherwise)


def alone_when(condition: Array, compute: Callable[[], T], otherwise: T, variables: int) -> T:
    """`when`, for work on a matrix of each member's own. Only those that need it pay."""

    def members() -> T:
        traced = jax.make_jaxpr(lambda: lax.cond(condition, compute, lambda: otherwise))()
        # A rule for `vmap` may close over no tracer, so they all become operands.
        operands = list(traced.consts)
        jaxpr = constants_as_arguments(traced)
        member = lambda *operands: jax.core.eval_jaxpr(jaxpr, (), *operands)
        if variables > _MOST_AT_ONCE:
            results = jax.custom_batching.sequential_vmap(member)(*operands)
        else:
            results = memberwise(member, diverging=True)(*operands)
        return jax.tree.unflatten(jax.tree.structure(otherwise), results)

    return lax.cond(_anywhere(condition), members, lambda: otherwise)
