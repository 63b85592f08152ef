"""Data that were rounded to float32, in a solve that computes in float64.

Rows that agreed before the rounding clash afterwards, and dependent ones become independent. To
tell such artefacts from a problem that is merely ill-conditioned, a solve evaluates its model again
on data that are rounded further. What changes then was never known (as in Vignes's CESTAC method).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .precision import FLOAT32, FLOAT64, Precision, has_narrow

DATA_ERROR = 4 * float(np.finfo(np.float32).eps)  # Data are often a few operations old.
_DROPPED_BITS = 8
"""`coarsened` makes the rounding 256 times as large."""
EXPLAINED = 1 / 8
"""Rounding may have caused a quantity that is below this share of what `coarsened` does to it."""


def may_be_rounded(precision: Precision, data: Any) -> bool:
    """Whether the program needs the code for such data.

    JAX converts some constants as it traces, so in a widened solve only their values can tell.
    """
    return precision.widens or precision.working == FLOAT64 and has_narrow(data)


def data_error(data: Any) -> Array:
    """Return the relative error of a pytree's numbers: `DATA_ERROR`, or 0 if all look exact."""
    changed = [(v != _coarsened(v)).any() for v in jax.tree.leaves(data) if _is_float(v)]
    return jnp.where(jnp.any(jnp.array(changed, bool)), DATA_ERROR, 0.0)


def unit_of_rounding(error: Array | float, dtype: Any) -> Array:
    """Return the ε of float32 for data with an `error`, and otherwise that of `dtype`."""
    return jnp.where(error > 0, jnp.finfo(FLOAT32).eps, jnp.finfo(dtype).eps).astype(dtype)


def coarsened(data: Any) -> Any:
    """Return the pytree with its rounded numbers rounded further."""
    return jax.tree.map(lambda v: _coarsened(v) if _is_float(v) else v, data)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.dtype in (FLOAT32, FLOAT64)


def _coarsened(array: Array) -> Array:
    """Clear the last bits of an array that fits in float32. Whole numbers count as exact."""
    # Without the barrier, XLA spends seconds on folding all this for a large constant.
    array = lax.optimization_barrier(lax.stop_gradient(array))
    narrow = array.astype(FLOAT32)
    bits = lax.bitcast_convert_type(narrow, np.int32) & np.int32(-(1 << _DROPPED_BITS))
    coarse = lax.bitcast_convert_type(bits, FLOAT32).astype(array.dtype)
    # XLA may drop a cast to float32 and back, so the test reads the bits that float64 adds.
    added = lax.bitcast_convert_type(array.astype(FLOAT64), np.int64) & np.int64(2**29 - 1)
    return jnp.where((added == 0).all() & (array != jnp.floor(array)), coarse, array)
