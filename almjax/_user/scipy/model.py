"""Rows between two limits, as the equalities and inequalities of `solve`, and back again."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.record import record, static
from ..layout import Layout
from ..staging import Staged
from .forms import Constraint, constraint_name

_EQUAL, _ABOVE, _BELOW = 1, 2, 4  # What a row's limits ask of it, as bits.


class Point(NamedTuple):
    """What a result says of one x. A multiplier is positive at a lower limit."""

    x: Any
    gradient: Any
    lagrangian_gradient: Any
    rows: Any
    multipliers: Any
    bound_multipliers: Any


@record
class Model:
    """The rows of all constraints lie end to end. Their limits are data, and their kinds code."""

    fun: Staged
    constraints: list[Callable[[Array], Any]]
    limits: Any
    sizes: tuple[int, ...] = static()
    kinds: bytes = static()

    @classmethod
    def of(cls, fun: Staged, constraints: list[Constraint]) -> "Model":
        lower, upper = limits = np.concatenate(
            [np.empty((2, 0)), *(k.limits for k in constraints)], 1
        )
        sides = _ABOVE * np.isfinite(lower) + _BELOW * np.isfinite(upper)
        kinds = np.where(lower == upper, _EQUAL, sides).astype(np.uint8).tobytes()
        sizes = tuple(k.limits.shape[1] for k in constraints)
        return cls(fun, [k.function for k in constraints], limits, sizes, kinds)

    @property
    def by_name(self) -> dict[str, Callable[[Array], Any]]:
        return {"fun": self.fun} | {constraint_name(k): v for k, v in enumerate(self.constraints)}

    def by_constraint(self, rows: Any) -> list[Any]:
        ends = itertools.accumulate(self.sizes)
        return [rows[end - size : end] for size, end in zip(self.sizes, ends, strict=True)]

    def objective(self, x: Array) -> Array:
        return self.fun(x).reshape(())

    def equalities(self, x: Array) -> list[Array]:
        return self._gaps(x, _EQUAL)

    def inequalities(self, x: Array) -> list[Array]:
        return self._gaps(x, _ABOVE, _BELOW)

    def _places(self, kind: int) -> np.ndarray:
        return np.frombuffer(self.kinds, np.uint8) & kind > 0

    def _gaps(self, x: Array, *kinds: int) -> list[Array]:
        """For each kind in turn, how far its rows lie within their limits."""
        evaluate = functools.cache(lambda k: _joined(self.constraints[k](x)))
        gaps = []
        for kind in kinds:
            limits = self.by_constraint(self.limits[int(kind == _BELOW)])
            for k, chosen in enumerate(self.by_constraint(self._places(kind))):
                if chosen.any():  # A constraint with no such row stays out of the program.
                    gap = evaluate(k) - limits[k].astype(evaluate(k).dtype)
                    gap = gap if chosen.all() else gap[np.flatnonzero(chosen)]
                    gaps.append(-gap if kind == _BELOW else gap)
        return gaps

    def per_row(self, flat: Array, at_upper: float = 1.0) -> Array:
        """For each row, the sum of its entries among the equalities and then the inequalities."""
        equal, above, below = (np.flatnonzero(self._places(k)) for k in (_EQUAL, _ABOVE, _BELOW))
        signs = np.repeat([1.0, at_upper], [equal.size + above.size, below.size])
        total = jnp.zeros(len(self.kinds))
        return total.at[np.concatenate([equal, above, below])].add(signs * flat.astype(float))

    def point(self, x: Array, y: Array, z: Array) -> Point:
        """From the flat multipliers of `solve`: y of its rows, and z of the bounds."""
        x, z, multipliers = x.astype(float), z.astype(float), self.per_row(y, at_upper=-1.0)
        gradient = jax.grad(self.objective)(x)
        rows, pull_back = jax.vjp(
            lambda x: Layout.flatten([k(x) for k in self.constraints], float), x
        )
        return Point(x, gradient, gradient - pull_back(multipliers)[0] - z, rows, multipliers, z)


def _joined(output: Any) -> Array:
    """One vector, in the least precision among the parts, which is then that of the solve."""
    dtypes = (leaf.dtype for leaf in jax.tree.leaves(output) if leaf.size)
    return Layout.flatten(output, min(dtypes, key=lambda dtype: dtype.itemsize))
