"""Bring a program into the plain form that the search for mapped axes can read."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..internals import pruned
from ..jaxprs import apply, callee, interpret

_INLINED = "almjax_platforms", "custom_jvp_call", "jit"


def flattened(program: Any) -> Any:
    """Return the program with no calls, no repeated or dead work, and slices for fixed indices."""
    done: dict[Any, tuple[list[Any], list[Any]]] = {}  # It holds the operands, so their ids last.

    def step(eqn: Any, operands: list[Any]) -> list[Any]:
        if eqn.primitive.name in _INLINED:
            return interpret(callee(eqn), operands, step)
        key = eqn.primitive, *eqn.params.items(), *map(_identity, operands)
        if key not in done:
            done[key] = operands, _without_indexing(eqn, operands) or apply(eqn, *operands)
        return done[key][1]

    flat = jax.make_jaxpr(lambda *operands: interpret(program, operands, step))(*program.in_avals)
    return pruned(flat, [True] * len(flat.out_avals), keep_inputs=True)[0]


def _identity(value: Any) -> Any:
    return (value.dtype, value.tobytes()) if isinstance(value, np.generic) else id(value)


def _without_indexing(eqn: Any, operands: list[Any]) -> list[Any] | None:
    """Rewrite `x.at[k].set(v)`, `x.at[k].add(v)` and their derivatives for a fixed k."""
    name, numbers = eqn.primitive.name, eqn.params.get("dimension_numbers")
    if name == "broadcast_in_dim" and eqn.params["shape"] == (1,):
        return [np.full(1, operands[0])] if isinstance(operands[0], np.integer) else None
    if name not in ("gather", "scatter", "scatter-add") or numbers.operand_batching_dims:
        return None
    array, index, result = operands[0], operands[1], eqn.outvars[0].aval
    if not isinstance(index, np.ndarray) or index.shape != (1,):
        return None
    if name == "gather":
        (axis,), window = numbers.start_index_map, eqn.params["slice_sizes"]
    else:
        (axis,) = numbers.scatter_dims_to_operand_dims
        update = jnp.expand_dims(operands[2], numbers.inserted_window_dims)
        window = update.shape
    start, end = index.item(), index.item() + window[axis]
    is_whole = all(size == window[d] for d, size in enumerate(array.shape) if d != axis)
    if not (is_whole and 0 <= start <= end <= array.shape[axis]):
        return None

    def part(start: int, end: int | None) -> Array:
        return lax.slice_in_dim(array, start, end, axis=axis)

    if name == "gather":
        return [part(start, end).reshape(result.shape)]
    update = update if name == "scatter" else part(start, end) + update
    return [lax.concatenate([v for v in (part(0, start), update, part(end, None)) if v.size], axis)]
