"""A convergence plot of a solve's history."""

from typing import Any

import numpy as np

from .._core.checks import import_extra
from .._solution import Solution
from .._status import Status


def plot_history(solution: Solution, ax: Any = None) -> Any:
    """Plot the residuals, ω̃ and the barrier parameter against the step, on a log scale.

    Needs the `plot` extra. An exact zero lies below the axes; a curve of zeros is left out.

    Args:
        solution: The result of one solve with `history=` set.
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be an almjax.Solution, not {type(solution).__name__}.")
    if (history := solution.history) is None:
        raise ValueError("solution has no history. Pass history=100, say, to solve.")
    if np.ndim(solution.status):
        raise ValueError(
            "solution is a batch. Pick one member with jax.tree.map(lambda v: v[0], solution)."
        )
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")

    residual, parameter = {"marker": "."}, {"linewidth": 1, "drawstyle": "steps-post"}
    curves: dict[str, tuple[Any, dict[str, Any]]] = {
        "stationarity": (history.stationarity, {"color": "C0", **residual}),
        "feasibility": (history.feasibility, {"color": "C1", **residual}),
        "complementarity": (history.complementarity, {"color": "C2", **residual}),
        r"$\tilde\omega$": (history.omega_tilde, {"color": "0.4", "linestyle": "--", **parameter}),
        "barrier": (history.barrier, {"color": "0.4", "linestyle": ":", **parameter}),
    }
    steps = int(solution.steps)
    for label, (column, style) in curves.items():
        values = np.asarray(column)[: steps + 1]
        if (values > 0).any():
            ax.plot(values, label=label, **style)

    title = f"{Status(int(solution.status)).name} after {steps} steps"
    if steps >= len(history.fun):
        title += f" (first {len(history.fun)} points recorded)"
    ax.set(yscale="log", xlabel="step", title=title)
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    if ax.lines:
        ax.legend()
    return ax
