"""How a solve behaves under `vmap`.

JAX runs a batch of loops in lock step, which an accelerator needs. A CPU does best with a few
members at a time: enough to share the cost of launching each operation, and so few that they stay
in the cache and wait little for the slowest.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

Function = Callable[..., Any]

_CHUNK_ENTRIES = 2**13  # In the Jacobians of one chunk.
_LARGEST_CHUNK = 32


def in_chunks(function: Function, entries: int) -> Function:
    """`function`, whose Jacobian has this many entries, with that rule for `vmap`.

    It must close over no tracers, and not be differentiated.
    """
    # The rule is traced later than the solve, outside its choice of precision.
    function = jax.default_matmul_precision("highest")(jax.jit(function))
    call = jax.custom_batching.custom_vmap(function)
    most = min(max(_CHUNK_ENTRIES // entries, 1), _LARGEST_CHUNK)

    @call.def_vmap
    def batched(size: int, is_batched: Any, *args: Any) -> tuple[Any, Any]:
        flags = tuple(is_batched)
        axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
        together = jax.vmap(function, axes)

        def in_turn(*args: Any) -> Any:
            def chunk(members: Array) -> Any:
                pick = lambda v, flag: v.at[members].get(mode="clip") if flag else v
                return (together if members.ndim else function)(*jax.tree.map(pick, args, flags))

            if most == 1:
                return lax.map(chunk, jnp.arange(size))
            count = -(-size // most)  # The last chunk is filled up with copies of the last member.
            results = lax.map(chunk, jnp.arange(count * -(-size // count)).reshape(count, -1))
            return jax.tree.map(lambda v: lax.collapse(v, 0, 2)[:size], results)

        if size <= most:
            results = together(*args)
        else:
            results = lax.platform_dependent(*args, cpu=in_turn, default=together)
        return results, jax.tree.map(lambda _: True, results)

    return call
