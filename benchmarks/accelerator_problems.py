"""The families of problems that `accelerator.py` times, each with its peer if it has one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from large_problems import Heating

import almjax


class Answer(NamedTuple):
    """One member's result, in a form that almjax and its peers share."""

    x: Array
    fun: Array
    success: Array


class Family(NamedTuple):
    """A problem whose members differ in one array of data."""

    draw: Callable[[int], np.ndarray]
    """The data of so many members. A larger batch begins with the members of a smaller one."""
    solvers: dict[str, Callable[[Array], Answer]]
    """They compute in the dtype of the data."""


def _uniform(low: Any, high: Any) -> Callable[[int], np.ndarray]:
    return lambda count: np.random.default_rng(0).uniform(low, high, (count, len(low)))


def _answer(sol: almjax.Solution) -> Answer:
    return Answer(sol.x, sol.fun, sol.success)


# A planar arm of seven limited joints reaches for a target.
REST, JOINT_LIMITS = np.full(7, 0.2), (0, 0.6)


def effort(q: Array, target: Array) -> Array:
    return q @ q


def miss(q: Array, target: Array) -> Array:
    heading = jnp.cumsum(q)
    return jnp.stack([jnp.cos(heading).mean(), jnp.sin(heading).mean()]) - target


def _targets(count: int) -> np.ndarray:
    """Return the tips of random poses within the limits, so that every target can be reached."""
    heading = _uniform([0.0] * 7, [0.6] * 7)(count).cumsum(axis=1)
    return np.stack([np.cos(heading).mean(1), np.sin(heading).mean(1)], axis=1)


def _arm(target: Array) -> Answer:
    options = {"bounds": JOINT_LIMITS, "precision": target.dtype}
    return _answer(almjax.solve(effort, miss, REST, (target,), **options))


# A QP layer: minimise ½xᵀQx + qᵀx subject to Ax = 0 and Gx ≤ 1. Each member has its own q.
_ROOT, _A, _G = np.split(np.random.default_rng(1).normal(size=(32, 10)), [10, 12])
_Q = _ROOT.T @ _ROOT / 10 + np.eye(10)


def _quadratic(x: Array, q: Array) -> Array:
    return x @ _Q @ x / 2 + q @ x


def _qp(q: Array) -> Answer:
    options = {"ineq": lambda x, _: 1 - _G @ x, "precision": q.dtype}
    return _answer(almjax.solve(_quadratic, lambda x, _: _A @ x, np.zeros(10), (q,), **options))


def _qp_by_qpax(q: Array) -> Answer:
    """Its differentiable call returns no status, so a feasible answer counts as a success."""
    import qpax  # A missing peer then costs only its own rows.

    x = qpax.solve_qp_primal(_Q, q, _A, np.zeros(2), _G, np.ones(20), solver_tol=1e-8)
    return Answer(x, _quadratic(x, q), jnp.r_[abs(_A @ x), _G @ x - 1].max() < 1e-6)


# A Gaussian peak is fitted to 50 noisy samples.
_TIMES, _FIRST_PEAK = np.linspace(-1, 1, 50), np.array([1.0, 0.0, 0.5])


def _peak_misfit(p: Any, y: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-(((_TIMES - p[1]) / p[2]) ** 2)) - y


def _samples(count: int) -> np.ndarray:
    peaks = _uniform([0.5, -0.3, 0.3], [2.0, 0.3, 0.7])(count)
    return _peak_misfit(
        peaks.T[..., None], np.random.default_rng(1).normal(0, 0.03, (count, 50)), np
    )


def _fit(y: Array) -> Answer:
    return _answer(almjax.least_squares(_peak_misfit, None, _FIRST_PEAK, (y,), precision=y.dtype))


def _fit_by_optimistix(y: Array) -> Answer:
    import optimistix

    method, misfit = optimistix.LevenbergMarquardt(1e-8, 1e-8), lambda p, y: _peak_misfit(p, y)
    sol = optimistix.least_squares(misfit, method, jnp.asarray(_FIRST_PEAK), y, throw=False)
    fun = jnp.sum(misfit(sol.value, y) ** 2) / 2
    return Answer(sol.value, fun, sol.result == optimistix.RESULTS.successful)


