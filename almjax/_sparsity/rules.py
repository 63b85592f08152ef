"""How dependence passes through each primitive.

The programs analysed are directional derivatives, so only linear primitives need a sharp rule.
A rule takes an equation and its operands, and returns its results. It may raise
`Declined` to leave a case to `anything`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from scipy import sparse

from .._eager.indexing import window
from .._eager.kernels import evaluate
from . import patterns, stored
from .patterns import Pattern
from .values import Declined, Value

Rule = Callable[[Any, list[Value]], list[Value]]


def anything(eqn: Any, operands: list[Value]) -> list[Value]:
    """The safe answer for any primitive: every result depends on all that any operand does."""
    results = [Value(var.aval.shape) for var in eqn.outvars]
    used = patterns.union(
        patterns.merge(v.pattern, np.zeros(v.size, int), 1)
        for v in operands
        if v.pattern is not None
    )
    if used is None:
        return results
    return [v._replace(pattern=patterns.take(used, np.zeros(v.size, int))) for v in results]


def _shape(eqn: Any) -> tuple[int, ...]:
    return eqn.outvars[0].aval.shape


def _result(eqn: Any, *parts: Pattern | None, nonzero: Any = None) -> list[Value]:
    return [Value(_shape(eqn), nonzero=nonzero, pattern=patterns.union(parts))]


def _positions(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _spread(value: Value, shape: tuple[int, ...], keep: Any = None) -> Pattern | None:
    """The pattern of `value` broadcast to `shape`, and emptied outside `keep`."""
    if value.pattern is None or (value.shape == shape and keep is None):
        return value.pattern
    sources = np.broadcast_to(_positions(value.shape), shape)
    return patterns.take(value.pattern, sources if keep is None else np.where(keep, sources, -1))


def _elementwise(eqn: Any, operands: list[Value]) -> list[Value]:
    return _result(eqn, *(_spread(value, _shape(eqn)) for value in operands))


def _scaling(eqn: Any, operands: list[Value]) -> list[Value]:
    """Elementwise, and zero wherever a factor is. A divisor is not a factor."""
    factors = operands if eqn.primitive.name == "mul" else operands[:1]
    shape = _shape(eqn)
    supports = [np.broadcast_to(s, shape) for v in factors if (s := v.support) is not None]
    keep = functools.reduce(np.logical_and, supports) if supports else None
    return _result(eqn, *(_spread(value, shape, keep) for value in operands), nonzero=keep)


def _sum(eqn: Any, operands: list[Value]) -> list[Value]:
    """Elementwise, and zero wherever both terms are."""
    (result,), (left, right) = _elementwise(eqn, operands), (v.support for v in operands)
    if left is None or right is None:
        return [result]
    return [result._replace(nonzero=np.broadcast_to(left | right, result.shape))]


def _select(eqn: Any, operands: list[Value]) -> list[Value]:
    which, *cases = operands
    if which.constant is None:
        return _elementwise(eqn, operands)
    shape = _shape(eqn)
    chosen = [np.broadcast_to(which.constant == k, shape) for k in range(len(cases))]
    nonzero = np.zeros(shape, bool)
    for case, here in zip(cases, chosen, strict=True):
        nonzero |= here if (support := case.support) is None else here & support
    return _result(eqn, *map(_spread, cases, [shape] * len(cases), chosen), nonzero=nonzero)


def _move(eqn: Any, operands: list[Value]) -> list[Value]:
    """Results that copy their operands' elements: running it on positions shows which."""
    supports = [value.support for value in operands]
    tracked = [value.pattern for value in operands if value.pattern is not None]
    if not tracked:
        if all(support is None for support in supports):
            return anything(eqn, operands)
        filled = [
            np.ones(value.shape, bool) if support is None else np.asarray(support)
            for value, support in zip(operands, supports, strict=True)
        ]
        return [Value(moved.shape, nonzero=moved) for moved in evaluate(eqn, *filled)]
    sources, start = [], 0
    for value in operands:
        if value.pattern is None:
            sources.append(np.full(value.shape, -1, np.int32))
        else:
            sources.append(np.asarray(_positions(value.shape) + start))
            start += value.size
    pool = patterns.stack(tracked)
    return [Value(at.shape, pattern=patterns.take(pool, at)) for at in evaluate(eqn, *sources)]


def _read(source: Value, places: np.ndarray, unknown_axes: Any) -> Pattern | None:
    """The pattern of `source` at `places`, which may be anywhere else along `unknown_axes`."""
    if source.pattern is None:
        return None
    if not unknown_axes:
        return patterns.take(source.pattern, places)
    pooled, pools = patterns.pool(source.pattern, source.shape, unknown_axes)
    return patterns.take(pooled, np.where(places < 0, -1, pools.ravel()[places]))


def _write(
    target: Value, update: Value, places: np.ndarray, unknown_axes: Any, replace: bool
) -> list[Pattern | None]:
    """The reverse of `_read`: the patterns of what remains of `target`, and of what is written."""
    old, new = target.pattern, None
    if update.pattern is not None:
        new = patterns.merge(update.pattern, places, target.size)
        if unknown_axes:
            new = patterns.take(*patterns.pool(new, target.shape, unknown_axes))
    if old is not None and replace and not unknown_axes:
        keep = np.ones(target.size, bool)
        keep[places[places >= 0]] = False
        old = patterns.masked(old, keep)
    return [old, new]


