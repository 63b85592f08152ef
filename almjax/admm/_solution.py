"""What `solve` and `consensus` return."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.checks import PyTree, check_shapes, shapes
from .._core.record import exportable, record
from .._outputs.outcome import Outcome, fields_added_since
from .._status import Status
from ._iteration import Answer
from ._parts import Parts

_REMEDIES = {
    Status.MAX_STEPS: "Out of steps. Loosen tol, raise max_steps, or continue from this solution "
    "with warm_start.",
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
class Solution(Outcome):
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
        rho: The last penalty parameter that all rows shared, as a multiple of their weights.
        differentiable: Whether the derivative of the solution exists: the solve succeeded, no
            operator is near a kink, and x and y are unique.
    """

    x: PyTree
    y: PyTree
    multipliers: PyTree
    status: Array
    steps: Array
    primal_residual: Array
    dual_residual: Array
    rho: Array
    _floors: tuple[PyTree, PyTree, PyTree]
    """The sizes that the residuals have had, which a warm start could not find again.

    They are shaped like x, y and the multipliers.
    """
    differentiable: Array
    _working_bits: Array
    _remedies: ClassVar[dict[Status, str]] = _REMEDIES

    def _bits(self) -> int:
        return int(np.max(np.asarray(self._working_bits), initial=0))

    def _figures(self) -> dict[str, Any]:
        residuals = f"primal {self.primal_residual:.1e}, dual {self.dual_residual:.1e}"
        return {"residuals": residuals, "rho": f"{self.rho:.3g}"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(fields_added_since(state, "rho") | state)
        if isinstance(self._floors, jax.Array | np.ndarray):  # One primal and one dual, from 0.1.0.
            primal, dual = np.moveaxis(np.asarray(self._floors), -1, 0)
            fill = lambda floor, tree: jax.tree.map(
                lambda leaf: np.broadcast_to(floor.T, leaf.shape[::-1]).T, tree
            )
            floors = fill(dual, self.x), fill(dual, self.y), fill(primal, self.multipliers)
            vars(self).update(_floors=floors)


exportable(Solution, "almjax.admm.Solution")


def as_solution(
    answer: Answer, differentiable: Array, x0: PyTree, unflatten: Callable[[Parts], Any]
) -> Solution:
    """`unflatten` gives the trees of x, y and the multipliers."""
    x, y, multipliers = unflatten(answer.values)
    return Solution(
        x=jax.tree.map(lambda new, old: new.astype(old.dtype), x, x0),
        y=y,
        multipliers=multipliers,
        status=answer.status,
        steps=answer.steps,
        primal_residual=answer.primal_residual,
        dual_residual=answer.dual_residual,
        rho=answer.rho,
        differentiable=differentiable,
        _floors=unflatten(answer.floors),
        _working_bits=jnp.int32(8 * answer.rho.dtype.itemsize),
    )


def resumed(
    earlier: Solution | None, x: PyTree, y: PyTree, multipliers: PyTree, dtype: np.dtype
) -> tuple[PyTree, PyTree, tuple[PyTree, PyTree, PyTree]]:
    """The y, multipliers and floors of a warm start, given their shapes.

    For a cold one they are zeros of a solution's `dtype`, so that both share a program.
    """
    zeros = jax.tree.map(lambda v: np.zeros(v.shape, dtype), (x, y, multipliers))
    if earlier is None:
        return zeros[1], zeros[2], zeros
    check_shapes("warm_start.y", earlier.y, y)
    check_shapes("warm_start.multipliers", earlier.multipliers, multipliers)
    in_x, in_y, in_rows = earlier._floors
    in_x = in_x if shapes(in_x) == shapes(x) else zeros[0]
    return earlier.y, earlier.multipliers, (in_x, in_y, in_rows)
