"""`solve` and `least_squares` with each linear solver."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import traced
from problems import assert_solves
from scipy.optimize import least_squares

import almjax

STAGES = 12
TARGET = np.sin(np.arange(STAGES + 1) / 2)


def misfit(x, level):
    return jnp.concatenate([x[::2] - TARGET, x[1::2] / 3])


def cost(x, level):
    return jnp.sum(misfit(x, level) ** 2) / 2


def dynamics(x, level):
    y, u = x[::2], x[1::2]
    return jnp.append(y[1:] - y[:-1] - (u - y[:-1] ** 3 / 10) / 2, y[0])


def ceiling(x, level):
    return level - x[::2]


def solutions(entry, objective, solver):
    def solve(level):
        options = {"ineq": ceiling, "bounds": (-0.8, 0.9), "linear_solver": solver}
        sol = entry(objective, dynamics, jnp.zeros(2 * STAGES + 1), (level,), **options)
        return jnp.sum(sol.x**3), sol

    levels = jnp.array([0.7, 0.70001, 0.70002])
    batch = jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))
    assert "callback" not in batch.lower(levels).as_text()
    return traced(batch)(levels)


@pytest.fixture(scope="module")
def reference():
    return solutions(almjax.solve, cost, almjax.Dense())


@pytest.mark.parametrize(
    "entry, objective, solver",
    [
        (almjax.solve, cost, almjax.Sparse()),
        (almjax.solve, cost, almjax.MatrixFree()),
        (almjax.least_squares, misfit, almjax.Dense()),
        (almjax.least_squares, misfit, almjax.Sparse()),
    ],
    ids=["sparse", "matrix-free", "least-squares", "sparse-least-squares"],
)
def test_every_path_batches_and_differentiates(entry, objective, solver, reference):
    (values, sol), slopes = solutions(entry, objective, solver)
    (true_values, true_sol), _ = reference
    assert sol.success.all(), sol.message
    assert sol.multipliers.ineq.max() > 0.01 and sol.multipliers.lower.max() > 0.01
    np.testing.assert_allclose(sol.x, true_sol.x, atol=1e-6)
    np.testing.assert_allclose(slopes[1], (true_values[2] - true_values[0]) / 2e-5, rtol=1e-4)


def test_least_squares_takes_no_second_derivatives():
    @jax.custom_jvp
    def slope_of_exp(v):
        return jnp.exp(v)

    slope_of_exp.defjvp(mock.Mock(side_effect=NotImplementedError))
    exp = jax.custom_jvp(jnp.exp)
    exp.defjvp(lambda v, dv: (exp(*v), slope_of_exp(*v) * dv[0]))
    t = np.linspace(0, 4, 30)
    data = 3 * np.exp(-t) + np.random.default_rng(0).normal(0, 0.1, 30)
    truth = least_squares(
        lambda p: p[0] * np.exp(p[1] * t) - data, [1, 0], xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    sol = almjax.least_squares(lambda p: p[0] * exp(p[1] * t) - data, None, [1.0, 0.0])
    assert_solves(sol, truth.x)
    np.testing.assert_allclose(sol.fun, truth.cost)


def test_fine_mesh_with_bounded_control_takes_few_steps():
    """y' = u with |u| ≤ 1 from y = 1, at least cost ∫y²: down at full speed, then rest."""
    count = 2000
    h = 2 / count
    f = lambda x: h * jnp.sum(x["y"] ** 2)
    c = lambda x: jnp.diff(x["y"], prepend=1.0) - h * x["u"]
    bounds = {"y": None, "u": -1}, {"y": None, "u": 1}
    sol = almjax.solve(f, c, {"y": np.zeros(count), "u": np.zeros(count)}, bounds=bounds)
    assert sol.success and sol.steps <= 50
    y = np.maximum(1 - h * np.arange(1, count + 1), 0)
    np.testing.assert_allclose(sol.fun, h * y @ y, rtol=1e-8)
    # At the junction the bound holds with no force, and there x is known to about √tol.
    np.testing.assert_allclose(sol.x["y"], y, atol=2e-4)


def test_dense_refuses_a_large_problem():
    with pytest.raises(ValueError, match="Sparse"):
        almjax.solve(jnp.sum, None, np.zeros(100_000), linear_solver=almjax.Dense())


def test_like_rows_give_a_preconditioner_like_weights():
    """One that averages its coefficients relies on that, however the slopes of f vary."""
    spreads, target = [], np.sin(np.linspace(0, np.pi, 40)) ** 8

    def preconditioner(x, diagonal, weights):
        jax.debug.callback(spreads.append, weights.max() / weights.min())
        return lambda v: v

    sol = almjax.solve(
        lambda x: jnp.sum((x[0] - target) ** 2 + x[1] ** 2),
        lambda x: x[0] + x[0] ** 3 - x[1],
        np.zeros((2, 40)),
        linear_solver=almjax.MatrixFree(preconditioner),
    )
    assert sol.success and max(spreads) < 10
