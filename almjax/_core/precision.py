"""The precision that a solve computes in, and the one that its caller works in."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .internals import expire_conversions

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_WITH_64_BITS = frozenset(map(np.dtype, ["float64", "complex128", "int64", "uint64"]))


@dataclasses.dataclass(frozen=True)
class Precision:
    """The dtypes of one solve."""

    working: np.dtype
    """The dtype of the solver's arithmetic."""
    given: np.dtype
    """The widest dtype in x0, and at least float32. Results come back in it."""
    x64: bool
    """Whether the caller has `jax_enable_x64` set."""

    @property
    def widens(self) -> bool:
        """Whether the solve computes in float64 for a caller who works in float32."""
        return self.working.itemsize > self.given.itemsize

    @property
    def of_model(self) -> np.dtype:
        """The dtype in which the user's functions see x."""
        return FLOAT64 if self.widens else self.given

    def of_data(self, dtype: Any) -> Any:
        """Return the dtype in which the user's functions see an argument of this dtype."""
        return widened(dtype) if self.widens else self.for_caller(dtype)

    def for_caller(self, dtype: Any) -> Any:
        """Return the dtype that JAX makes of `dtype` under the caller's setting."""
        with jax.enable_x64(self.x64):
            return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)


def is_narrow(value: Any) -> bool:
    """Whether an array, or its type, holds real or complex numbers in less than float64."""
    dtype = getattr(value, "dtype", None)
    return dtype is not None and widened(dtype) != dtype


def has_64_bits(value: Any) -> bool:
    """Whether JAX keeps the dtype of an array, or of its type, only with x64 enabled."""
    return value.dtype in _WITH_64_BITS


def has_narrow(tree: Any) -> bool:
    """Whether any leaf of a pytree is narrow."""
    return any(map(is_narrow, jax.tree.leaves(tree)))


@functools.cache
def widened(dtype: Any) -> Any:
    """Return float64 or complex128 for any floating-point dtype, and every other one as it is."""
    if jnp.issubdtype(dtype, jnp.floating):
        return FLOAT64
    return np.dtype(np.complex128) if jnp.issubdtype(dtype, jnp.complexfloating) else dtype


@contextlib.contextmanager
def x64_set_to(enabled: bool) -> Iterator[None]:
    """`jax.enable_x64`, without the arrays that JAX converted on one side leaking to the other."""
    if jax.config.jax_enable_x64 == enabled:  # type: ignore[attr-defined]
        yield
        return
    expire_conversions()
    try:
        with jax.enable_x64(enabled):
            yield
    finally:
        expire_conversions()
