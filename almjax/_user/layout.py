"""Between pytrees and flat vectors."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jit import is_numeric

PyTree = Any


class Layout(NamedTuple):
    """Where each leaf of a pytree lies in a flat vector."""

    shapes: PyTree

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        return cls(jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), tree))

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.shapes))

    def flatten(self, tree: PyTree, dtype: Any) -> Array:
        leaves = [jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(tree)]
        return jnp.concatenate(leaves) if leaves else jnp.zeros(0, dtype)

    def unflatten(self, flat: Array) -> PyTree:
        leaves, structure = jax.tree.flatten(self.shapes)
        ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves], dtype=int)
        pieces = zip(leaves, ends, strict=True)
        return jax.tree.unflatten(
            structure, [flat[end - v.size : end].reshape(v.shape) for v, end in pieces]
        )

    def spread(self, name: str, value: PyTree, like: str, missing: float, dtype: Any) -> Array:
        """Broadcast a scalar or a pytree prefix over the layout. None stands for `missing`."""

        def over(part: Any, shapes: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: jnp.broadcast_to(part, leaf.shape), shapes)

        def fill(part: Any, shapes: PyTree) -> PyTree:
            if shapes is None:  # A leaf of x0 that is no variable, or a function not given.
                return None
            if part is None or is_numeric(part):
                return over(missing if part is None else part, shapes)
            if isinstance(part, list | tuple) and isinstance(shapes, jax.ShapeDtypeStruct):
                entries = jax.tree.map(
                    lambda v: missing if v is None else v, part, is_leaf=_is_none
                )
                return over(jnp.asarray(entries), shapes)
            if jax.tree_util.all_leaves([part]):
                raise TypeError(f"{part!r} is not a number")
            return jax.tree.map(fill, part, shapes, is_leaf=lambda node: node is not part)

        try:
            return self.flatten(fill(value, self.shapes), dtype)
        except (ValueError, TypeError) as error:
            shapes = jax.tree.map(lambda leaf: leaf.shape, self.shapes)
            raise ValueError(
                f"{name} must be a number, or arrays that match {like}, of shape {shapes}: {error}"
            ) from None


def _is_none(value: Any) -> bool:
    return value is None
