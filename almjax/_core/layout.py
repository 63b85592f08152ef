"""Between pytrees and flat vectors."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .trees import is_numeric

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

    @staticmethod
    def flatten(tree: PyTree, dtype: Any) -> Array:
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
        """Broadcast a scalar or a pytree prefix over the layout.

        None stands for `missing`, as does a key that a dict leaves out.
        """

        def mismatch(path: Any, shapes: PyTree, reason: Any) -> ValueError:
            key = jax.tree_util.keystr(path)
            shapes = jax.tree.map(lambda leaf: leaf.shape, shapes)
            return ValueError(
                f"{name} must be a number, or arrays that match {like}. "
                f"{name}{key} does not fit the shape {shapes}: {reason}"
            )

        def over(path: Any, numbers: Any, leaf: jax.ShapeDtypeStruct) -> Array:
            try:
                return jnp.broadcast_to(jnp.asarray(numbers, dtype), leaf.shape)
            except (ValueError, TypeError) as error:
                raise mismatch(path, leaf, error) from None

        def fill(path: Any, part: Any, shapes: PyTree) -> list[Array]:
            leaves = jax.tree.leaves_with_path(shapes)
            if not leaves:  # A leaf of x0 that is no variable, or a function not given.
                return []
            if part is None or is_numeric(part):
                return [over(path + at, missing if part is None else part, v) for at, v in leaves]
            if isinstance(part, list | tuple) and isinstance(shapes, jax.ShapeDtypeStruct):
                filled = jax.tree.map(lambda v: missing if v is None else v, part, is_leaf=_is_none)
                return [over(path, filled, shapes)]
            if jax.tree_util.all_leaves([part]):
                raise mismatch(path, shapes, f"{part!r} is not a number")
            branches, structure = jax.tree.flatten_with_path(
                shapes, lambda node: node is not shapes
            )
            if isinstance(part, dict) and isinstance(shapes, dict):
                if unknown := [key for key in part if key not in shapes]:
                    raise mismatch(path, shapes, f"there is no key {unknown[0]!r}")
                parts = [part.get(at[0].key) for at, _ in branches]
            else:
                given: Any
                parts, given = jax.tree.flatten(part, lambda node: node is not part)
                if given != structure:
                    raise mismatch(path, shapes, f"it is a {given}")
            pairs = zip(parts, branches, strict=True)
            return [v for part, (at, branch) in pairs for v in fill(path + at, part, branch)]

        return self.flatten(fill((), value, self.shapes), dtype)


def _is_none(value: Any) -> bool:
    return value is None
