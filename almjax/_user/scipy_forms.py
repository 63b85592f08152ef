"""SciPy's ways to state bounds and constraints, as records of arrays that `jit` can take."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._core.record import record, static
from .arguments import as_arguments
from .checks import check_callable

_EQUAL, _ABOVE, _BELOW = 1, 2, 4  # What a row's limits ask of it, as bits.


@record
class Constraint:
    """lower ≤ fun(x, *args) ≤ upper. The limits are traced, and only their kinds are compiled."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    lower: np.ndarray
    upper: np.ndarray
    kinds: bytes = static()
    name: str = static()

    def values(self, x: Array) -> Array:
        parts = jax.tree.leaves(self.fun(x, *self.args))
        if not parts:
            raise TypeError(f"{self.name} returned nothing. Is a return statement missing?")
        values = jnp.concatenate([jnp.ravel(part) for part in parts])
        if len(self.kinds) not in (1, values.size):
            raise ValueError(
                f"{self.name} has {values.size} rows, but its lb and ub have {len(self.kinds)}."
            )
        return values

    def _rows(self, kind: int, size: int) -> np.ndarray:
        return np.flatnonzero(np.broadcast_to(np.frombuffer(self.kinds, np.uint8), size) & kind)

    def equalities(self, values: Array) -> Array:
        return (values - self.lower)[self._rows(_EQUAL, values.size)]

    def inequalities(self, values: Array) -> tuple[Array, Array]:
        above, below = (self._rows(kind, values.size) for kind in (_ABOVE, _BELOW))
        return (values - self.lower)[above], (self.upper - values)[below]

    def per_row(self, size: int, equal: Array, above: Array, below: Array) -> Array:
        """Sum, for each row, what belongs to its equality and to its two inequalities."""
        total = jnp.zeros(size)
        for kind, part in ((_EQUAL, equal), (_ABOVE, above), (_BELOW, below)):
            total = total.at[self._rows(kind, size)].add(part)
        return total


@record
class _SparseProduct:
    """x ↦ A x. The pattern is a constant, so that the sparse solver can see it."""

    entries: np.ndarray
    positions: bytes = static()
    height: int = static()

    def __call__(self, x: Array) -> Array:
        rows, columns = np.frombuffer(self.positions, np.int32).reshape(2, -1)
        return jnp.zeros(self.height, x.dtype).at[rows].add(self.entries * x[columns])


def _dense_product(x: Array, matrix: Array) -> Array:
    return matrix @ x


def read_constraints(constraints: Any, n: int) -> list[Constraint]:
    if constraints is None:
        return []
    if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    return [_read_constraint(f"constraints[{k}]", given, n) for k, given in enumerate(constraints)]


def _read_constraint(name: str, given: Any, n: int) -> Constraint:
    from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

    fun: Any
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"{name}['type'] must be 'eq' or 'ineq', not {given.get('type')!r}.")
        args = given.get("args", ())
        args = as_arguments(tuple(args) if isinstance(args, list) else args)
        fun, limits = given.get("fun"), (0, 0 if kind == "eq" else np.inf)
    elif isinstance(given, NonlinearConstraint):
        fun, args, limits = given.fun, (), (given.lb, given.ub)
    elif isinstance(given, LinearConstraint):
        (fun, args), limits = _product(name, given.A, n), (given.lb, given.ub)
    else:
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not {given!r}."
        )
    check_callable(f"{name}'s fun", fun)
    if np.any(getattr(given, "keep_feasible", False)):
        message = f"{name}: keep_feasible is ignored. Only bounds hold at every iterate."
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    lower, upper = _limits(name, *limits)
    sides = _ABOVE * np.isfinite(lower) + _BELOW * np.isfinite(upper)
    kinds = np.where(lower == upper, _EQUAL, sides).astype(np.uint8)
    return Constraint(fun, args, lower, upper, kinds.tobytes(), name)


def _product(name: str, matrix: Any, n: int) -> tuple[Any, tuple[Any, ...]]:
    if matrix.shape[1] != n:
        raise ValueError(f"{name} has a matrix of shape {matrix.shape}, but x0 has {n} entries.")
    if not scipy.sparse.issparse(matrix):
        return _dense_product, (np.asarray(matrix, float),)
    matrix = matrix.tocoo()
    positions = np.array([matrix.row, matrix.col], np.int32).tobytes()
    return _SparseProduct(matrix.data.astype(float), positions, matrix.shape[0]), ()


def read_bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray] | None:
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        lower, upper = _limits("bounds", bounds.lb, bounds.ub)
    else:
        try:
            pairs = [(low, high) for low, high in bounds]
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds must be a Bounds or a (min, max) pair for each variable, not {bounds!r}."
            ) from None
        lower, upper = _limits("bounds", [pair[0] for pair in pairs], [pair[1] for pair in pairs])
    if lower.size not in (1, n):
        raise ValueError(f"bounds has {lower.size} pairs, but x0 has {n} entries.")
    return np.broadcast_to(lower, n), np.broadcast_to(upper, n)


def _limits(name: str, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """Two vectors of one length, with ±inf for None."""

    def vector(side: Any, missing: float) -> np.ndarray:
        side = np.ravel(side)
        if side.dtype == object:
            side = np.array([missing if v is None else v for v in side])
        return side.astype(float)

    try:
        lower, upper = np.broadcast_arrays(vector(lower, -np.inf), vector(upper, np.inf))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} needs limits that are numbers, equally many: {error}") from None
    if (empty := ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))).any():
        k = empty.argmax()
        raise ValueError(f"{name}: nothing lies between {lower[k]} and {upper[k]}, in entry {k}.")
    return lower.copy(), upper.copy()
