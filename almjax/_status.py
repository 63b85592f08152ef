"""How a solve can end, and what to do about it."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

RUNNING = -1  # The status inside a loop; never returned.


class Status(enum.IntEnum):
    """Why a solve stopped. Compare with `sol.status`, an integer array."""

    SUCCESS = 0
    """The optimality conditions of the problem as posed hold to `tol`."""
    MAX_STEPS = 1
    """`max_steps` steps were taken."""
    INFEASIBLE = 2
    """The constraints are violated, and no nearby point violates them less."""
    UNBOUNDED = 3
    """The objective falls without limit over feasible points."""
    NONFINITE = 4
    """A function or one of its derivatives is NaN or infinite, and no shorter step avoids it."""
    STALLED = 5
    """No step makes progress, though the optimality conditions do not hold."""
    INVALID_INPUT = 6
    """A traced input is out of range, such as crossed bounds or a negative `omega`."""
    STOPPED = 7
    """The callback asked to stop."""


_MESSAGES = {
    Status.SUCCESS: "Solved: the optimality conditions hold to the tolerance.",
    Status.MAX_STEPS: "Out of steps. Raise max_steps, or continue from this solution with "
    "warm_start.",
    Status.INFEASIBLE: "Infeasible: no nearby point violates the constraints less. Check them, "
    "try another start, or soften them with omega > 0.",
    Status.UNBOUNDED: "Unbounded: the objective falls without limit. Check its sign, or add "
    "the missing constraint or bound.",
    Status.NONFINITE: "A value or derivative is NaN or infinite. Check the data, and start "
    "inside the functions' domain or keep x there with bounds.",
    Status.STALLED: "Stalled: no step makes progress. Check that the functions are smooth, "
    "or loosen tol to the noise in them.",
    Status.INVALID_INPUT: "Invalid input. Check that lower <= upper, that omega and smoothing are "
    "finite and not negative, that tol and f_scale are positive, and that none is NaN.",
    Status.STOPPED: "Stopped by the callback. Continue from this solution with warm_start.",
}
_FLOAT64 = " It computed in float32, and float64 may be needed: pass precision=jnp.float64."
_WHATEVER_THE_PRECISION = (Status.SUCCESS, Status.INVALID_INPUT, Status.STOPPED)


def first_status(*cases: tuple[Any, Any]) -> Array:
    """The status of the first case whose condition holds, or RUNNING."""
    status = jnp.int32(RUNNING)
    for holds, value in reversed(cases):
        status = jnp.where(holds, jnp.int32(value), status)
    return status


def describe(status: Any, bits: int, remedies: dict[Status, str]) -> str:
    """The cause and the remedy for one status, or a tally and the remedies for a batch."""
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    lines = []
    for code, count in zip(map(Status, codes), counts, strict=True):
        line = remedies.get(code, _MESSAGES[code])
        if bits == 32 and code not in _WHATEVER_THE_PRECISION:
            line += _FLOAT64
        lines.append(f"{count} of {np.size(status)}: {line}" if np.ndim(status) else line)
    return "\n".join(lines)
