"""Pytrees that mix arrays with other objects."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero


class ByIdentity:
    """Lets an unhashable object key a cache."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


class Skeleton(NamedTuple):
    """What is left of a pytree without its arrays. Hashable."""

    structure: Any
    objects: tuple[Any, ...]

    def fill(self, arrays: list[Any]) -> Any:
        """The pytree, with `arrays` in the places of those taken out."""
        remaining = iter(arrays)
        unwrap = lambda leaf: leaf.value if isinstance(leaf, ByIdentity) else leaf
        leaves = [next(remaining) if leaf is None else unwrap(leaf) for leaf in self.objects]
        return jax.tree.unflatten(self.structure, leaves)


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf is traced. A Python bool is not, so that `if flag:` keeps working."""
    if isinstance(leaf, (np.ndarray, np.generic)):
        return leaf.dtype.kind not in "OSUMm"
    return type(leaf) in (float, int, complex) or isinstance(leaf, jax.Array)


def split(tree: Any) -> tuple[list[Any], Skeleton]:
    """Separate a pytree into its arrays and numbers, and the rest."""
    leaves, structure = jax.tree.flatten(tree)
    arrays: list[Any] = []
    objects: list[Any] = []
    for leaf in leaves:
        if is_numeric(leaf):
            arrays.append(leaf)
            objects.append(None)
            continue
        try:
            hash(leaf)
        except TypeError:
            leaf = ByIdentity(leaf)
        objects.append(leaf)
    return arrays, Skeleton(structure, tuple(objects))


def is_perturbation(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def parted(chosen: Sequence[bool], values: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Return the values that are `chosen`, and the others."""
    pairs = list(zip(chosen, values, strict=True))
    return [v for flag, v in pairs if flag], [v for flag, v in pairs if not flag]


def merged(chosen: Sequence[bool], these: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """Undo `parted`."""
    sources = iter(others), iter(these)
    return [next(sources[flag]) for flag in chosen]
