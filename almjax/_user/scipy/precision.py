"""Compute in float64 inside a program that is otherwise in float32."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from ..conversion import keep_precisions_apart


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        keep_precisions_apart()
    with jax.enable_x64(True):
        yield