def _plan(
    state: Array,
    advance: Callable[[Array, Array], Array],
    cost: Callable[[Array, Array], Array],
    controls: np.ndarray,
    limits: tuple[float, float],
) -> Answer:
    """Solve a control problem by multiple shooting, from `state` held still and these controls."""
    n, horizon = state.size, len(controls)

    def dynamics(z: Array) -> Array:
        return z[:, :n] - jax.vmap(advance)(jnp.vstack([state, z[:-1, :n]]), z[:, n:])

    z0 = jnp.hstack([jnp.tile(state, (horizon, 1)), controls])
    is_control = np.broadcast_to(np.arange(z0.shape[1]) >= n, z0.shape)
    bounds = np.where(is_control, limits[0], -np.inf), np.where(is_control, limits[1], np.inf)
    total = lambda z: jax.vmap(cost)(z[:, :n], z[:, n:]).sum()
    return _answer(almjax.solve(total, dynamics, z0, bounds=bounds, precision=state.dtype))


def _pendulum(state: Array) -> Answer:
    """Swing up to the angle 0 in 25 stages, with a torque too weak to lift the pendulum at once."""

    def advance(s: Array, u: Array) -> Array:
        speed = s[1] + 0.1 * (9.81 * jnp.sin(s[0]) + u[0])
        return jnp.stack([s[0] + 0.1 * speed, speed])

    cost = lambda s, u: 1 - jnp.cos(s[0]) + 0.05 * s[1] ** 2 + 0.005 * u[0] ** 2
    return _plan(state, advance, cost, np.zeros((25, 1)), (-6, 6))


# The state is position, attitude as a quaternion, velocity and body rates. The mass is 1 kg.
_HOVER, _HOVER_THRUST = np.eye(13)[3], 9.81 / 4
_STATE_WEIGHTS = np.repeat([8, 2, 1, 0.1], [3, 4, 3, 3])
_SPREAD = np.repeat([1.5, 0, 1, 0.5], [3, 4, 3, 3])
_INERTIA = np.array([0.007, 0.007, 0.012])
_TORQUES = np.array([[0, 0.17, 0, -0.17], [-0.17, 0, 0.17, 0], [0.02, -0.02, 0.02, -0.02]])


def _flight_rates(s: Array, thrusts: Array) -> Array:
    w, v, velocity, spin = s[3], s[4:7], s[7:10], s[10:]
    up = np.array([0.0, 0.0, 1.0])
    axis = up + 2 * jnp.cross(v, jnp.cross(v, up) + w * up)
    turn = jnp.append(-v @ spin, w * spin + jnp.cross(v, spin)) / 2
    torque = _TORQUES @ thrusts - jnp.cross(spin, _INERTIA * spin)
    return jnp.concatenate([velocity, turn, thrusts.sum() * axis - 9.81 * up, torque / _INERTIA])


def _quadrotor(state: Array) -> Answer:
    """Return to a hover at the origin in 30 Runge-Kutta steps of 50 ms: 510 variables."""

    def advance(s: Array, u: Array, h: float = 0.05) -> Array:
        k1 = _flight_rates(s, u)
        k2 = _flight_rates(s + h / 2 * k1, u)
        k3 = _flight_rates(s + h / 2 * k2, u)
        return s + h / 6 * (k1 + 2 * k2 + 2 * k3 + _flight_rates(s + h * k3, u))

    cost = lambda s, u: _STATE_WEIGHTS @ (s - _HOVER) ** 2 + jnp.sum((u - _HOVER_THRUST) ** 2) / 2
    return _plan(state, advance, cost, np.full((30, 4), _HOVER_THRUST), (0, 5))


FAMILIES = {
    "arm": Family(_targets, {"almjax": _arm}),
    "qp": Family(_uniform([-3] * 10, [3] * 10), {"almjax": _qp, "qpax": _qp_by_qpax}),
    "fit": Family(_samples, {"almjax": _fit, "Optimistix": _fit_by_optimistix}),
    "pendulum": Family(_uniform([-np.pi, -1], [np.pi, 1]), {"almjax": _pendulum}),
    "quadrotor": Family(_uniform(_HOVER - _SPREAD, _HOVER + _SPREAD), {"almjax": _quadrotor}),
}


def heating(target: Array) -> Answer:
    """Solve one control problem on a square mesh, with two variables for each entry of `target`."""
    mesh = Heating(len(target))
    return _answer(almjax.solve(mesh.cost, mesh.equation, mesh.x0, (target,)))
