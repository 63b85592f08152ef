"""How a solve behaves under `vmap`.

JAX batches a `while_loop` by running every member for as long as the slowest, with every branch
taken. An accelerator needs that lock step. A CPU is better off solving one member after another,
so that each pays for its own steps only and works within the cache.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .kernel import fuse
from .platform import by_platform

Function = Callable[..., Any]

_MOST_FUSED_VARIABLES = 256  # Beyond this, one kernel gains little and is slow to compile.


def memberwise(function: Function, variables: int, shared_work: int = 0) -> Function:
    """`function`, with a `vmap` rule that loops on a CPU and keeps lock step elsewhere.

    It must close over no tracers, and not be differentiated. If `shared_work` is given, the cost
    lies in that many leading arguments: a batch over the others alone is left to `vmap`, which
    does that work once.
    """

    def with_rule(looped: Function, lock_step: Function) -> Function:
        @jax.custom_batching.custom_vmap
        def call(*args: Any) -> Any:
            small = variables <= _MOST_FUSED_VARIABLES
            on_cpu = functools.partial(fuse, looped) if small else looped
            return by_platform(looped, args, cpu=on_cpu, default=lock_step)

        @call.def_vmap
        def batched(size: int, is_batched: Any, *args: Any) -> tuple[Any, Any]:
            flags = tuple(is_batched)
            axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
            together = lambda function: jax.vmap(function, axes, axis_size=size)
            shares = size == 0 or (shared_work and not any(jax.tree.leaves(flags[:shared_work])))
            on_cpu = together(looped) if shares else _in_turn(looped, flags, size)
            results = with_rule(on_cpu, together(lock_step))(*args)
            return results, jax.tree.map(lambda _: True, results)

        return call

    compiled = jax.jit(function)

    def traced_once(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(compiled, return_shape=True)(*args)

        def replay(*args: Any) -> Any:
            results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(args))
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        return with_rule(replay, replay)(*args)

    return traced_once


def _in_turn(function: Function, is_batched: Any, size: int) -> Function:
    def each(*args: Any) -> Any:
        def member(index: Any) -> Any:
            pick = lambda v, flag: lax.dynamic_index_in_dim(v, index, keepdims=False) if flag else v
            return function(*jax.tree.map(pick, args, is_batched))

        return lax.map(member, jnp.arange(size, dtype=jnp.int32))

    return each
