"""Keep JAX from handing out an outdated copy of a NumPy array.

JAX remembers the array that it made of a NumPy array for as long as any trace holds it. It notes
neither the contents nor the precision that it was made for. A function that closes over NumPy data
then sees old numbers after a change in place, or the wrong precision.
"""

import contextlib
import contextvars
import functools
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.interpreters import xla

_handlers: Any = getattr(xla, "canonicalize_dtype_handlers", None)
_lasting: dict[Any, Any] = {}
_remembered = contextvars.ContextVar("remembered", default=_lasting)


@contextlib.contextmanager
def converting_afresh(arrays: Iterable[np.ndarray] | None) -> Iterator[None]:
    """Within the block, JAX sees what `arrays` hold now. None stands for any array."""
    if _handlers is not None:
        narrows = jax.dtypes.canonicalize_dtype(float) != np.float64
        if narrows if arrays is None else any(map(_is_outdated, arrays)):
            _take_over()
    token = _remembered.set({})
    try:
        yield
    finally:
        _remembered.reset(token)


def _is_outdated(array: np.ndarray) -> bool:
    if array.dtype not in (np.float64, np.complex128, np.int64, np.uint64):
        return False  # JAX makes no copy of it.
    with np.errstate(over="ignore"):
        copy = np.asarray(_handlers[np.ndarray](array))
        now = np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype))
    return copy.dtype != now.dtype or not np.array_equal(copy, now, equal_nan=True)


@functools.cache
def keep_precisions_apart() -> None:
    """Call it in float32, before computing in float64."""
    if _handlers is None:
        return
    convert, sample = _handlers[np.ndarray], np.zeros(1)
    narrow = convert(sample)
    with jax.enable_x64(True):
        if convert(sample) is narrow:
            _take_over()


@functools.cache
def _take_over() -> None:
    """Give JAX the same conversion with a better memory.

    This lasts, as JAX has no way to put a handler back. So it is done only where needed.
    """
    kind = type(_handlers[np.ndarray](np.zeros(1)))
    _handlers[np.ndarray] = functools.partial(_converted, kind)


def _converted(kind: type, array: np.ndarray) -> Any:
    """The same object each time, by which a trace knows a constant that it already has."""
    dtype, remembered = jax.dtypes.canonicalize_dtype(array.dtype), _remembered.get()
    key = id(array), dtype
    references = remembered.get(key)
    if references is None or (result := references[0]()) is None:
        result, forget = kind(np.asarray(array, dtype)), lambda _: remembered.pop(key, None)
        remembered[key] = weakref.ref(result, forget), weakref.ref(array, forget)
    return result
