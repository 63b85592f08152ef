"""What is known at trace time about one array of a traced program."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from .patterns import Pattern


class Value(NamedTuple):
    shape: tuple[int, ...]
    constant: np.ndarray | None = None
    """The array itself, if it is the same in every call."""
    nonzero: np.ndarray | None = None
    """Where the array may be nonzero. None means anywhere."""
    pattern: Pattern | None = None
    """For each element, the inputs that it may depend on. None means no input."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def support(self) -> np.ndarray | None:
        """`nonzero`, which for a constant is worked out only when asked for."""
        if self.constant is None:
            return self.nonzero
        return None if self.constant.all() else self.constant != 0


def is_plain(array: Any) -> bool:
    """Whether NumPy can hold this array or abstract value. A random key, for one, is not plain."""
    dtype = getattr(array, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def given(array: Any, aval: Any) -> Value:
    """A literal, or something that the program closes over. A tracer can hold any value."""
    if isinstance(array, jax.core.Tracer) or not is_plain(aval):
        return Value(aval.shape)
    return Value(aval.shape, np.asarray(array, aval.dtype))


def evaluate(eqn: Any, *arrays: np.ndarray) -> list[np.ndarray]:
    """Apply an equation to concrete arrays. NumPy takes the common ones, to save compiling each."""
    name = eqn.primitive.name
    with np.errstate(all="ignore"):
        if name in _ELEMENTWISE and eqn.params.get("out_dtype") is None:
            return [np.asarray(_ELEMENTWISE[name](*arrays))]
        if name in _SHAPING:
            return [np.asarray(_SHAPING[name](eqn.outvars[0].aval, *arrays, **eqn.params))]
    results = eqn.primitive.bind(*arrays, **eqn.params)
    return [np.asarray(r) for r in (results if eqn.primitive.multiple_results else [results])]


def window(starts: Any, sizes: Any, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The part of an array that a dynamic slice covers: XLA moves it inside the array."""
    firsts = [min(max(int(s), 0), n - k) for s, k, n in zip(starts, sizes, shape, strict=True)]
    return tuple(slice(first, first + k) for first, k in zip(firsts, sizes, strict=True))


def _broadcast(out: Any, x: np.ndarray, *, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(out.ndim)]), out.shape)


def _pad(out: Any, x: np.ndarray, fill: np.ndarray, *, padding_config: Any) -> Any:
    if any(low < 0 or high < 0 for low, high, _ in padding_config):
        return lax.pad(x, fill, padding_config)
    padded = np.full(out.shape, fill)
    spans = zip(padding_config, out.shape, strict=True)
    padded[tuple(slice(low, n - high, gap + 1) for (low, high, gap), n in spans)] = x
    return padded


def _slice(out: Any, x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


_ELEMENTWISE: dict[str, Any] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}
_SHAPING: dict[str, Any] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda out, *parts, dimension: np.concatenate(parts, dimension),
    "convert_element_type": lambda out, x, **_: x.astype(out.dtype),
    "pad": _pad,
    "reshape": lambda out, x, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(out.shape),
    "rev": lambda out, x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "squeeze": lambda out, x, **_: x.reshape(out.shape),
    "transpose": lambda out, x, permutation: x.transpose(permutation),
}
