"""Checks of `solve`'s arguments that need concrete values, and so run before `jit`."""

import contextlib
from typing import Any

import jax
import numpy as np

from .._core.checks import check_values, is_complex, is_key
from .._core.trees import is_numeric

PyTree = Any


def as_arguments(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a plain tuple is one argument."""
    return args if type(args) is tuple else (args,)


def as_floats(tree: PyTree) -> PyTree:
    """Give Python's and NumPy's numbers one type, so that changing 0 to 1e-8 compiles nothing."""
    if type(tree) is float:
        return np.asarray(tree)
    plain = lambda leaf: is_numeric(leaf) and not (isinstance(leaf, jax.Array) or is_complex(leaf))
    return jax.tree.map(lambda leaf: np.asarray(leaf, float) if plain(leaf) else leaf, tree)


def checked_omega(name: str, omega: PyTree) -> PyTree:
    check_values(name, omega, lambda v: (v >= 0) & (v < np.inf), "finite and non-negative")
    return as_floats(omega)


def checked_scales(x_scale: PyTree) -> PyTree:
    """Check `x_scale`, whose shapes are compared with x0's when it is spread."""
    check_values("x_scale", x_scale, lambda v: (v > 0) & (v < np.inf), "finite and positive")
    return as_floats(x_scale)


def checked_bounds(bounds: Any, x0: PyTree, has_passengers: bool) -> tuple[PyTree, PyTree] | None:
    if bounds is None:
        return None
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if not is_pair or (is_numeric(x0) and any(isinstance(side, tuple) for side in bounds)):
        raise ValueError(
            "bounds must be (lower, upper), each a number, None, or shaped like x0. "
            "For SciPy's Bounds or list of (min, max) pairs, use almjax.minimize."
        )
    if bounds[0] is None and bounds[1] is None:
        return None
    if has_passengers:  # Bounds made from x0 by `tree.map` hold its other leaves too.
        is_number = lambda leaf: is_numeric(leaf) and not is_key(leaf)
        bounds = [
            side
            if isinstance(side, str)
            else jax.tree.map(lambda v: v if is_number(v) else None, side)
            for side in bounds
        ]
    return _checked_sides("bounds", "x", bounds, is_numeric(x0))


def is_default_limits(limits: Any) -> bool:
    """Whether `ineq_bounds` is `(0, None)`, which needs no code for limits."""
    match limits:
        case (int(0) | float(0), None):
            return True
    return False


def checked_limits(limits: Any, rows: PyTree) -> tuple[PyTree, PyTree] | None:
    """`ineq_bounds` for the `rows` that `ineq` returns, or None for the default."""
    if not (isinstance(limits, tuple | list) and len(limits) == 2):
        raise ValueError(
            "ineq_bounds must be (lower, upper), each a number, None, or shaped like ineq's output."
        )
    if is_default_limits(limits) or rows == []:
        return None
    if rows is None:
        raise ValueError("ineq_bounds are the limits of ineq, which is not given.")
    return _checked_sides("ineq_bounds", "ineq", limits, isinstance(rows, jax.ShapeDtypeStruct))


def _checked_sides(name: str, of: str, sides: Any, one_array: bool) -> tuple[PyTree, PyTree]:
    lower, upper = as_floats(tuple(sides))
    check_values(f"{name}[0]", lower, lambda v: v < np.inf, "below +inf and not NaN")
    check_values(f"{name}[1]", upper, lambda v: v > -np.inf, "above -inf and not NaN")
    _check_order(f"{name} are crossed: lower > upper for {of}", lower, upper, one_array)
    return lower, upper


def _check_order(complaint: str, lower: PyTree, upper: PyTree, one_array: bool) -> None:
    """Compare the concrete bounds. Shapes that do not match are reported when they are spread."""
    if one_array and not any(
        isinstance(v, jax.core.Tracer) for v in jax.tree.leaves((lower, upper))
    ):
        with contextlib.suppress(TypeError, ValueError):
            lower, upper = (np.array(v, float) if type(v) is list else v for v in (lower, upper))
    highs = jax.tree.leaves_with_path(upper)
    for low_path, low in jax.tree.leaves_with_path(lower):
        for high_path, high in highs:
            shared = min(len(low_path), len(high_path))
            if low_path[:shared] != high_path[:shared] or not _comparable(low, high):
                continue
            if (crossed := np.asarray(low) > np.asarray(high)).any():
                where = jax.tree_util.keystr(max(low_path, high_path, key=len))
                where += str(np.argwhere(crossed)[0].tolist()) if crossed.ndim else ""
                raise ValueError(f"{complaint}{where}.")


def _comparable(low: Any, high: Any) -> bool:
    sizes = zip(low.shape[::-1], high.shape[::-1], strict=False)
    concrete = not isinstance(low, jax.core.Tracer) and not isinstance(high, jax.core.Tracer)
    return concrete and all(a == b or 1 in (a, b) for a, b in sizes)