def _window_places(shape: Any, sizes: Any, starts: list[Value]) -> tuple[np.ndarray, list[int]]:
    known = [0 if start.constant is None else start.constant for start in starts]
    unknown = [k for k, s in enumerate(starts) if s.constant is None and sizes[k] < shape[k]]
    return np.asarray(_positions(shape)[window(known, sizes, shape)]), unknown


def _dynamic_slice(eqn: Any, operands: list[Value]) -> list[Value]:
    source, *starts = operands
    return _result(eqn, _read(source, *_window_places(source.shape, _shape(eqn), starts)))


def _dynamic_update(eqn: Any, operands: list[Value]) -> list[Value]:
    target, update, *starts = operands
    places, unknown_axes = _window_places(target.shape, update.shape, starts)
    return _result(eqn, *_write(target, update, places, unknown_axes, replace=True))


def _gather_places(
    shape: Any, indices: Value, numbers: Any, sizes: Any, clip: bool
) -> tuple[np.ndarray, Any]:
    known = indices.constant is not None
    places = lax.gather(
        _positions(shape),
        np.zeros(indices.shape, np.int32) if indices.constant is None else indices.constant,
        numbers,
        sizes,
        mode="clip" if clip else "fill",
        fill_value=-1,
    )
    return np.asarray(places), () if known else numbers.start_index_map


def _gather(eqn: Any, operands: list[Value]) -> list[Value]:
    (source, indices), p = operands, eqn.params
    clip = p["mode"] != lax.GatherScatterMode.FILL_OR_DROP
    found = _gather_places(source.shape, indices, p["dimension_numbers"], p["slice_sizes"], clip)
    return _result(eqn, _read(source, *found))


def _scatter(eqn: Any, operands: list[Value]) -> list[Value]:
    (target, indices, update), numbers = operands, eqn.params["dimension_numbers"]
    # The matching gather says where each update lands.
    matching = lax.GatherDimensionNumbers(
        numbers.update_window_dims,
        numbers.inserted_window_dims,
        numbers.scatter_dims_to_operand_dims,
        numbers.operand_batching_dims,
        numbers.scatter_indices_batching_dims,
    )
    extents = iter(update.shape[axis] for axis in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in single else next(extents) for axis in range(len(target.shape))]
    clip = eqn.params["mode"] == lax.GatherScatterMode.CLIP
    found = _gather_places(target.shape, indices, matching, sizes, clip)
    return _result(eqn, *_write(target, update, *found, replace=eqn.primitive.name == "scatter"))


def _reduce(eqn: Any, operands: list[Value]) -> list[Value]:
    (value,) = operands
    return _result(eqn, patterns.pool(value.pattern, value.shape, eqn.params["axes"])[0])


def _accumulate(eqn: Any, operands: list[Value]) -> list[Value]:
    (value,), axis = operands, eqn.params["axis"]
    lines = np.moveaxis(_positions(value.shape), axis, -1)
    patterns.allow(value.size * lines.shape[-1] / 2, value.size)
    outs, ins = (np.triu_indices if eqn.params["reverse"] else np.tril_indices)(lines.shape[-1])
    links = patterns.from_pairs(lines[..., outs], lines[..., ins], (value.size, value.size))
    return _result(eqn, patterns.compose(links, value.pattern))


def _mix(eqn: Any, value: Value, axes: Any) -> list[Value]:
    """A result shaped like `value`, whose elements mix along `axes` only."""
    if value.pattern is None or value.shape != _shape(eqn):
        raise Declined
    return _result(eqn, patterns.take(*patterns.pool(value.pattern, value.shape, axes)))


def _triangular_solve(eqn: Any, operands: list[Value]) -> list[Value]:
    matrix, rhs = operands
    if matrix.pattern is not None:
        raise Declined
    return _mix(eqn, rhs, [len(rhs.shape) - (2 if eqn.params["left_side"] else 1)])


def _fft(eqn: Any, operands: list[Value]) -> list[Value]:
    rank = len(operands[0].shape)
    return _mix(eqn, operands[0], range(rank - len(eqn.params["fft_lengths"]), rank))


def _dot(eqn: Any, operands: list[Value]) -> list[Value]:
    def grouped(array: np.ndarray, side: int) -> np.ndarray:
        """As (batch, free, summed)."""
        summed, batch = (axes[side] for axes in eqn.params["dimension_numbers"])
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return array.transpose(*batch, *free, *summed).reshape(sizes)

    def through(side: int) -> Pattern | None:
        value, other = operands[side], operands[1 - side]
        if value.pattern is None:
            return None
        ins, support = grouped(_positions(value.shape), side), other.support
        size = math.prod(_shape(eqn))
        factors = other.size if support is None else np.count_nonzero(support)
        patterns.allow(factors * ins.shape[1], size, value.size)
        support = np.ones(other.shape, bool) if support is None else support
        support = grouped(support, 1 - side)
        batch, theirs, summed = np.nonzero(support)
        if side == 0:
            outs = np.arange(size).reshape(len(ins), ins.shape[1], -1)[batch, :, theirs]
        else:
            outs = np.arange(size).reshape(len(ins), -1, ins.shape[1])[batch, theirs]
        links = patterns.from_pairs(outs, ins[batch, :, summed], (size, value.size))
        return patterns.compose(links, value.pattern)

    return _result(eqn, through(0), through(1))


