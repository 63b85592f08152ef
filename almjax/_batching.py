"""How a solve behaves under `vmap`.

JAX batches a `while_loop` by running every member for as long as the slowest, with every branch
taken. An accelerator needs that lock step. A CPU is better off solving one member after another,
so that each pays for its own steps only and works within the cache.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ._kernel import fuse


def memberwise(function: Callable[..., Any], shared_work: int = 0) -> Callable[..., Any]:
    """`function`, with a `vmap` rule that loops on a CPU and keeps lock step elsewhere.

    It must close over no tracers. The cost lies in its first `shared_work` arguments, if that is
    given: a batch over the others alone is left to `vmap`, which does that work once.
    """
    function = jax.jit(function)
    return _with_rule(function, function, shared_work)


def _with_rule(looped: Callable[..., Any], lock_step: Callable[..., Any], shared_work: int) -> Any:
    @jax.custom_batching.custom_vmap
    def call(*args: Any) -> Any:
        if looped is lock_step:
            return fuse(looped, *args)
        return lax.platform_dependent(*args, cpu=lambda *a: fuse(looped, *a), default=lock_step)

    @call.def_vmap
    def batched(size: int, is_batched: Any, *args: Any) -> tuple[Any, Any]:
        flags = tuple(is_batched)
        axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
        together = lambda function: jax.vmap(function, axes, axis_size=size)

        def in_turn(*args: Any) -> Any:
            def member(index: Any) -> Any:
                pick = lambda v, flag: (
                    lax.dynamic_index_in_dim(v, index, keepdims=False) if flag else v
                )
                return looped(*jax.tree.map(pick, args, flags))

            return lax.map(member, jnp.arange(size, dtype=jnp.int32))

        shares = size == 0 or (shared_work and not any(jax.tree.leaves(flags[:shared_work])))
        results = _with_rule(
            together(looped) if shares else in_turn, together(lock_step), shared_work
        )(*args)
        return results, jax.tree.map(lambda _: True, results)

    return call
