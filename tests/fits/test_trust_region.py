"""Dense fits, whose steps come from an orthogonal factorisation within a trust region."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import almjax

T = np.linspace(0, 10, 50)


def sigmoid(p, t=T):
    return p[0] * (1 + jnp.tanh((t - p[1]) / p[2])) / 2


@pytest.mark.parametrize("amplitude", [1e-6, 1e-3, 1e3])
def test_a_poor_amplitude_does_not_send_the_others_on_to_a_plateau(amplitude):
    truth = np.array([2, 4, 0.7])
    sol = almjax.least_squares(lambda p: sigmoid(p) - sigmoid(truth), x0=[amplitude, 5, 1.2])
    assert sol.success, sol.message
    assert_allclose(sol.x, truth, rtol=1e-6)


@pytest.mark.parametrize("unit, origin", [(1e-12, 0.0), (1.0, 1.7e9), (1e9, -1e6)])
def test_neither_a_parameters_unit_nor_its_origin_matters(unit, origin):
    data = sigmoid([2, 4, 0.7]) + 0.05 * np.sin(7 * T)
    plain = almjax.least_squares(lambda p: sigmoid(p) - data, x0=[1, 5, 1.2])
    moved = lambda p: sigmoid([p[0] / unit, p[1], p[2]], T + origin) - data
    sol = almjax.least_squares(moved, x0=[unit, 5 + origin, 1.2])
    assert sol.success, sol.message
    assert_allclose((sol.x - np.r_[0, origin, 0]) / np.r_[unit, 1, 1], plain.x, rtol=1e-5)


@pytest.mark.parametrize("count", [3, 9, 40])
@pytest.mark.parametrize("seed", range(3))
def test_bounds_hold_exactly_and_agree_with_scipy(count, seed):
    rng = np.random.default_rng(seed)
    matrix, data = rng.normal(size=(60, count)), 5 * rng.normal(size=60)
    sol = almjax.least_squares(lambda p: matrix @ p - data, x0=np.zeros(count), bounds=(0, 0.5))
    peer = scipy.optimize.lsq_linear(matrix, data, (0, 0.5), method="bvls")
    assert sol.success, sol.message
    assert_allclose(sol.x, peer.x, atol=1e-7)
    assert np.isin(sol.x[peer.active_mask != 0], [0, 0.5]).all()
    gradient = matrix.T @ (matrix @ peer.x - data)
    assert_allclose(sol.multipliers.lower - sol.multipliers.upper, gradient, atol=1e-5)


def test_a_step_into_nan_is_shortened():
    sol = almjax.least_squares(lambda p: jnp.log(p - 9.99) + 7, x0=np.array([12.0]))
    assert sol.success, sol.message
    assert_allclose(sol.x, 9.99 + np.exp(-7), rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"ineq": lambda p: p}, {"linear_solver": almjax.Sparse()}])
def test_a_sum_of_squares_is_never_unbounded(options):
    sol = almjax.least_squares(lambda p: 1 + 1 / jnp.log(2 + p**2), x0=np.ones(1), **options)
    assert sol.status != almjax.Status.UNBOUNDED and sol.x[0] > 1e3


def test_a_kink_ends_soon():
    sol = almjax.least_squares(lambda p: jnp.r_[1 + abs(p[0] - 0.3), p[1] - 2], x0=np.ones(2))
    assert sol.steps <= 200 and (sol.success or "may not be smooth" in sol.message)
    assert_allclose(sol.x[0], 0.3, atol=1e-4)


def test_a_batch_in_lanes_agrees_with_single_fits():
    rng = np.random.default_rng(0)
    curves = sigmoid(rng.uniform([1, 3, 0.5], [3, 6, 1], (520, 3)).T[..., None], T[::3])
    curves += 0.02 * rng.normal(size=curves.shape)
    misfit = lambda p, y: sigmoid(p, T[::3]) - y
    fit = lambda y: almjax.least_squares(misfit, None, [1.0, 5, 1], (y,), covariance=True)
    batch = jax.jit(jax.vmap(fit))(curves)
    assert batch.success.all()
    for k in 0, 77, 519:
        assert_allclose(batch.x[k], fit(curves[k]).x, rtol=1e-6)
        assert_allclose(batch.covariance[k], fit(curves[k]).covariance, rtol=1e-4)
