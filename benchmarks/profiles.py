"""Performance profiles, after Dolan and Moré."""

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike


def performance_profile(
    ax: Axes,
    costs: Mapping[str, ArrayLike],
    show: Iterable[str] | None = None,
    cost_name: str = "cost",
    limit: float = 64,
) -> None:
    """Plot the share of problems that each solver solves within a factor of the least cost.

    Args:
        ax: Where to draw. Each line is labelled; the legend is left to the caller.
        costs: For each solver, its positive cost on every problem, with inf or NaN for a failure.
        show: The solvers to draw, or None for all. The least cost is always that of all.
        cost_name: What the costs measure, for the axis label.
        limit: The largest factor shown.
    """
    table = np.array([np.ravel(cost) for cost in costs.values()], float)
    table[np.isnan(table)] = np.inf
    if (table <= 0).any():
        raise ValueError("costs must be positive, or their ratios mean nothing.")
    least = table.min(axis=0)
    ratios = dict(zip(costs, table / np.where(least < np.inf, least, 1), strict=True))
    for name in costs if show is None else show:
        ordered = np.sort(ratios[name])
        factors = np.unique(np.r_[1, ordered[ordered <= limit], limit])
        shares = np.searchsorted(ordered, factors, side="right") / ordered.size
        ax.step(factors, shares, where="post", label=name)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, limit), ylim=(0, 1.02), ylabel="share solved")
    ax.set_xlabel(f"{cost_name}, as a multiple of the best")
    ax.grid(alpha=0.3)
