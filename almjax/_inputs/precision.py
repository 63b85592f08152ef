"""Choose the precision of a solve: float64 wherever the model and the device allow."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._core.precision import FLOAT32, FLOAT64, Precision
from .widening import NeedsFloat32

T = TypeVar("T")

_WITH_FLOAT64 = "cpu", "gpu"  # A TPU emulates it, slowly and for only some operations.


def in_best_precision(
    asked: Any, x0: Any, stage: Callable[[Precision], T], widen: bool = True
) -> T:
    """Return `stage(precision)`, for the precision that the user `asked` for.

    None asks for float64, or else for float32 if `stage` raises `NeedsFloat32`. Unless `widen`,
    None keeps the dtype of x0.
    """
    if isinstance(asked, Precision):  # `solve_batch` has chosen already.
        return stage(asked)
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    given = FLOAT64 if x64 and any(v.dtype.itemsize >= 8 for v in jax.tree.leaves(x0)) else FLOAT32
    if asked is None:
        working = FLOAT64 if widen and jax.default_backend() in _WITH_FLOAT64 else given
    else:
        working = _checked(asked)
    precision = Precision(working, given, x64)
    try:
        return stage(precision)
    except NeedsFloat32 as reason:
        if asked is not None:
            raise ValueError(f"precision is float64, but {reason}.") from None
    return stage(dataclasses.replace(precision, working=FLOAT32))


def _checked(asked: Any) -> np.dtype:
    message = f"precision must be None, jnp.float32 or jnp.float64, not {asked!r}."
    try:
        dtype = np.dtype(asked)
    except TypeError:
        raise TypeError(message) from None
    if dtype not in (FLOAT32, FLOAT64):
        raise ValueError(message)
    return dtype
