"""Batches of curve fits with their covariances, beside Optimistix and SciPy, on one core.

    python benchmarks/fits.py

SciPy's `curve_fit` runs in a loop, and gets its Jacobian from NumPy code. A fit agrees if its
parameters are within a hundredth of a standard error of SciPy's, and its standard errors within 1%.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from batch import timed  # isort: skip  (It pins the process to one core before JAX starts.)

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.optimize

import almjax

CURVES, PEER_CURVES = 8192, 300
T = np.linspace(0, 10, 48)


class Model(NamedTuple):
    curve: Callable[..., Any]
    slopes: Callable[..., Any]
    low: list[float]
    high: list[float]


def decay_slopes(t: np.ndarray, height: float, rate: float, level: float) -> np.ndarray:
    fading = np.exp(-rate * t)
    return np.stack([fading, -height * t * fading, np.ones_like(t)], 1)


def logistic_slopes(t: np.ndarray, top: float, middle: float, width: float, _: float) -> np.ndarray:
    z = (t - middle) / width
    share = 1 / (1 + np.exp(-z))
    steepness = -top * share * (1 - share) / width
    return np.stack([share, steepness, steepness * z, np.ones_like(t)], 1)


DECAY = Model(lambda xp, t, a, k, b: a * xp.exp(-k * t) + b, decay_slopes, [1, 0.3, 0.2], [3, 1, 1])
LOGISTIC = Model(
    lambda xp, t, a, m, w, b: a / (1 + xp.exp((m - t) / w)) + b,
    logistic_slopes,
    [1, 3.5, 0.4, 0.2],
    [3, 6.5, 1, 1],
)
CASES = {
    "Decay": (DECAY, {}),
    "Logistic curve": (LOGISTIC, {}),
    "Decay, with outliers and `soft_l1`": (DECAY, {"loss": "soft_l1", "f_scale": 0.05}),
    "Decay, with bounds": (DECAY, {"bounds": (0, 10)}),
}


def optimistix_time(model: Model, start: np.ndarray, curves: np.ndarray, x: np.ndarray) -> str:
    """Time it with normal equations, a loose tolerance and chunks. It must reach x."""
    method = optimistix.LevenbergMarquardt(
        1e-4, 1e-4, linear_solver=lineax.Normal(lineax.Cholesky())
    )

    def fit(y: jax.Array) -> jax.Array:
        misfit = lambda p, _: model.curve(jnp, T, *p) - y
        return optimistix.least_squares(misfit, method, jnp.asarray(start), throw=False).value

    fit_all = jax.jit(lambda curves: jax.lax.map(fit, curves, batch_size=64))
    found, seconds, _ = timed(lambda: fit_all(curves))
    assert np.isclose(found, x, atol=1e-3).all(1).mean() > 0.99
    return f"{seconds / CURVES * 1e6:.0f} µs"


def compare(name: str, model: Model, options: dict[str, Any]) -> None:
    rng, start = np.random.default_rng(0), np.mean([model.low, model.high], 0)
    truth = rng.uniform(model.low, model.high, (CURVES, start.size))
    curves = model.curve(np, T, *truth.T[..., None]) + rng.normal(0, 0.03, (CURVES, T.size))
    curves += 0.5 * ("loss" in options) * (rng.uniform(size=curves.shape) < 0.05)

    def ours(y: jax.Array) -> almjax.Solution:
        misfit = lambda p: model.curve(jnp, T, *p) - y
        return almjax.least_squares(misfit, x0=start, covariance=True, **options)

    def theirs(y: np.ndarray) -> tuple:
        curve, method = (lambda *a: model.curve(np, *a)), "trf" if options else "lm"
        return scipy.optimize.curve_fit(
            curve, T, y, start, jac=model.slopes, method=method, **options
        )

    fit_all = jax.jit(jax.vmap(ours))
    sol, seconds, compiling = timed(lambda: fit_all(curves))
    found, peer_seconds, _ = timed(lambda: [theirs(y) for y in curves[:PEER_CURVES]], 2)
    x, covariance = map(np.array, zip(*found, strict=True))
    errors = lambda matrices: np.sqrt(np.diagonal(matrices[:PEER_CURVES], 0, 1, 2))
    agree = abs(sol.x[:PEER_CURVES] - x) < errors(covariance) / 100
    agree &= np.isclose(errors(sol.covariance), errors(covariance), rtol=1e-2)
    rival = "not run" if options else optimistix_time(model, start, curves, sol.x)
    print(
        f"| {name} | {seconds / CURVES * 1e6:.0f} µs | {compiling:.0f} s | {rival} | "
        f"{peer_seconds / PEER_CURVES * 1e6:,.0f} µs | {sol.success.mean():.2%} | "
        f"{agree.all(1).mean():.1%} |",
        flush=True,
    )


if __name__ == "__main__":
    print("| Model | almjax | Compiling | Optimistix | SciPy | Solved | Agree |")
    print("|---|" + "--:|" * 6)
    for name, case in CASES.items():
        compare(name, *case)
