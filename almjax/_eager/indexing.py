"""NumPy's versions of the operations that only move elements."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from .arithmetic import Kernel, Rule


def window(starts: Any, sizes: Any, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The part of an array that a dynamic slice covers: XLA moves it inside the array."""
    firsts = [min(max(int(s), 0), n - k) for s, k, n in zip(starts, sizes, shape, strict=True)]
    return tuple(slice(first, first + k) for first, k in zip(firsts, sizes, strict=True))


def _broadcast_in_dim(ins: list[Any], out: Any, *, broadcast_dimensions: Any, **_: Any) -> Kernel:
    sizes = dict(zip(broadcast_dimensions, ins[0].shape, strict=True))
    aligned = tuple(sizes.get(axis, 1) for axis in range(out.ndim))
    order = sorted(range(ins[0].ndim), key=broadcast_dimensions.__getitem__)
    if aligned == out.shape:
        return lambda x: x.transpose(order).reshape(aligned)

    def broadcast(x: Any) -> np.ndarray:
        result = np.empty(out.shape, x.dtype)  # Faster than `np.broadcast_to` for small arrays.
        result[...] = x.transpose(order).reshape(aligned) if order else x
        return result

    return broadcast


def _reshape(ins: list[Any], out: Any, dimensions: Any = None, **_: Any) -> Kernel:
    return lambda x: (x if dimensions is None else x.transpose(dimensions)).reshape(out.shape)[()]


def _slice(ins: list[Any], out: Any, *, start_indices: Any, limit_indices: Any, **p: Any) -> Kernel:
    strides = p["strides"] or [1] * out.ndim
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, strides)))


def _split(ins: list[Any], out: Any, *, sizes: Any, axis: int) -> Kernel:
    ends = np.cumsum(sizes)
    parts = [(*[slice(None)] * axis, slice(b - k, b)) for k, b in zip(sizes, ends, strict=True)]
    return lambda x: [x[part] for part in parts]


def _pad(ins: list[Any], out: Any, *, padding_config: Any) -> Kernel:
    """Negative padding crops."""
    sizes, inside, kept = [], [], []
    for (low, high, gap), n in zip(padding_config, out.shape, strict=True):
        end = max(low, 0) + n - low - high
        sizes.append(end + max(high, 0))
        inside.append(slice(max(low, 0), end, gap + 1))
        kept.append(slice(max(-low, 0), max(-low, 0) + n))

    def pad(x: Any, fill: Any) -> Any:
        padded = np.full(sizes, fill, x.dtype)
        padded[tuple(inside)] = x
        return padded[tuple(kept)]

    return pad


def _iota(ins: list[Any], out: Any, *, dimension: int, **_: Any) -> Kernel:
    counted = np.indices(out.shape, sparse=True)[dimension].astype(out.dtype)
    return lambda: np.broadcast_to(counted, out.shape)


def _dynamic_slice(ins: list[Any], out: Any, **_: Any) -> Kernel:
    return lambda x, *starts: x[window(starts, out.shape, x.shape)]


def _dynamic_update_slice(ins: list[Any], out: Any) -> Kernel:
    def update(x: Any, part: Any, *starts: Any) -> Any:
        x = np.array(x)
        x[window(starts, part.shape, x.shape)] = part
        return x[()]

    return update


def _locator(
    shape: tuple[int, ...], moved: tuple[int, ...], numbers: Any
) -> Callable[[Any], tuple[Any, Any]]:
    """From indices to where each element of `moved` lies in an array of `shape`, flattened.

    Also to whether its window fits. One that does not is moved inside. A gather's dimension
    numbers and a scatter's have the same meaning under other names.
    """
    window_axes, collapsed, indexed, batched, batched_in_indices = numbers
    spanned = [k for k in range(len(shape)) if k not in (*collapsed, *batched)]
    others = [k for k in range(len(moved)) if k not in window_axes]
    strides = np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))], int)
    counted = np.indices(moved, sparse=True)
    extents = {k: moved[axis] for k, axis in zip(spanned, window_axes, strict=True)}
    along = [*window_axes, *(others[k] for k in batched_in_indices)]
    pairs = zip([*spanned, *batched], along, strict=True)
    offsets = sum(strides[k] * counted[axis] for k, axis in pairs)
    last = np.array([shape[k] - extents.get(k, 1) for k in indexed], int)
    steps = strides[list(indexed)]
    aligned = tuple(1 if k in window_axes else n for k, n in enumerate(moved))

    def locate(indices: Any) -> tuple[Any, Any]:
        starts = np.minimum(np.maximum(indices.astype(int), 0), last)
        fits = (starts == indices).all(-1)
        return (starts @ steps).reshape(aligned) + offsets, fits.reshape(aligned)

    return locate


def _gather(ins: list[Any], out: Any, *, mode: Any, fill_value: Any, **p: Any) -> Kernel | None:
    if mode == GatherScatterMode.ONE_HOT or not ins[0].size:
        return None
    locate = _locator(ins[0].shape, out.shape, p["dimension_numbers"])

    def gather(x: Any, indices: Any) -> Any:
        places, fits = locate(indices)
        found = x.take(places)
        if mode == GatherScatterMode.FILL_OR_DROP:
            return np.where(fits, found, np.array(fill_value).astype(x.dtype))[()]
        return found

    return gather


def _scatter(write: Callable[[Any, Any, Any], None]) -> Rule:
    def rule(ins: list[Any], out: Any, *, mode: Any, **p: Any) -> Kernel | None:
        applies_function = write is np.put and p["update_jaxpr"] is not None
        if mode == GatherScatterMode.ONE_HOT or applies_function or not out.size:
            return None
        locate = _locator(out.shape, ins[2].shape, p["dimension_numbers"])

        def scatter(x: Any, indices: Any, updates: Any) -> Any:
            (places, fits), flat = locate(indices), x.flatten()
            if mode != GatherScatterMode.CLIP and not fits.all():
                fits = np.broadcast_to(fits, updates.shape)
                places, updates = places[fits], updates[fits]
            write(flat, places.ravel(), updates.ravel())
            return flat.reshape(out.shape)[()]

        return scatter

    return rule


RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "squeeze": lambda ins, out, **_: _reshape(ins, out),
    "transpose": lambda ins, out, *, permutation: lambda x: x.transpose(permutation),
    "rev": lambda ins, out, *, dimensions: functools.partial(np.flip, axis=dimensions),
    "concatenate": lambda ins, out, *, dimension: lambda *parts: np.concatenate(parts, dimension),
    "stack": lambda ins, out, *, axis: lambda *parts: np.stack(parts, axis),
    "unstack": lambda ins, out, *, axis: lambda x: list(np.moveaxis(x, axis, 0)),
    "tile": lambda ins, out, *, reps: lambda x: np.tile(x, reps),
    "slice": _slice,
    "split": _split,
    "pad": _pad,
    "iota": _iota,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter(np.put),
    "scatter-add": _scatter(np.add.at),
    "scatter-mul": _scatter(np.multiply.at),
    "scatter-max": _scatter(np.maximum.at),
    "scatter-min": _scatter(np.minimum.at),
}
