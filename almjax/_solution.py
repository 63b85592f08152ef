"""What a solve returns."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ._checks import is_key
from ._record import record
from ._status import Status, describe

PyTree = Any


@record
class Multipliers:
    """The multipliers of L = f − λᵀc − μᵀg.

    Attributes:
        eq: λ, shaped like the output of `c`. For ω > 0 it equals −c/ω.
        ineq: μ ≥ 0, shaped like the output of `ineq`.
        lower: Those of the lower bounds, ≥ 0 and shaped like x.
        upper: Those of the upper bounds, ≥ 0 and shaped like x.
    """

    eq: PyTree
    ineq: PyTree
    lower: PyTree
    upper: PyTree


@record
class Residuals:
    """The largest errors in the optimality conditions. Success means that all are at most `tol`.

    Attributes:
        stationarity: In the gradient of the Lagrangian.
        feasibility: In c + ωλ = 0 and g + ωμ ≥ 0.
        complementarity: In the products of multipliers and gaps.
    """

    stationarity: Array
    feasibility: Array
    complementarity: Array


@record
class History:
    """The iterations. Entry k is the point after k steps and the step from it; unused ones are NaN.

    Attributes:
        fun: The objective.
        stationarity: As in `Residuals`.
        feasibility: As in `Residuals`.
        complementarity: As in `Residuals`.
        omega_tilde: The largest ω̃, in scaled units.
        barrier: The weight of the logarithmic barrier.
        shift: What was added to the Hessian, in scaled units.
        step_length: 1 for a full Newton step.
    """

    fun: Array
    stationarity: Array
    feasibility: Array
    complementarity: Array
    omega_tilde: Array
    barrier: Array
    shift: Array
    step_length: Array


@record
class Solution:
    """The result of a solve, as a pytree. Under `vmap` every array gains the batch axes.

    Attributes:
        x: The solution, or after a failure the last finite point. Shaped like `x0`.
        fun: f(x), without the penalty term.
        multipliers: The Lagrange multipliers.
        status: Why the solve stopped; compare it with `Status`.
        steps: Newton steps taken.
        residuals: The errors in the optimality conditions.
        history: The iterations, if `history=` asked for them.
        aux: The auxiliary output of f at x, with `has_aux=True`.
    """

    x: PyTree
    fun: Array
    multipliers: Multipliers
    status: Array
    steps: Array
    residuals: Residuals
    history: History | None
    aux: PyTree
    _omega_tilde: Array
    _faulty: dict[str, PyTree]

    @property
    def success(self) -> Array:
        """Whether the optimality conditions hold to the tolerance."""
        return self.status == Status.SUCCESS

    @property
    def message(self) -> str:
        """The cause and what to try; for a batch, a line for each status. Only outside `jit`."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("message needs concrete values: read it outside jit, vmap and grad.")
        lines = [describe(self.status, self.fun.dtype)]
        for status, label in ((Status.INFEASIBLE, "Violated"), (Status.NONFINITE, "Not finite")):
            if culprits := self._culprits(np.asarray(self.status) == status):
                lines.append(f"{label}: {culprits}.")
        return ("\n" if self.status.ndim else " ").join(lines)

    def _culprits(self, members: np.ndarray) -> str:
        """The functions and rows at fault in any of the chosen members; the first few by name."""
        if not members.any():
            return ""
        named, count = [], 0
        for name, tree in self._faulty.items():
            for path, flags in jax.tree.leaves_with_path(tree):
                rows = np.argwhere(np.asarray(flags)[members].any(axis=0))
                label, count = name + jax.tree_util.keystr(path), count + len(rows)
                named += [label + (str(row.tolist()) if row.size else "") for row in rows[:8]]
        return ", ".join(named[:8]) + (f" and {count - 8} more" if count > 8 else "")

    def _is_concrete(self) -> bool:
        """False while tracing, and for a tree of other things that `jax.tree.map` has made."""
        arrays = jax.Array | np.ndarray | np.generic
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            return False
        return isinstance(self.status, arrays) and self.status.dtype == np.int32

    def __repr__(self) -> str:
        if not self._is_concrete():
            return f"Solution(x={self.x!r}, fun={self.fun!r}, status={self.status!r}, ...)"
        status, steps = np.asarray(self.status), np.asarray(self.steps)
        fields: dict[str, Any]
        if status.ndim:
            counts = zip(*np.unique(status, return_counts=True), strict=True)
            fields = {
                "batch": status.shape,
                "status": ", ".join(f"{count} {Status(code).name}" for code, count in counts),
                "steps": f"{steps.min()} to {steps.max()}, mean {steps.mean():.1f}"
                if steps.size
                else "",
                "x": _outline(self.x, show=False),
            }
        else:
            fields = {
                "status": Status(int(status)).name,
                "steps": steps,
                "fun": f"{self.fun:.8g}",
                "x": _outline(self.x, show=True),
                "residuals": ", ".join(f"{k} {v:.1e}" for k, v in vars(self.residuals).items()),
            }
        return "Solution(\n" + "".join(f"    {k}: {v}\n" for k, v in fields.items()) + ")"


def _outline(x: PyTree, show: bool) -> str:
    """One array, or a line for each of the first few arrays in a pytree."""
    arrays = [(path, v) for path, v in jax.tree.leaves_with_path(x) if hasattr(v, "shape")]
    if len(arrays) == 1 and not arrays[0][0]:
        return _summary(x, show)
    lines = [f"{jax.tree_util.keystr(path)}: {_summary(v, show)}" for path, v in arrays[:8]]
    lines += [f"and {len(arrays) - 8} more"] * (len(arrays) > 8)
    return "\n        ".join([type(x).__name__, *lines])


def _summary(leaf: Any, show: bool) -> str:
    if show and leaf.ndim <= 1 and not is_key(leaf):
        return np.array2string(np.asarray(leaf), precision=6, threshold=8, max_line_width=200)
    return f"{leaf.dtype}{list(leaf.shape)}"
