"""Which entries of v each operation of a program brings together.

Every element of an array carries a label: one entry of v that it may depend on, or `NONE`. Where an
element may depend on several, they are linked. An operation that has no rule links all it reads.
"""

from typing import Any, NamedTuple

import numpy as np

from .._eager.kernels import evaluate

NONE = -1

_ELEMENTWISE_NAMES = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type
    copy cos cosh div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le log
    log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt
    square stop_gradient sub tan tanh xor
"""
_MOVING_NAMES = """
    broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose unstack
"""
ELEMENTWISE = frozenset(_ELEMENTWISE_NAMES.split())
_MOVING = frozenset(_MOVING_NAMES.split())
_REDUCING = frozenset(f"reduce_{name}" for name in ("and", "max", "min", "or", "prod", "sum"))
# These move elements too, if the operands at the given places, their indices, are constants.
_INDEXING = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
}


class Labelled(NamedTuple):
    value: Any
    labels: np.ndarray | None = None
    """None if no element depends on v."""


class Links:
    """Labels the results of operations, and collects the pairs of entries that they link."""

    def __init__(self) -> None:
        self.pairs: list[tuple[np.ndarray, np.ndarray]] = []

    def follow(self, eqn: Any, operands: list[Labelled]) -> list[np.ndarray | None]:
        """The labels of an equation's results."""
        name, shapes = eqn.primitive.name, [var.aval.shape for var in eqn.outvars]
        tracked = [operand.labels for operand in operands if operand.labels is not None]
        if not tracked:
            return [None] * len(shapes)
        if name in ELEMENTWISE:
            return [self.unite(np.stack([np.broadcast_to(v, shapes[0]) for v in tracked]), 0)]
        if name in _REDUCING:
            return [self.unite(tracked[0], tuple(eqn.params["axes"]))]
        if (name in _MOVING or name in _INDEXING) and (moved := _moved(eqn, operands)):
            return moved
        label = self.unite(np.concatenate([labels.ravel() for labels in tracked]), 0)
        return [np.broadcast_to(label, shape) for shape in shapes]

    def unite(self, labels: np.ndarray, axes: Any) -> np.ndarray:
        """Link the labels along some axes, and return one of them."""
        chosen = labels.max(axes, keepdims=True, initial=NONE)
        other = (labels != NONE) & (labels != chosen)
        self.pairs.append((labels[other], np.broadcast_to(chosen, labels.shape)[other]))
        return chosen.squeeze(axes)


def _moved(eqn: Any, operands: list[Labelled]) -> list[Any] | None:
    """The labels after an operation that only copies elements, or None if it is not known where."""
    name = eqn.primitive.name
    inputs = [
        np.full(var.aval.shape, NONE, np.int32) if operand.labels is None else operand.labels
        for var, operand in zip(eqn.invars, operands, strict=True)
    ]
    if name in _INDEXING:
        inputs[_INDEXING[name]] = indices = [v.value for v in operands[_INDEXING[name]]]
        if not all(isinstance(index, np.ndarray | np.generic) for index in indices):
            return None
    if name == "gather":
        eqn = eqn.replace(params=eqn.params | {"fill_value": NONE})
    if name == "scatter" and not _writes_once(eqn, *inputs):
        return None
    return evaluate(eqn, *inputs)


def _writes_once(eqn: Any, target: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> bool:
    """Of two updates to one place, either may win."""
    (written,) = evaluate(eqn, np.zeros_like(target), indices, np.ones_like(updates))
    return bool(written.sum() == updates.size)
