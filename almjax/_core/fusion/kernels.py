"""Evaluate many entries in one loop."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..jaxprs import TRANSCENDENTAL
from .entries import Entry


def store(entries: Iterable[Entry], sizes: Sequence[int]) -> None:
    """Evaluate those entries that are formulas, with one kernel for each set of mapped axes."""
    wanted = [entry for entry in entries if entry.formula and not entry.stored]
    # Cheap arithmetic is repeated for each direction of a derivative, but a sine is not.
    wanted += [
        entry
        for axes, group in _groups(wanted).items()
        for entry in _needed(group)
        if entry.name in TRANSCENDENTAL and entry.axes != axes and not entry.stored
    ]
    for axes, group in _groups(wanted).items():
        _store_group(group, axes, sizes)


def spread(entry: Entry, axes: frozenset[int], sizes: Sequence[int]) -> Array:
    """Return a constant or a stored entry as an array over these mapped axes, in their order."""
    order, value = sorted(axes), entry.stored() if entry.stored else entry.constant
    places = [order.index(axis) for axis in sorted(entry.axes)]
    return lax.broadcast_in_dim(value, [sizes[axis] for axis in order], places)


def _groups(entries: list[Entry]) -> dict[frozenset[int], list[Entry]]:
    """Sort entries by their mapped axes. Those with fewer come first, since others read them."""
    kinds = sorted({entry.axes for entry in entries}, key=lambda axes: (len(axes), sorted(axes)))
    return {axes: [e for e in dict.fromkeys(entries) if e.axes == axes] for axes in kinds}


def _store_group(results: list[Entry], axes: frozenset[int], sizes: Sequence[int]) -> None:
    needed = _needed(results)
    inputs = [entry for entry in needed if entry.stored]

    def formulas(*values: Array) -> list[Array]:
        known = dict(zip(inputs, values, strict=True))
        for entry in (entry for entry in needed if entry not in known):
            operands = [known[operand] for operand in entry.operands]
            known[entry] = entry.formula(*operands) if entry.formula else entry.constant
        return [known[entry] for entry in results]

    arrays = [spread(entry, axes, sizes) for entry in inputs]
    found = _in_one_loop(formulas, arrays) if arrays else formulas()
    for entry, array in zip(results, found, strict=True):
        entry.stored = lambda array=array: array  # type: ignore[misc]


def _needed(results: list[Entry]) -> list[Entry]:
    """Return the entries that lead to the results, back to stored ones, with operands first."""
    seen, waiting = set(results), list(results)
    while waiting:
        if not (entry := waiting.pop()).stored:
            waiting += (new := set(entry.operands) - seen)
            seen |= new
    return sorted(seen, key=lambda entry: entry.serial)


def _in_one_loop(formulas: Callable[..., list[Array]], arrays: list[Array]) -> list[Array]:
    """Apply a function of scalars to arrays of one shape.

    A reduction is XLA's only loop with several results. This one runs over two copies of the
    arrays, and its operation keeps either copy and applies the function to it. That is associative
    and commutative, as XLA requires. The first application is dead code, which LLVM removes.
    """
    scalars = [jax.ShapeDtypeStruct((), array.dtype) for array in arrays]
    # This traces them only once. A true call would crash StableHLO if the loop were dead code.
    formulas = jax.jit(formulas, inline=True)
    types = jax.eval_shape(formulas, *scalars)
    blank = lambda like: jnp.zeros((), like.dtype)

    def combine(one: Any, other: Any) -> Any:
        kept = [lax.select(other[0], b, a) for a, b in zip(one[1], other[1], strict=True)]
        return one[0] | other[0], kept, formulas(*kept)

    neutral = jnp.bool_(False), list(map(blank, scalars)), list(map(blank, types))
    twice = lambda v: jnp.broadcast_to(v, (2, *arrays[0].shape))
    copies = jax.tree.map(twice, (jnp.bool_(True), arrays, neutral[2]))
    # If a result were unused, StableHLO would walk each path through the formulas to remove it.
    return lax.optimization_barrier(lax.reduce(copies, neutral, combine, (0,)))[2]
