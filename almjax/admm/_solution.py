"""What `solve` and `consensus` return."""

from jax import Array

from .._core.record import record
from .._results import explain, summarise
from .._status import Status
from .._user.checks import PyTree

_REMEDIES = {
    Status.MAX_STEPS: "Out of steps. ADMM is slow on badly scaled problems: rescale the rows and "
    "variables, loosen tol, raise max_steps, or continue from this solution with warm_start.",
    Status.INFEASIBLE: "Infeasible: no points in the domains of f and g satisfy the constraint "
    "that couples them.",
    Status.UNBOUNDED: "Unbounded: f + g falls without limit along a ray that keeps Ax + By the "
    "same. Check the signs, or add the missing constraint.",
    Status.NONFINITE: "A value or derivative is NaN or infinite. Check the data and the weights, "
    "and start inside the domain of each smooth block.",
    Status.INVALID_INPUT: "Invalid input. Check that A and B are linear, P is positive "
    "semidefinite, rho > 0, tol > 0 and 0 < relaxation < 2.",
}


@record
class Solution:
    """The result of `solve` or `consensus`. A pytree.

    Attributes:
        x: The variable of f, shaped like `x0`. From `consensus`, the shared variable.
        y: The variable of g, which has exactly the structure that g's operator gives it, such as
            zeros or low rank. From `consensus`, the blocks' own copies of x, stacked.
        multipliers: λ of L = f + g − λᵀ(Ax + By − c), shaped like the constraint.
        status: An `almjax.Status`, as an integer array.
        steps: ADMM steps taken.
        primal_residual: The largest entry of Ax + By − c.
        dual_residual: The largest entry of ∂f − Aᵀλ and ∂g − Bᵀλ.
        rho: The final penalty parameter.
    """

    x: PyTree
    y: PyTree
    multipliers: PyTree
    status: Array
    steps: Array
    primal_residual: Array
    dual_residual: Array
    rho: Array
    _floors: Array  # The residuals' absolute scales, which a warm start could not find again.

    @property
    def success(self) -> Array:
        """Whether both residuals are within the tolerance."""
        return self.status == Status.SUCCESS

    @property
    def message(self) -> str:
        """Why the solve stopped, and what to try. Not available under `jit`."""
        return explain(self.status, self.rho.dtype, _REMEDIES)

    def __repr__(self) -> str:
        return summarise(self)
