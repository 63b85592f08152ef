"""A pytree of cones as one cone over flat vectors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.checks import PyTree, shapes
from .interface import Cone, Face, Map, Scaling, Shape
from .nonnegative import Nonnegative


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
        self.factors = [(cone, shape) for cone, shape in self.factors if math.prod(shape)]
        self.factors = self.factors or [(Nonnegative(), (0,))]
        self.degree = sum(cone._degree(shape) for cone, shape in self.factors)
        self.is_polyhedral = not self.coupled_rows().size
        self._shapes = [shape for _, shape in self.factors]

    def _each(self, method: Callable[..., Any], *vectors: Array) -> list[Any]:
        pieces = zip(self.factors, *(_split(v, self._shapes) for v in vectors), strict=True)
        return [method(cone, *arrays) for (cone, _), *arrays in pieces]

    def _entrywise(self, method: Callable[..., Any], *vectors: Array) -> Array:
        return _join(list(map(jnp.broadcast_to, self._each(method, *vectors), self._shapes)))

    def _by_columns(self, functions: list[Map]) -> Map:
        def joined(matrix: Array) -> Array:
            pieces = zip(functions, _apart(_split(matrix, self._shapes)), strict=True)
            blocks = _apart([apply(piece) for apply, piece in pieces])
            return jnp.concatenate([lax.collapse(block, 0, -1) for block in blocks])

        return joined

    def contains(self, s: Array) -> Array:
        """Whether s is interior."""
        return _join(self._each(lambda cone, s: cone._contains(s), s)).all()

    def prefer(self, wanted: Array, s: Array, share: float) -> Array:
        """`wanted` in the cones where it is deeper than this share of s, and s in the others."""
        choose = lambda cone, wanted, s: jnp.where(cone._contains(wanted - share * s), wanted, s)
        return self._entrywise(choose, wanted, s)

    def depth(self, v: Array, s: Array) -> Array:
        return self._entrywise(lambda cone, v, s: cone._depth(v, s), v, s)

    def reciprocal(self, s: Array) -> Array:
        return self._entrywise(lambda cone, s: cone._reciprocal(s), s)

    def as_primal(self, z: Array) -> Array:
        return self._entrywise(lambda cone, z: cone._as_primal(z), z)

    def pooled(self, sizes: Array) -> Array:
        return self._entrywise(lambda cone, sizes: cone._pooled(sizes), sizes)

    def inward(self, sizes: Array) -> Array:
        def inward(cone: Cone, sizes: Array) -> Array:
            pooled = cone._pooled(sizes)  # A row that is constant and zero has no size of its own.
            return cone._inward(jnp.where(sizes > 0, sizes, jnp.where(pooled > 0, pooled, 1)))

        return self._entrywise(inward, sizes)

    def identity(self, dtype: Any) -> Array:
        """An interior point of size 1."""
        return _join([cone._inward(jnp.ones(shape, dtype)) for cone, shape in self.factors])

    def scaling(self, s: Array, z: Array) -> Scaling:
        parts = self._each(lambda cone, s, z: cone._scaling(*_apart([s, z])), s, z)
        scaled = [part.point.shape for part in parts]
        return Scaling(
            apply=self._by_columns([part.apply for part in parts]),
            transpose=_blockwise([part.transpose for part in parts], scaled),
            inverse=_blockwise([part.inverse for part in parts], scaled),
            point=_join(_apart([part.point for part in parts])),
            centre=_join(_apart([part.centre for part in parts])),
            correction=_blockwise([part.correction for part in parts], scaled),
            approach=_blockwise([part.approach for part in parts], scaled),
        )

    def face(self, s: Array, z: Array, sizes: Array) -> Face:
        parts = self._each(lambda cone, *arrays: cone._face(*arrays), s, z, sizes)
        scaled = [part.pairs.shape for part in parts]

        def conditions(ds: Array, y: Array, active: Array) -> tuple[Array, Array]:
            pieces = _split(ds, self._shapes), _split(y, scaled), _split(active, scaled)
            results = [part.conditions(*v) for part, *v in zip(parts, *pieces, strict=True)]
            dz, residuals = zip(*results, strict=True)
            return _join(dz), _join(residuals)

        root = self._by_columns([part.root for part in parts])
        return Face(root, _join([part.pairs for part in parts]), conditions)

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

    def with_skew(self, z: Array, skew: Array) -> Array:
        """z joined by the multipliers of the equalities gᵢ = gⱼ."""
        i, j = self.mirrored_pairs()
        return z.at[i].add(skew).at[j].add(-skew) if skew.size else z

    def coupled_rows(self) -> np.ndarray:
        """Indices of the entries in cones other than the orthant."""
        masks = [np.full(math.prod(s), not isinstance(c, Nonnegative)) for c, s in self.factors]
        return np.flatnonzero(np.concatenate([[], *masks]))


def _split(v: Array, shapes: Sequence[Shape]) -> list[Array]:
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    pieces = zip(shapes, ends, strict=True)
    return [v[end - math.prod(shape) : end].reshape(shape + v.shape[1:]) for shape, end in pieces]


def _join(parts: Sequence[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])


def _apart(blocks: Sequence[Array]) -> list[Array]:
    """Keep XLA from fusing a block's work into a flat loop, which would not vectorise."""
    return [lax.optimization_barrier(block) if block.ndim > 1 else block for block in blocks]


def _blockwise(functions: list[Callable[..., Array]], shapes: list[Shape]) -> Callable[..., Array]:
    """One function of flat vectors, from one for each block."""

    def joined(*vectors: Array) -> Array:
        pieces = zip(functions, *(_apart(_split(v, shapes)) for v in vectors), strict=True)
        return _join(_apart([function(*arrays) for function, *arrays in pieces]))

    return joined
