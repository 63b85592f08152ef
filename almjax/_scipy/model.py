"""Rows between two limits, as the equalities and inequalities of `solve`, and back again."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.layout import Layout
from .._core.record import record, static
from .forms import Constraint, constraint_name

_FREE, _LIMITED, _EQUAL = range(3)  # What a row's limits ask of it.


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

    fun: Callable[[Array], Array]
    constraints: list[Callable[[Array], Any]]
    limits: Any
    sizes: tuple[int, ...] = static()
    kinds: bytes = static()

    @classmethod
    def of(cls, fun: Callable[[Array], Array], constraints: list[Constraint]) -> "Model":
        lower, upper = limits = np.concatenate(
            [np.empty((2, 0)), *(k.limits for k in constraints)], 1
        )
        sides = np.where(np.isfinite(limits).any(0), _LIMITED, _FREE)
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
        values = self._select(self.by_constraint(self.limits[0]).__getitem__, _EQUAL)
        rows = self._select(lambda k: _joined(self.constraints[k](x)), _EQUAL)
        return [row - value.astype(row.dtype) for row, value in zip(rows, values, strict=True)]

    def inequalities(self, x: Array) -> list[Array]:
        return self._select(lambda k: _joined(self.constraints[k](x)), _LIMITED)

    def inequality_limits(self) -> tuple[list[Array], list[Array]]:
        lower, upper = (self.by_constraint(side).__getitem__ for side in self.limits)
        return self._select(lower, _LIMITED), self._select(upper, _LIMITED)

    def _places(self, kind: int) -> np.ndarray:
        return np.frombuffer(self.kinds, np.uint8) == kind

    def _select(self, rows: Callable[[int], Array], kind: int) -> list[Array]:
        """Those of one kind. A constraint with no such row stays out of the program."""
        return [
            rows(k) if chosen.all() else rows(k)[np.flatnonzero(chosen)]
            for k, chosen in enumerate(self.by_constraint(self._places(kind)))
            if chosen.any()
        ]

    def per_row(self, flat: Array) -> Array:
        """From the order of `solve`, which has the equalities first."""
        places = np.concatenate([np.flatnonzero(self._places(k)) for k in (_EQUAL, _LIMITED)])
        return jnp.zeros(len(self.kinds)).at[places].set(flat.astype(float))

    def point(self, x: Array, y: Array, z: Array) -> Point:
        """From the flat multipliers of `solve`: y of its rows, and z of the bounds."""
        x, z, multipliers = x.astype(float), z.astype(float), self.per_row(y)
        gradient = jax.grad(self.objective)(x)
        rows, pull_back = jax.vjp(
            lambda x: Layout.flatten([k(x) for k in self.constraints], float), x
        )
        return Point(x, gradient, gradient - pull_back(multipliers)[0] - z, rows, multipliers, z)


def _joined(output: Any) -> Array:
    """One vector, in the least precision among the parts, which is then that of the solve."""
    dtypes = (leaf.dtype for leaf in jax.tree.leaves(output) if leaf.size)
    return Layout.flatten(output, min(dtypes, key=lambda dtype: dtype.itemsize))
