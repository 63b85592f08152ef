"""Whether a constant computed here is sure to be the one that the compiled program computes.

The compiler may fuse, reorder or rewrite rounded arithmetic: `70 / 100 > 0.7` comes out either
way. A mask or an index that follows from such a number must count as unknown.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend import core

_COPYING = {"broadcast_in_dim", "concatenate", "copy", "device_put", "dynamic_slice", "gather"}
_COPYING |= {"dynamic_update_slice", "name", "pad", "reshape", "rev", "scatter", "select_n"}
_COPYING |= {"slice", "split", "squeeze", "stack", "stop_gradient", "tile", "transpose", "unstack"}
_COPYING |= {"bcoo_transpose"}
_CHOOSING = {"abs", "ceil", "clamp", "floor", "max", "min", "neg", "reduce_max", "reduce_min"}
_CHOOSING |= {"round", "sign", "sort"}
_SUMS_AND_PRODUCTS = {"add", "add_any", "cumsum", "dot_general", "iota", "mul", "reduce_sum"}
_SUMS_AND_PRODUCTS |= {"scatter-add", "square", "sub"}


def is_exact(eqn: Any, operands: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> bool:
    """Whether `results`, from `operands` that are themselves exact, involved no rounding."""
    name = eqn.primitive.name
    reals = [array for array in (*operands, *results) if array.dtype.kind in "fc"]
    if name in _COPYING:
        return True
    if any(map(_is_fragile, reals)):
        return False
    if name == "convert_element_type":
        return _is_kept(operands[0], results[0])
    if name in _CHOOSING:
        return not any(map(np.iscomplexobj, reals))
    if name in _SUMS_AND_PRODUCTS:
        return all(map(_is_small_and_whole, reals)) or name == "iota" and _is_counted(eqn)
    # Comparisons and integer arithmetic, unless an inner program may have rounded on the way.
    has_inner = any(True for _ in core.jaxprs_in_params(eqn.params))
    return not has_inner and all(result.dtype.kind in "biu" for result in results)


def _is_fragile(array: np.ndarray) -> bool:
    """Some devices take subnormal numbers for zero, and NaN has no agreed order or integer."""
    return not np.all((array == 0) | (abs(array) >= np.finfo(array.dtype).tiny))


def _is_kept(source: np.ndarray, result: np.ndarray) -> bool:
    """Whether a conversion kept each number, or for integers its whole part."""
    if result.dtype.kind == "b" or {source.dtype.kind, result.dtype.kind} <= set("biu"):
        return True
    if result.dtype.kind in "iu":
        return np.array_equal(np.trunc(source.real), result)
    with np.errstate(all="ignore"):
        return np.array_equal(source.real, result.real.astype(source.real.dtype))


def _is_small_and_whole(array: np.ndarray) -> bool:
    """Sums and products of these are exact in any order."""
    most = 2.0 ** (np.finfo(array.dtype).nmant // 2 - 1)
    return bool(np.all((abs(array) <= most) & (array == np.round(array))))


def _is_counted(eqn: Any) -> bool:
    aval = eqn.outvars[0].aval
    return aval.shape[eqn.params["dimension"]] <= 2 ** np.finfo(aval.dtype).nmant
