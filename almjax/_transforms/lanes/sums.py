"""Reductions and products in lanes, written out term by term where they are short.

XLA makes the reduced axis the innermost loop, or hands the work to a library. Written out, each
term is one vector operation. Each result goes through `store`, or XLA for a CPU would sum it anew
for every entry of an array that reads it.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ..._core.jaxprs import apply
from .values import Store, Value, by_vmap

COMBINERS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}
MOST_TERMS = 64  # A longer product goes to a library, and a longer cumulative sum to XLA.


def reduce(most: int, store: Store, eqn: Any, operands: list[Value], width: int) -> list[Array]:
    """Run one of `COMBINERS` or a joint reduction, term by term if it has up to `most`."""
    values, starts = operands[: len(eqn.outvars)], operands[len(eqn.outvars) :]
    if any(v.varies for v in starts):
        return by_vmap(eqn, operands, width)
    arrays, axes = [v.spread(width) for v in values], eqn.params["dimensions" if starts else "axes"]
    if not 1 < math.prod(values[0].shape[k] for k in axes) <= most:
        return apply(eqn, *arrays, *(v.array for v in starts))
    terms = [_terms(v, axes) for v in arrays]
    if not starts:
        return store([functools.reduce(COMBINERS[eqn.primitive.name], *terms)])
    combine = core.jaxpr_as_fun(eqn.params["jaxpr"])
    for _ in terms[0][0].shape:
        combine = jax.vmap(combine)
    combine = jax.jit(combine)
    first = [jnp.broadcast_to(v.array, terms[0][0].shape) for v in starts]
    results = functools.reduce(lambda a, b: combine(*a, *b), zip(*terms, strict=True), first)
    return store(results)


def product(most: int, store: Store, eqn: Any, operands: list[Value], width: int) -> list[Array]:
    """Run a `dot_general`: term by term if it has up to `most`, and otherwise as one reduction."""
    (summed, batched), result = eqn.params["dimension_numbers"], eqn.outvars[0].aval
    lengths = [operands[0].shape[k] for k in summed[0]]
    # Half precision must be summed in more, which only a true product does.
    if result.dtype.name not in ("float32", "float64") or not 0 < math.prod(lengths) <= MOST_TERMS:
        return by_vmap(eqn, operands, width)
    shape, shared = (*lengths, *result.shape, width), len(lengths) + len(batched[0])
    factors, start = [], shared
    for v, *paired in zip(operands, summed, batched, strict=True):
        first = [k for axes in paired for k in axes]
        own = [k for k in range(len(v.shape)) if k not in first]
        targets = *range(shared), *range(start, start + len(own)), len(shape) - 1
        axes = [
            target for _, target in sorted(zip([*first, *own, len(v.shape)], targets, strict=True))
        ]
        # The operand keeps its order of axes until it is in terms. Transposing it would copy it.
        order = [k for k in range(len(shape)) if k not in axes] + axes
        array = jnp.broadcast_to(v.spread(width).astype(result.dtype), [shape[k] for k in order])
        start += len(own)
        if math.prod(lengths) > most:
            factors.append([lax.transpose(array, np.argsort(order).tolist())])
            continue
        terms = _terms(array, [order.index(k) for k in range(len(lengths))])
        back = np.argsort([k for k in order if k >= len(lengths)]).tolist()
        factors.append([lax.transpose(term, back) for term in terms])
    total = functools.reduce(lax.add, map(lax.mul, *factors))
    return store([total.sum(tuple(range(total.ndim - result.ndim - 1)))])


def accumulate(eqn: Any, operands: list[Value], width: int) -> list[Array]:
    array, axis = operands[0].array, eqn.params["axis"]
    if not 0 < array.shape[axis] <= MOST_TERMS:
        return apply(eqn, array)
    way = -1 if eqn.params["reverse"] else 1
    terms = lax.split(array, [1] * array.shape[axis], axis)
    return [lax.concatenate(list(itertools.accumulate(terms[::way]))[::way], axis)]


def _terms(array: Array, axes: Any) -> list[Array]:
    if len(axes) == 1:
        return list(jnp.unstack(array, axis=axes[0]))
    count = math.prod(array.shape[k] for k in axes)
    array = jnp.moveaxis(array, tuple(axes), range(len(axes)))
    return list(jnp.unstack(array.reshape(count, *array.shape[len(axes) :])))
