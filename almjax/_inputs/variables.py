"""Which leaves of x0 the solver moves, and which it passes through."""

import functools
from typing import Any

import jax
import numpy as np

from .._core.checks import is_complex, is_key, numbers_as_array
from .._core.record import record, static
from .._core.trees import is_numeric

PyTree = Any


@record
class FixedLeaves:
    """The leaves of x0 that are not variables, such as a network's activation or its PRNG key."""

    leaves: list[Any]
    places: tuple[bool, ...] = static()
    """Which leaves of x0 they are."""
    structure: Any = static()

    def rejoin(self, variables: PyTree) -> PyTree:
        """A pytree like x0."""
        own, others = iter(self.leaves), iter(jax.tree.leaves(variables))
        return self.structure.unflatten([next(own if here else others) for here in self.places])

    def without_arrays(self) -> "FixedLeaves":
        leaves = [None if is_numeric(leaf) else leaf for leaf in self.leaves]
        return FixedLeaves(leaves, self.places, self.structure)


def separate(x0: PyTree) -> tuple[PyTree, FixedLeaves | None]:
    """x0 with None for each leaf that is not a variable, and those leaves if there are any."""
    leaves, structure = jax.tree.flatten(numbers_as_array(x0))
    places = tuple(not _is_variable(leaf, alone=len(leaves) == 1) for leaf in leaves)
    if all(places):
        raise TypeError(f"x0 must hold arrays or numbers, but is {x0!r}.")
    if any(is_complex(leaf) and not passes for leaf, passes in zip(leaves, places, strict=True)):
        raise TypeError("x0 is complex; pass its real and imaginary parts as two arrays.")
    pairs = list(zip(leaves, places, strict=True))
    variables = jax.tree.unflatten(
        structure, [None if passes else _typed(leaf) for leaf, passes in pairs]
    )
    if not any(leaf.size for leaf in jax.tree.leaves(variables)):
        raise ValueError("x0 is empty: there is nothing to optimise.")
    if not any(places):
        return variables, None
    return variables, FixedLeaves([leaf for leaf, passes in pairs if passes], places, structure)


def _is_variable(leaf: Any, alone: bool) -> bool:
    """Beside other leaves, a bool array is a mask and a uint32 array a raw key or a counter."""
    if not is_numeric(leaf) or is_key(leaf):
        return False
    return alone or not hasattr(leaf, "dtype") or leaf.dtype.char not in "?I"


def _typed(leaf: Any) -> Any:
    """One type for the host's numbers, so that starting from 1 and from 1.5 compile once."""
    leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    return leaf.astype(float) if leaf.dtype.kind in "biu" else leaf


def shapes_in(dtype: np.dtype, x: PyTree) -> PyTree:
    """Return the shapes of x's leaves, all with this dtype."""
    return jax.tree.map(lambda leaf: _shape(leaf.shape, dtype), x)


_shape = functools.lru_cache(1024)(jax.ShapeDtypeStruct)
