"""What a solve returns."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ._core.record import record
from ._status import Status
from ._user.report import Outcome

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

    def _precision(self) -> Any:
        return self.fun.dtype

    def _details(self, status: np.ndarray) -> list[str]:
        labels = {Status.INFEASIBLE: "Violated", Status.NONFINITE: "Not finite"}
        found = {label: self._culprits(status == code) for code, label in labels.items()}
        return [f"{label}: {culprits}." for label, culprits in found.items() if culprits]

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

    def _figures(self) -> dict[str, Any]:
        residuals = ", ".join(f"{k} {v:.1e}" for k, v in vars(self.residuals).items())
        return {"fun": f"{self.fun:.8g}", "residuals": residuals}
