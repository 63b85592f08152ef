"""How dependence passes through products with the matrices of `jax.experimental.sparse`."""

import math
from typing import Any

import numpy as np

from . import patterns
from .values import Declined, Value


def coordinate_product(eqn: Any, operands: list[Value]) -> list[Value]:
    entries, places, dense = operands
    if places.constant is None:
        raise Declined
    return _product(eqn, entries, places.constant, dense)


def row_product(eqn: Any, operands: list[Value]) -> list[Value]:
    entries, columns, starts, dense = operands
    if columns.constant is None or starts.constant is None:
        raise Declined
    rows = np.searchsorted(starts.constant, np.arange(columns.size), side="right") - 1
    return _product(eqn, entries, np.stack([rows, columns.constant], axis=1), dense)


def _product(eqn: Any, entries: Value, places: np.ndarray, dense: Value) -> list[Value]:
    """`places` has a row of coordinates for each entry. Padding lies outside the matrix."""
    (summed, of_dense), (batched, _) = eqn.params["dimension_numbers"]
    shape, result = eqn.params["lhs_spinfo"].shape, eqn.outvars[0].aval
    if batched or places.shape != (entries.size, len(shape)) or (places < 0).any():
        raise Declined
    (terms,) = np.nonzero((places < shape).all(axis=1))
    strides = lambda axes: [math.prod(shape[k] for k in axes[i + 1 :]) for i in range(len(axes))]
    flat = lambda axes: places[terms][:, axes] @ np.array(strides(axes), int)
    ins = np.moveaxis(np.arange(dense.size).reshape(dense.shape), of_dense, range(len(of_dense)))
    ins = ins.reshape(math.prod(shape[k] for k in summed), -1)
    patterns.allow(terms.size * ins.shape[1], result.size, dense.size)
    free = [k for k in range(len(shape)) if k not in summed]
    outs = np.arange(result.size).reshape(-1, ins.shape[1])[flat(free)]
    sources = (dense, ins[flat(list(summed))]), (entries, terms[:, None] + 0 * outs)
    parts = (
        patterns.compose(patterns.from_pairs(outs, read, (result.size, v.size)), v.pattern)
        for v, read in sources
        if v.pattern is not None
    )
    return [Value(result.shape, pattern=patterns.union(parts))]
