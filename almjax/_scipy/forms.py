"""SciPy's ways to state bounds and constraints."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._core.layout import Layout
from .._core.record import record, static
from .functions import Stager


class Constraint(NamedTuple):
    """limits[0] ≤ function(x) ≤ limits[1]."""

    function: Callable[[Array], Any]
    """A pytree whose arrays are all that it reads."""
    limits: np.ndarray


@record
class _DenseProduct:
    matrix: np.ndarray

    def __call__(self, x: Array) -> Array:
        return jnp.matmul(self.matrix, x, precision="highest")


@record
class _SparseProduct:
    """x ↦ A x. The pattern is a constant, so that the sparse solver can see it."""

    entries: np.ndarray
    positions: bytes = static()
    height: int = static()

    def __call__(self, x: Array) -> Array:
        rows, columns = np.frombuffer(self.positions, np.int32).reshape(2, -1)
        return jnp.zeros(self.height, x.dtype).at[rows].add(self.entries * x[columns])


def constraint_name(index: int) -> str:
    return f"constraints[{index}]"


def read_constraints(given: Any, stager: Stager) -> list[Constraint]:
    if given is None or (isinstance(given, Mapping) and not given):
        return []
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        given = [given]
    constraints = []
    for index, constraint in enumerate(given):
        name = constraint_name(index)
        constraints.append(_read_constraint(name, constraint, stager))
        if np.count_nonzero(getattr(constraint, "keep_feasible", False)):
            message = f"{name}: keep_feasible is ignored. Only bounds hold at every iterate."
            warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=3)
    return constraints


def _read_constraint(name: str, given: Any, stager: Stager) -> Constraint:
    function: Any
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"{name}['type'] must be 'eq' or 'ineq', not {given.get('type')!r}.")
        function = stager.constraint(
            name, given.get("fun"), given.get("args", ()), given.get("jac")
        )
        size, limits = (
            Layout(function.output).size,
            np.array([[0], [0 if kind == "eq" else np.inf]]),
        )
    elif isinstance(given, scipy.optimize.NonlinearConstraint):
        function = stager.constraint(name, given.fun, (), given.jac, given.finite_diff_rel_step)
        size, limits = Layout(function.output).size, _limits(name, given.lb, given.ub)
    elif isinstance(given, scipy.optimize.LinearConstraint):
        function = _product(name, given.A, stager.x0.size)
        size, limits = given.A.shape[0], _limits(name, given.lb, given.ub)
    else:
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not {given!r}."
        )
    if limits.shape[1] not in (1, size):
        raise ValueError(f"{name} has {size} rows, but its lb and ub have {limits.shape[1]}.")
    return Constraint(function, _repeated(limits, size))


def _product(name: str, matrix: Any, n: int) -> Callable[[Array], Array]:
    if matrix.shape[1] != n:
        raise ValueError(f"{name} has a matrix of shape {matrix.shape}, but x0 has {n} entries.")
    if not scipy.sparse.issparse(matrix):
        return _DenseProduct(np.asarray(matrix, float))
    matrix = matrix.tocoo()
    positions = np.array([matrix.row, matrix.col], np.int32).tobytes()
    return _SparseProduct(matrix.data.astype(float), positions, matrix.shape[0])


def read_bounds(bounds: Any, n: int) -> np.ndarray | None:
    """The lower bounds and the upper ones, as two rows."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        limits = _limits("bounds", bounds.lb, bounds.ub, nan_is_none=True)
    else:
        try:
            pairs = [(low, high) for low, high in bounds]
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds must be a Bounds or a (min, max) pair for each variable, not {bounds!r}."
            ) from None
        if not pairs:
            return None
        limits = _limits("bounds", *zip(*pairs, strict=True), nan_is_none=True)
    if limits.shape[1] not in (1, n):
        raise ValueError(f"bounds has {limits.shape[1]} pairs, but x0 has {n} entries.")
    return _repeated(limits, n)


def _repeated(limits: np.ndarray, size: int) -> np.ndarray:
    return limits if limits.shape[1] == size else limits.repeat(size, axis=1)


def _limits(name: str, lower: Any, upper: Any, *, nan_is_none: bool = False) -> np.ndarray:
    """Two rows of one length, with ±inf for None."""
    try:
        lower, upper = np.broadcast_arrays(_vector(lower, -np.inf), _vector(upper, np.inf))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} needs limits that are numbers, equally many: {error}") from None
    if nan_is_none:
        lower, upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
    if (empty := ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))).any():
        k = empty.argmax()
        raise ValueError(f"{name}: nothing lies between {lower[k]} and {upper[k]}, in entry {k}.")
    return np.array([lower, upper])


def _vector(side: Any, missing: float) -> np.ndarray:
    """Each entry of a sequence may be None, or one number in any container."""
    if not isinstance(side, list | tuple):
        side = np.asarray(side).ravel()
        if side.dtype != object:
            return side.astype(float)
    entries = (v if isinstance(v, int | float | None) else np.asarray(v).item() for v in side)
    return np.array([missing if v is None else v for v in entries], float)
