"""What a solve returns."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ._core.record import exportable, record
from ._outputs.faults import worst_rows
from ._outputs.outcome import Outcome
from ._outputs.summary import Size, Summary
from ._status import Status

PyTree = Any

_KINKS = (
    "The model uses abs, max, min or where, and may not be smooth at this point. Restate it with "
    "inequalities: max(a, b) <= t as a <= t and b <= t, and |a| as a new variable t with "
    "-t <= a <= t."
)


@record
class Multipliers:
    """The multipliers of L = f − λᵀc − μᵀg: those of a solution, or a `warm_start`.

    In a warm start, a part left out counts as zero. Those of the bounds follow from the others,
    so they need not be given.

    Attributes:
        eq: λ, shaped like the output of `c`. For ω > 0 it equals −c/ω.
        ineq: μ, shaped like the output of `ineq`: ≥ 0 at a lower limit, and ≤ 0 at an upper one.
        lower: Those of the lower bounds, ≥ 0 and shaped like x.
        upper: Those of the upper bounds, ≥ 0 and shaped like x.
    """

    eq: PyTree = None
    ineq: PyTree = None
    lower: PyTree = None
    upper: PyTree = None


@record
class Residuals:
    """The largest errors in the optimality conditions. Each is relative, and at most 1.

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
        barrier: The barrier parameter μ, or 0 for a step on an active set.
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
class Solution(Outcome):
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
        differentiable: Whether the derivative of the solution exists: the solve succeeded, no
            constraint is weakly active, and the Hessian along the active ones is not singular.
        covariance: From `least_squares(..., covariance=True)`, that of the flattened x. It is 0
            in the directions that active constraints fix, and `inf` in the row and the column of
            a parameter that the data do not determine.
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
    """By function: 0 for no fault, the size of a violation, or inf for what is not finite."""
    _summary: Array
    differentiable: Array
    covariance: Array | None = None

    @property
    def linear_solver(self) -> str | None:
        """`"Dense"`, `"Sparse"` or `"MatrixFree"`: the one that ran. Only outside `jit`."""
        self._concrete("linear_solver")
        return Summary.unpacked(self._summary).linear_solver

    @property
    def size(self) -> Size:
        """The problem's `variables`, `rows` and `nonzeros`. Only outside `jit`.

        The nonzeros are those of the Jacobian and the Hessian, and None unless `Sparse` ran.
        """
        self._concrete("size")
        return Summary.unpacked(self._summary).size

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_summary" not in state:  # Saved by version 0.1.0.
            unknown = np.tile(Summary().packed(), (*np.shape(state["status"]), 1))
            state = state | {"_summary": unknown}
        elif np.shape(summary := state["_summary"])[-1:] == (4,):  # Saved without the flags.
            flags = np.zeros((*summary.shape[:-1], 2), np.int32)
            state = state | {"_summary": np.concatenate([summary, flags], -1)}
        unknown = np.zeros(np.shape(state["status"]), bool)
        self.__dict__.update({"covariance": None, "differentiable": unknown} | state)

    def _bits(self) -> int:
        return Summary.unpacked(self._summary).bits or 8 * self.fun.dtype.itemsize

    def _details(self, status: np.ndarray) -> list[str]:
        # Every point but the start is finite. If that one is not, the functions are not to blame.
        broken = status == Status.NONFINITE
        start = jax.tree.map(lambda v: ~np.isfinite(v) if _is_real(v, status) else None, self.x)
        for entries in jax.tree.leaves(start):
            broken = broken & ~entries.reshape(*status.shape, -1).any(-1)
        found = {
            "x0 is not finite": worst_rows({"x0": start}, np.ones_like(broken), with_sizes=False),
            "Violated": worst_rows(self._faulty, status == Status.INFEASIBLE, with_sizes=True),
            "Not finite": worst_rows(self._faulty, broken, with_sizes=False),
        }
        details = [f"{label}: {rows}." for label, rows in found.items() if rows]
        stuck = np.isin(status, [Status.STALLED, Status.MAX_STEPS]).any()
        return details + [_KINKS] * bool(stuck and Summary.unpacked(self._summary).has_kinks)

    def _figures(self) -> dict[str, Any]:
        residuals = ", ".join(f"{k} {v:.1e}" for k, v in vars(self.residuals).items())
        return {"fun": f"{self.fun:.8g}", "residuals": residuals}

    def _shared_figures(self) -> dict[str, Any]:
        summary = Summary.unpacked(self._summary)
        return {"problem": summary} if summary.linear_solver else {}


def _is_real(leaf: Any, status: np.ndarray) -> bool:
    """Whether a leaf of x holds variables, for every member of the batch."""
    is_float = hasattr(leaf, "dtype") and jax.numpy.issubdtype(leaf.dtype, np.floating)
    return bool(is_float and leaf.size and leaf.shape[: status.ndim] == status.shape)


for _kind in Multipliers, Residuals, History, Solution:
    exportable(_kind, f"almjax.{_kind.__name__}")
