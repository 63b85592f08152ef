"""Input checks shared by every entry point. Each error names the argument at fault."""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from .trees import is_numeric

PyTree = Any

_MOST_GIB = 16


def _is_number_list(value: Any) -> bool:
    plain = lambda v: isinstance(v, int | float | np.number) or _is_number_list(v)
    return isinstance(value, list) and len(value) > 0 and all(map(plain, value))


def is_complex(leaf: Any) -> bool:
    return type(leaf) is complex or getattr(getattr(leaf, "dtype", None), "kind", "") == "c"


def is_key(leaf: Any) -> bool:
    """Whether a leaf is an array of typed PRNG keys."""
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def numbers_as_array(value: Any) -> Any:
    """Read a (nested) list of plain numbers as one array; leave anything else alone."""
    if not _is_number_list(value):
        return value
    try:
        return np.asarray(value)
    except ValueError:  # Rows of unequal length make a pytree, not an array.
        return [numbers_as_array(row) for row in value]


def as_variables(name: str, value: PyTree) -> PyTree:
    """A starting point as a pytree of real floating-point arrays."""

    def as_float(leaf: Any) -> jax.Array:
        if not (is_numeric(leaf) or isinstance(leaf, bool)):
            raise TypeError(f"{name} must hold arrays or numbers, but holds {leaf!r}.")
        # JAX might use a NumPy array's own memory, which the caller is free to change.
        leaf = jnp.asarray(leaf.copy() if isinstance(leaf, np.ndarray) else leaf)
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"{name} is complex; pass its real and imaginary parts as two arrays.")
        return leaf.astype(leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else float)

    value = jax.tree.map(as_float, numbers_as_array(value))
    if not sum(leaf.size for leaf in jax.tree.leaves(value)):
        raise ValueError(f"{name} is empty: there is nothing to optimise.")
    return value


def check_callable(name: str, value: Any, optional: bool = False) -> None:
    if not (callable(value) or (optional and value is None)):
        wanted = "a function or None" if optional else "a function"
        raise TypeError(f"{name} must be {wanted}, not {type(value).__name__}.")


def check_values(name: str, value: PyTree, holds: Callable[[Any], Any], wanted: str) -> None:
    """Raise unless `holds` is true of every concrete number in `value`. Tracers pass."""
    if type(value) in (float, int) and holds(value):
        return
    for path, leaf in jax.tree.leaves_with_path(value):
        if not is_numeric(leaf) or is_complex(leaf):
            raise TypeError(f"{name}{keystr(path)} must be {wanted}, but is {leaf!r}.")
        if not isinstance(leaf, jax.core.Tracer) and not np.all(holds(np.asarray(leaf))):
            raise ValueError(f"{name}{keystr(path)} must be {wanted}, but is {leaf}.")


def check_scalar(name: str, value: Any, holds: Callable[[Any], Any], wanted: str) -> None:
    if not is_numeric(value) or getattr(value, "shape", ()) != ():
        raise TypeError(f"{name} must be one {wanted} number, but is {value!r}.")
    check_values(name, value, holds, wanted)


def check_positive(name: str, value: Any) -> None:
    check_scalar(name, value, lambda v: (v > 0) & (v < np.inf), "positive")


def check_stopping(tol: Any, max_steps: Any) -> None:
    if tol is not None:
        check_positive("tol", tol)
    check_steps("max_steps", max_steps)


def check_steps(name: str, value: Any) -> None:
    holds = lambda v: (v >= 0) & (v < 2.0**31) & (np.floor(v) == v)
    check_scalar(name, value, holds, "whole, non-negative")


def check_size(name: str, entries: int, dtype: Any, remedy: str) -> None:
    """Refuse an argument that calls for more numbers than a machine can be expected to hold."""
    if (needed := entries * np.dtype(dtype).itemsize / 2**30) > _MOST_GIB:
        raise ValueError(f"{name} needs {needed:,.0f} GiB, and the limit is {_MOST_GIB}. {remedy}")


def tolerance(tol: Any, dtype: Any) -> jax.Array:
    """`tol` as an array, or the default for the precision."""
    default = 1e-8 if jnp.finfo(dtype).bits >= 64 else 1e-5
    return jnp.asarray(default if tol is None else tol, dtype)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}. Install almjax with its '{extra}' extra: "
            f"pip install '.[{extra}]' in a clone."
        ) from error


def check_real(name: str, output: PyTree) -> None:
    """Check the shapes and dtypes of what a function returns."""
    if output is None:
        raise TypeError(f"{name} returned None. Is a return statement missing?")
    for leaf in jax.tree.leaves(output):
        if leaf.dtype.kind in "bc":
            raise TypeError(f"{name} must return real arrays, but returns {leaf.dtype}.")


def check_objective(name: str, output: PyTree, if_pair: str | None = None) -> None:
    """Check that a function returns one real number. `if_pair` is what to pass for a tuple."""
    check_real(name, output)
    if not (isinstance(output, jax.ShapeDtypeStruct) and output.size == 1):
        hint = f" Pass {if_pair}." if if_pair and isinstance(output, tuple) else ""
        raise ValueError(
            f"{name} must return a scalar, but its output has shape {shapes(output)}.{hint}"
        )


def shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(np.shape, tree)


def check_shapes(name: str, value: PyTree, like: PyTree) -> None:
    if shapes(value) != shapes(like):
        raise ValueError(f"{name} must have shape {shapes(like)}, but has shape {shapes(value)}.")
