"""Compute in float64 inside a program that is otherwise in float32.

JAX remembers the array that it made of a NumPy array for as long as any trace holds it, but not
the precision that it was made for. A function that closes over NumPy data and is traced in both
precisions then gets the wrong one, and fails to compile or sees rounded data.
"""

import contextlib
import functools
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.interpreters import xla


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        _keep_precisions_apart()
    with jax.enable_x64(True):
        yield


@functools.cache
def _keep_precisions_apart() -> None:
    """Give JAX the same conversion, remembered for each precision, if its own confuses them.

    This lasts: JAX has no way to put a handler back, and the traces outlive the call anyway.
    """
    handlers: Any = getattr(xla, "canonicalize_dtype_handlers", None)
    if handlers is None:
        return
    convert, sample = handlers[np.ndarray], np.zeros(1)
    narrow = convert(sample)
    with jax.enable_x64(True):
        if convert(sample) is narrow:
            handlers[np.ndarray] = functools.partial(_converted, type(narrow), {})


def _converted(kind: type, remembered: dict[Any, Any], array: np.ndarray) -> Any:
    """The same object each time, by which a trace knows a constant that it already has."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    key = id(array), dtype
    references = remembered.get(key)
    if references is None or (result := references[0]()) is None:
        result, forget = kind(np.asarray(array, dtype)), lambda _: remembered.pop(key, None)
        remembered[key] = weakref.ref(result, forget), weakref.ref(array, forget)
    return result
