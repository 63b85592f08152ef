"""Arrays as NumPy arrays of formulas. Slicing, stacking and padding them costs no run time."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from ..jaxprs import ELEMENTWISE, apply

_serials = itertools.count()


@dataclasses.dataclass(eq=False)
class Entry:
    """One number of an array, as it varies along the mapped axes."""

    axes: frozenset[int] = frozenset()
    """The mapped axes that it depends on."""
    constant: Any = None
    stored: Callable[[], Any] | None = None
    """It returns the array of its values over those axes, once they are known."""
    formula: Callable[..., Any] | None = None
    operands: tuple["Entry", ...] = ()
    name: str = ""
    """That of the formula's primitive."""
    serial: int = dataclasses.field(default_factory=lambda: next(_serials))
    """An entry is always made after its operands."""

    def __add__(self, other: "Entry") -> "Entry":
        """The zeros that a derivative's padding adds are left out."""
        if self.constant == 0 or other.constant == 0:
            return other if self.constant == 0 else self
        return _applied("add", lax.add, self, other)

    def __mul__(self, other: "Entry") -> "Entry":
        return _applied("mul", lax.mul, self, other)


def _applied(name: str, formula: Callable[..., Any], *operands: Entry) -> Entry:
    axes = frozenset().union(*(operand.axes for operand in operands))
    return Entry(axes, formula=formula, operands=operands, name=name)


def written_out(eqn: Any, operands: list[np.ndarray], shape: tuple[int, ...]) -> list[np.ndarray]:
    """Apply an equation to arrays of entries. Its first result has this shape of entries."""
    name, params, first = eqn.primitive.name, eqn.params, operands[0]
    match name:
        case "add" | "add_any":
            return [np.add(*operands)]
        case _ if name in ELEMENTWISE:
            formula = functools.partial(_applied, name, lambda *values: apply(eqn, *values)[0])
            return [np.frompyfunc(formula, len(operands), 1)(*operands)]
        case "optimization_barrier" | "reshape" | "squeeze":
            return [first.reshape(shape)]
        case "broadcast_in_dim":
            new = [d for d in range(len(shape)) if d not in params["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(first, new), shape)]
        case "transpose":
            return [first.transpose(params["permutation"])]
        case "rev":
            return [np.flip(first, params["dimensions"])]
        case "slice":
            strides = params["strides"] or [1] * first.ndim
            limits = params["start_indices"], params["limit_indices"], strides
            return [first[tuple(map(slice, *limits))]]
        case "concatenate":
            return [np.concatenate(operands, params["dimension"])]
        case "split":
            return np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "stack":
            return [np.stack(operands, params["axis"])]
        case "unstack":
            return list(np.moveaxis(first, params["axis"], 0))
        case "pad":
            return [_padded(first, operands[1].item(), params["padding_config"], shape)]
        case "reduce_sum":
            return [first.sum(tuple(params["axes"]))]
    return [_product(first, operands[1], params["dimension_numbers"]).reshape(shape)]


def _padded(entries: np.ndarray, fill: Entry, config: Any, shape: tuple[int, ...]) -> np.ndarray:
    padded = np.full(shape, fill)
    low, _, gaps = np.transpose(config)
    for index, entry in np.ndenumerate(entries):
        place = low + (gaps + 1) * index
        if ((place >= 0) & (place < shape)).all():  # Padding may be negative.
            padded[tuple(place)] = entry
    return padded


def _product(left: np.ndarray, right: np.ndarray, dimension_numbers: Any) -> np.ndarray:
    """Return `dot_general` as a stack of matrices."""

    def matrices(array: np.ndarray, summed: Any, shared: Any) -> np.ndarray:
        free = [d for d in range(array.ndim) if d not in (*summed, *shared)]
        sizes = [np.prod([array.shape[d] for d in ds], dtype=int) for ds in (shared, free, summed)]
        return array.transpose([*shared, *free, *summed]).reshape(sizes)

    left, right = map(matrices, (left, right), *dimension_numbers)
    return (left[:, :, None] * right[:, None]).sum(-1)
