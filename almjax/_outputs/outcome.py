"""The way out for every family's solution: its status by name, its message and its `repr`."""

from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from .._core.checks import is_key
from .._status import Status, describe

PyTree = Any


class Outcome:
    """The base of a solution record, which has the fields `x`, `status` and `steps`."""

    x: PyTree
    status: Array
    steps: Array
    _remedies: ClassVar[dict[Status, str]] = {}
    """The family's own wording of a status, where the common one does not fit."""

    @property
    def success(self) -> Array:
        """Whether the optimality conditions hold to the tolerance."""
        return self.status == Status.SUCCESS

    @property
    def status_name(self) -> Any:
        """Such as `"SUCCESS"`; for a batch, an array of names. Only outside `jit`."""
        names = np.array([status.name for status in Status])[self._concrete("status_name")]
        return names if names.ndim else str(names)

    @property
    def message(self) -> str:
        """The cause and what to try; for a batch, a line for each status. Only outside `jit`."""
        status = self._concrete("message")
        lines = [describe(status, self._bits(), self._remedies), *self._details(status)]
        return ("\n" if status.ndim else " ").join(lines)

    def _concrete(self, wanted: str) -> np.ndarray:
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(f"{wanted} needs concrete values: read it outside jit, vmap and grad.")
        return np.asarray(self.status)

    def _bits(self) -> int:
        """Return 32 or 64, for the dtype that the solve computed in."""
        raise NotImplementedError

    def _details(self, status: np.ndarray) -> list[str]:
        """Further sentences for the message."""
        return []

    def _figures(self) -> dict[str, Any]:
        """What the `repr` of one solve shows beside the status, the steps and x."""
        return {}

    def _shared_figures(self) -> dict[str, Any]:
        """Likewise, what holds for every member of a batch."""
        return {}

    def __repr__(self) -> str:
        arrays = jax.Array | np.ndarray | np.generic
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self))
        # `jax.tree.map` can put anything into the fields.
        if traced or not (isinstance(self.status, arrays) and self.status.dtype == np.int32):
            return f"Solution(x={self.x!r}, status={self.status!r}, ...)"
        status, steps = np.asarray(self.status), np.asarray(self.steps)
        fields: dict[str, Any]
        if status.ndim:
            counts = zip(*np.unique(status, return_counts=True), strict=True)
            spread = (
                f"{steps.min()} to {steps.max()}, mean {steps.mean():.1f}" if steps.size else ""
            )
            fields = {
                "batch": status.shape,
                "status": ", ".join(f"{count} {Status(code).name}" for code, count in counts),
                "steps": spread,
            }
        else:
            fields = {"status": self.status_name, "steps": steps, **self._figures()}
        fields |= self._shared_figures()
        if self._bits() == 32:
            fields["precision"] = "float32"
        fields["x"] = _outline(self.x, show=not status.ndim)
        return "Solution(\n" + "".join(f"    {k}: {v}\n" for k, v in fields.items()) + ")"


def fields_added_since(state: dict[str, Any], real: str) -> dict[str, np.ndarray]:
    """Return what an older stored solution of `admm` or `convex` may lack.

    Those releases computed in the dtype of their results, such as the field named `real`.
    """
    shape, bits = np.shape(state["status"]), 8 * state[real].dtype.itemsize
    return {
        "differentiable": np.zeros(shape, bool),
        "_working_bits": np.full(shape, bits, np.int32),
    }


def _outline(x: PyTree, show: bool) -> str:
    """One array, or a line for each of the first few arrays in a pytree."""
    arrays = [(path, v) for path, v in jax.tree.leaves_with_path(x) if hasattr(v, "shape")]
    if len(arrays) == 1 and not arrays[0][0]:
        return _summary(x, show)
    lines = [f"{jax.tree_util.keystr(path)}: {_summary(v, show)}" for path, v in arrays[:8]]
    lines += [f"and {len(arrays) - 8} more"] * (len(arrays) > 8)
    return "\n        ".join([type(x).__name__, *lines])


def _summary(leaf: Any, show: bool) -> str:
    whole = not isinstance(leaf, jax.Array) or leaf.is_fully_addressable
    if show and whole and leaf.ndim <= 1 and not is_key(leaf):
        return np.array2string(np.asarray(leaf), precision=6, threshold=8, max_line_width=200)
    return f"{leaf.dtype}{list(leaf.shape)}"
