"""What a schedule sees and what it decides."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.record import record


@record
class Progress:
    """The state of a solve before a Newton step, in scaled units.

    Attributes:
        steps: Newton steps taken so far.
        omega_tilde: The current ω̃, one for each row.
        residuals: |c + ωy| for each row, which is 0 at a solution. Rounding is discounted.
        defect: The largest entry of |c + ωy + ω̃(y − λ)|, which is 0 when the subproblem is solved.
        subproblem_error: The larger of `defect` and the Lagrangian's gradient. It is 0 when
            Newton's method can do no more for this subproblem.
        error: The error in the optimality conditions of the whole problem.
        step_length: The length of the last step: 1 for a full Newton step, 0 for none.
        tol: The tolerance of the solve.
        multipliers: y for each row.
        omega: ω for each row, in the units of ω̃.
    """

    steps: Array
    omega_tilde: Array
    residuals: Array
    defect: Array
    subproblem_error: Array
    error: Array
    step_length: Array
    tol: Array
    multipliers: Any = 0.0
    omega: Any = 0.0

    @property
    def violation(self) -> Array:
        """The largest residual."""
        return jnp.max(self.residuals, initial=0)


class Schedule(abc.ABC):
    """Decides before each Newton step how ω̃ changes and whether λ ← y.

    Subclass it to write your own. Both methods are traced, so branch with `jnp.where`. The solver
    keeps ω̃ above a floor, and decides by itself when to stop.

    Attributes:
        start: The first ω̃.
    """

    start: Any = 1e-2

    def init(self, progress: Progress) -> Any:
        """The schedule's own state at the starting point: any pytree of arrays."""
        return ()

    @abc.abstractmethod
    def update(self, progress: Progress, state: Any) -> tuple[Any, Any, Any]:
        """Return the new ω̃ (a scalar or one for each row), whether to set λ ← y, and the state."""
