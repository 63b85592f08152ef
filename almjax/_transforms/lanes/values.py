"""Arrays whose last axis is the lanes.

`vmap` puts the batch first. The innermost loops of a small problem are then a few entries long,
and no compiler vectorises them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from ..._core.jaxprs import apply


class Value(NamedTuple):
    array: Any
    varies: bool
    """Whether it has the axis of lanes. If not, all lanes share it."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[:-1] if self.varies else np.shape(self.array)

    def spread(self, width: int, shape: tuple[int, ...] | None = None) -> Array:
        """With the axis of lanes, and broadcast to `shape`."""
        shape = self.shape if shape is None else shape
        if self.varies and shape == self.shape:
            return self.array
        axes = *range(len(self.shape)), *[len(shape)] * self.varies
        return lax.broadcast_in_dim(self.array, (*shape, width), axes)


def varying(arrays: Sequence[Array]) -> list[Value]:
    return [Value(array, True) for array in arrays]


def where(lanes: Array, chosen: Sequence[Array], others: Sequence[Array]) -> list[Array]:
    """Any axes of `lanes` before its last are the leading axes of the arrays."""
    axes = lambda a: (*range(lanes.ndim - 1), a.ndim - 1)
    pick = lambda a, b: lax.select(lax.broadcast_in_dim(lanes, a.shape, axes(a)), a, b)
    return [a if a is b else pick(a, b) for a, b in zip(chosen, others, strict=True)]


Rule = Callable[[Any, list[Value], int], list[Array]]
Store = Callable[[list[Array]], list[Array]]
"""The identity, which may also make XLA keep its operands in memory."""


def by_vmap(eqn: Any, operands: list[Value], width: int) -> list[Array]:
    """The rule that is right for any equation, but may move the lanes to the front and back."""
    axes = [-1 if v.varies else None for v in operands]
    return jax.vmap(functools.partial(apply, eqn), axes, -1)(*(v.array for v in operands))
