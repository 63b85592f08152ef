"""A pytree of cones as one cone over flat vectors."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._user.checks import PyTree, shapes
from ._cones import Cone, Nonnegative


class Product:
    """The product of `cones`, a prefix of the pytree `like`. See `Cone` for the methods."""

    def __init__(self, cones: PyTree, like: PyTree) -> None:
        is_cone = lambda node: isinstance(node, Cone)
        listed, structure = jax.tree.flatten(cones, is_leaf=is_cone)
        for cone in listed:
            if not is_cone(cone):
                raise TypeError(f"cones must hold cones, such as Nonnegative(), not {cone!r}.")
        try:
            subtrees = structure.flatten_up_to(like)  # type: ignore[attr-defined]
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"cones must be one cone, or a pytree of cones that matches {shapes(like)}."
            ) from error
        self.factors = [
            (cone, leaf.shape)
            for cone, subtree in zip(listed, subtrees, strict=True)
            for leaf in jax.tree.leaves(subtree)
        ]
        for cone, shape in self.factors:
            if needed := cone._check(shape):
                raise ValueError(f"cones: {cone} needs shape {needed}, but is given {shape}.")
        self.unit = np.concatenate([[], *(c._unit(shape).ravel() for c, shape in self.factors)])
        self.degree = float(self.unit.sum())

    def _map(self, method: Callable[..., Any], *vectors: Array) -> Array:
        parts, start = [vectors[0][:0]], 0
        for cone, shape in self.factors:
            stop = start + math.prod(shape)
            part = method(cone, *(v[start:stop].reshape(shape) for v in vectors))
            parts += [] if part is None else [part.ravel()]
            start = stop
        return jnp.concatenate(parts)

    def logarithm(self, s: Array) -> Array:
        return self._map(lambda cone, s: cone._logarithm(s), s)

    def contains(self, s: Array) -> Array:
        """Whether s is interior."""
        return jnp.isfinite(self.logarithm(s)).all()

    def root(self, s: Array, ds: Array) -> Array:
        return self._map(lambda cone, s, ds: cone._root(s, ds), s, ds)

    def root_transpose(self, s: Array, w: Array) -> Array:
        return jax.vjp(lambda ds: self.root(s, ds), s)[1](w)[0]

    def inward(self, sizes: Array) -> Array:
        # A cone whose rows are all constant and zero has no size of its own.
        direction = lambda sizes: self._map(lambda cone, sizes: cone._inward(sizes), sizes)
        sized = direction(sizes)
        return jnp.where(sized == 0, direction(jnp.ones_like(sizes)), sized)

    def mirrored_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Indices i and j of the entries that must be equal."""
        pairs, start = [np.zeros((2, 0), int)], 0
        for cone, shape in self.factors:
            index: Any = start + np.arange(math.prod(shape)).reshape(shape)
            if (mirror := cone._mirror(index)) is not None:
                pairs.append(np.stack([index, mirror])[:, index < mirror])
            start += index.size
        first, second = np.concatenate(pairs, axis=1)
        return first, second

    def coupled_rows(self) -> np.ndarray:
        """Indices of the entries in cones other than the orthant."""
        masks = [np.full(math.prod(s), not isinstance(c, Nonnegative)) for c, s in self.factors]
        return np.flatnonzero(np.concatenate([[], *masks]))
