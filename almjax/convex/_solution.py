"""What `barrier` and `conic` return."""

from typing import Any

import numpy as np
from jax import Array

from .._core.record import exportable, record
from .._outputs.outcome import Outcome, fields_added_since
from .._status import Status

PyTree = Any

_REMEDIES = {
    Status.INFEASIBLE: "Infeasible: no point satisfies the constraints. The rows with nonzero "
    "multipliers are those in conflict.",
    Status.NONFINITE: "A value or derivative is NaN or infinite. Check the data, start inside "
    "the domain of ineq, and state the domain of f as constraints.",
    Status.INVALID_INPUT: "Invalid input. Check that f is convex, c is affine, ineq is concave "
    "(affine for a cone other than Nonnegative) and tol > 0. almjax.solve needs no convexity.",
}


@record
class Multipliers:
    """The dual variables, for L = f − λᵀc − μᵀg.

    Attributes:
        eq: λ, shaped like the output of `c`.
        ineq: μ, shaped like the output of `ineq`, and in the dual cone.
    """

    eq: PyTree
    ineq: PyTree


@record
class Solution(Outcome):
    """The result of `barrier` or `conic`. A pytree.

    Attributes:
        x: The solution, shaped like `x0`. After a failure, the best finite point; for an
            unbounded problem, one that lies along a direction of descent from the start.
        fun: f(x).
        multipliers: The dual variables `eq` and `ineq`. If the problem is infeasible they prove
            it: λᵀc + μᵀg is negative for every x.
        status: An `almjax.Status`, as an integer array.
        steps: Newton steps in all, with those that seek a feasible point.
        gap: The duality gap μᵀg(x), which bounds f(x) − f* but for the dual residual. Infinite
            if the solve failed without a feasible x and multipliers to go with it.
        primal_residual: The largest violation of a constraint, or a bound on it.
        dual_residual: The largest entry of ∇ₓL.
        strictly_feasible: Whether x is in the interior of the cones. A solve can succeed without
            this if the feasible set has no interior.
        differentiable: Whether the derivative of the solution exists: the solve succeeded, no
            constraint is weakly active, and x is unique.
    """

    x: PyTree
    fun: Array
    multipliers: Multipliers
    status: Array
    steps: Array
    gap: Array
    primal_residual: Array
    dual_residual: Array
    strictly_feasible: Array
    differentiable: Array
    _working_bits: Array

    _remedies = _REMEDIES

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(fields_added_since(state, "gap") | state)

    def _bits(self) -> int:
        return int(np.max(np.asarray(self._working_bits), initial=0))

    def _figures(self) -> dict[str, Any]:
        residuals = f"primal {self.primal_residual:.1e}, dual {self.dual_residual:.1e}"
        return {"fun": f"{self.fun:.8g}", "gap": f"{self.gap:.1e}", "residuals": residuals}


exportable(Multipliers, "almjax.convex.Multipliers")
exportable(Solution, "almjax.convex.Solution")
