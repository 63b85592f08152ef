"""Badly scaled problems are solved at the default tolerance, in about as many steps as others."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from almjax import admm

from .families import (
    clarabel,
    in_other_units,
    lasso,
    lasso_reference,
    qp,
    qp_reference,
    random_lasso,
    random_qp,
    smooth_lasso,
)

SEEDS = range(10)


@pytest.mark.parametrize("solver", [lasso, smooth_lasso])
@pytest.mark.parametrize("data, size", [(1e5, 1), (1e-5, 1), (1, 1e6), (1, 1e-6)])
def test_units_do_not_matter(solver, data, size):
    D, b, weight = random_lasso(0)
    sol = solver(data * D, data * size * b, data**2 * size * weight)
    assert sol.success and sol.steps < 300
    assert_allclose(sol.y / size, lasso(D, b, weight).y, atol=1e-6)


@pytest.mark.parametrize("solver", [lasso, smooth_lasso])
@pytest.mark.parametrize("seed", SEEDS)
def test_lasso_with_a_unit_for_each_column(solver, seed):
    D, b, weight = random_lasso(seed)
    units = 10 ** np.random.default_rng([seed, 1]).uniform(-8, 8, 20)
    sol = solver(D * units, b, weight * units)
    assert sol.success and sol.steps < 150
    assert_allclose(sol.y * units, lasso_reference(D, b, weight), atol=1e-6)


@pytest.mark.parametrize("rho", [1e-12, 1e-3, 1e4, 1e25])
def test_rho_recovers_from_any_start(rho):
    sol = lasso(*random_lasso(0), rho=rho, max_steps=1000)
    assert sol.success, sol
    assert_allclose(sol.y, lasso(*random_lasso(0)).y, atol=1e-6)


@pytest.mark.parametrize("dtype, digits, accuracy", [(np.float64, 8, 1e-6), (np.float32, 4, 1e-3)])
@pytest.mark.parametrize("rank", [0, 4])
@pytest.mark.parametrize("seed", SEEDS)
def test_sparse_program_with_a_unit_for_everything(seed, rank, dtype, digits, accuracy):
    P, q, A, lower, upper = random_qp(seed, rank)
    A[:6], A[6:10] = np.eye(6), A[6:10] * (abs(A[6:10]) > 0.5)
    problem, units = in_other_units((P, q, A, lower, upper), seed, digits)
    sol, x = qp(*(v.astype(dtype) for v in problem)), qp_reference(P, q, A, lower, upper)
    assert sol.success and sol.steps < 300
    assert_allclose(sol.x * units, x, atol=accuracy)


class Control:
    """Bring a double integrator to a wall, with limits on acceleration, speed and position."""

    def __init__(self, horizon, dt, on_position, on_effort, distance):
        self.dt, self.weights, self.distance = dt, (on_position, on_effort), distance
        k, ones = np.arange(horizon), np.ones(horizon)
        self.travel = dt**2 * np.tril(k[:, None] - k + 0.5)
        self.A = np.vstack([np.eye(horizon), dt * np.tri(horizon), self.travel])
        self.P = on_position * self.travel.T @ self.travel + on_effort * np.eye(horizon)
        self.q = -on_position * distance * self.travel.sum(axis=0)
        self.upper = np.concatenate([ones, ones * dt * horizon / 4, ones * distance])

    def cost(self, u, total=np.sum):
        miss = self.travel @ u - self.distance
        return (self.weights[0] * total(miss**2) + self.weights[1] * total(u**2)) / 2

    def check(self, sol, accuracy):
        u = cp.Variable(len(self.q))
        best = clarabel(self.cost(u, cp.sum), [cp.abs(self.A @ u) <= self.upper]).value
        x = np.asarray(sol.x, float)
        assert sol.success and sol.steps < 1000
        assert (abs(self.A @ x) <= self.upper * (1 + accuracy)).all()
        assert_allclose(self.cost(x), best, rtol=accuracy)


def controls(horizon):
    for dt in 0.02, 0.1, 0.3:
        for weights in (1e3, 1e-2), (1e4, 1e-3), (1.0, 1.0):
            yield Control(horizon, dt, *weights, distance=(horizon * dt) ** 2 / 8)


@pytest.mark.parametrize("control", list(controls(40)))
def test_control_with_projection_box(control):
    control.check(qp(control.P, control.q, control.A, -control.upper, control.upper), 1e-7)


@pytest.mark.parametrize("control", list(controls(25)))
def test_control_in_float32_with_clip(control):
    P, q, A, upper = (v.astype("f") for v in (control.P, control.q, control.A, control.upper))
    box = admm.Projection(lambda v: jnp.clip(v, -upper, upper))
    control.check(admm.solve(admm.Quadratic(P, q), box, 0 * q, A=A), 1e-4)


@pytest.mark.parametrize("control", list(controls(60)))
def test_control_written_as_functions(control):
    def limited(u, dt):
        speed = dt * jnp.cumsum(u)
        return {"effort": u, "speed": speed, "travel": dt * jnp.cumsum(speed - dt * u / 2)}

    limits = dict(zip(["effort", "speed", "travel"], control.upper[::60], strict=True))
    box = admm.Projection(lambda v: jax.tree.map(lambda v, most: v.clip(-most, most), v, limits))
    cost = lambda u, dt: control.cost(u, jnp.sum)
    control.check(admm.solve(cost, box, np.zeros(60), (control.dt,), A=limited), 1e-7)