def _taps(outs: int, taps: int, ins: int, stride: int, low: int, gap: int, reach: int) -> Any:
    """The (result, operand, window) positions that meet along one axis of a sliding window."""
    patterns.allow(outs * taps, outs, ins)
    out, tap = np.indices((outs, taps)).reshape(2, -1)
    source, between = np.divmod(out * stride + tap * reach - low, gap)
    return np.stack([out, source, tap])[:, (between == 0) & (source >= 0) & (source < ins)]


def _window_sum(eqn: Any, operands: list[Value]) -> list[Value]:
    (value,), p, shape = operands, eqn.params, _shape(eqn)
    patterns.allow(math.prod(shape) * math.prod(p["window_dimensions"]), value.size)
    links = patterns.identity(1)
    for k, (outs, ins) in enumerate(zip(shape, value.shape, strict=True)):
        sliding = p["window_strides"][k], p["padding"][k][0]
        dilations = p["base_dilation"][k], p["window_dilation"][k]
        out, source, _ = _taps(outs, p["window_dimensions"][k], ins, *sliding, *dilations)
        links = sparse.kron(links, patterns.from_pairs(out, source, (outs, ins)), "csr")
    return _result(eqn, patterns.compose(links.astype(bool), value.pattern))


def _convolve(eqn: Any, operands: list[Value]) -> list[Value]:
    p, numbers = eqn.params, eqn.params["dimension_numbers"]
    specs = numbers.out_spec, numbers.lhs_spec, numbers.rhs_spec
    shapes = _shape(eqn), operands[0].shape, operands[1].shape
    # Positions in the result, the image and the kernel, with axes (batch or filter, feature, ...).
    out, image, kernel = (_positions(s).transpose(a) for s, a in zip(shapes, specs, strict=True))
    patterns.allow(out.size * kernel[0].size, out.size, image.size)
    b, filters, features = np.indices((len(out), *kernel.shape[:2])).reshape(3, -1)
    group = lambda count: filters // (len(kernel) // count)
    leading = [
        (b, filters),
        (
            b + len(out) * group(p["batch_group_count"]),
            features + kernel.shape[1] * group(p["feature_group_count"]),
        ),
        (filters, features),
    ]
    spatial = [
        _taps(
            out.shape[k + 2],
            kernel.shape[k + 2],
            image.shape[k + 2],
            p["window_strides"][k],
            p["padding"][k][0],
            p["lhs_dilation"][k],
            p["rhs_dilation"][k],
        )
        for k in range(out.ndim - 2)
    ]
    term, *taps = np.ix_(np.arange(b.size), *(np.arange(axis.shape[1]) for axis in spatial))
    outs, *ins = (
        array[first[term], second[term], *(a[k][t] for a, t in zip(spatial, taps, strict=True))]
        for k, (array, (first, second)) in enumerate(
            zip((out, image, kernel), leading, strict=True)
        )
    )

    def through(side: int) -> Pattern | None:
        value, support = operands[side], operands[1 - side].support
        if value.pattern is None:
            return None
        live = ... if support is None else support.ravel()[ins[1 - side]]
        links = patterns.from_pairs(outs[live], ins[side][live], (out.size, value.size))
        return patterns.compose(links, value.pattern)

    return _result(eqn, through(0), through(1))


def _each(names: str, rule: Rule) -> dict[str, Rule]:
    return dict.fromkeys(names.split(), rule)


# These also follow known zeros, so they apply to operands that depend on no input.
ZERO_RULES = {
    **_each("mul div neg convert_element_type copy stop_gradient name real imag conj", _scaling),
    **_each("reduce_precision sharding_constraint", _scaling),
    **_each("broadcast_in_dim concatenate pad reshape rev slice split squeeze", _move),
    **_each("stack tile transpose unstack", _move),
    **_each("add add_any sub", _sum),
    "select_n": _select,
}
RULES = {
    **ZERO_RULES,
    **_each("complex fma abs sign max min clamp is_finite", _elementwise),
    **_each("eq ne lt le gt ge and or not", _elementwise),
    **_each("scatter scatter-add scatter-sub", _scatter),
    **_each("reduce_sum reduce_max reduce_min", _reduce),
    **_each("optimization_barrier device_put", lambda eqn, operands: operands),
    "bcoo_dot_general": stored.coordinate_product,
    "bcsr_dot_general": stored.row_product,
    "conv_general_dilated": _convolve,
    "cumsum": _accumulate,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "fft": _fft,
    "gather": _gather,
    "reduce_window_sum": _window_sum,
    "triangular_solve": _triangular_solve,
}
