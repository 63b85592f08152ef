"""Fits that start from ones, while the data are many orders of magnitude larger or smaller."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import almjax

T = np.linspace(0, 1, 30)
DECAY, STEP, BELL, RISE = range(4)


def curve(p, shape):
    z = p[2] * T
    shapes = [
        lambda z: jnp.exp(-z),
        jnp.tanh,
        lambda z: jnp.exp(-(z**2)),
        lambda z: 1 - jnp.exp(-z),
    ]
    return p[0] * jax.lax.switch(shape, shapes, z) + p[1] * jnp.where(shape == RISE, T, 1)


def residuals(p, shape, data):
    return curve(p, shape) - data


@pytest.fixture(scope="module", params=["solve", "least_squares"])
def fit(request):
    """From a shape, a size and a seed to the true parameters and the solution."""
    if request.param == "solve":
        run = jax.jit(lambda *a: almjax.solve(lambda *_: 0.0, residuals, np.ones(3), a, omega=1.0))
    else:
        run = jax.jit(lambda *a: almjax.least_squares(residuals, None, np.ones(3), a))

    def fit(shape, size, seed):
        rng = np.random.default_rng(seed)
        truth = np.r_[size * rng.uniform(1, 3, 2), 3]
        return truth, run(shape, curve(truth, shape) * rng.normal(1, 1e-3, T.size))

    return fit


@pytest.mark.parametrize("shape", [DECAY, STEP, BELL])
@pytest.mark.parametrize("size", [1e4, 1e6, 1e12])
def test_a_rate_does_not_leap_onto_its_plateau(fit, shape, size):
    for seed in range(5):
        truth, sol = fit(shape, size, seed)
        assert sol.success, sol.message
        assert_allclose(abs(sol.x), truth, rtol=2e-2)


@pytest.mark.parametrize("size", [1e-1, 1e-2, 1e-3, 1e-6, 1e-9, 1e-12, 1e-20])
def test_no_success_where_a_decay_has_turned_into_a_line(fit, size):
    """Amplitude and offset can grow without limit and cancel, while the rate falls to zero."""
    for seed in range(20):
        truth, sol = fit(DECAY, size, seed)
        assert sol.success or size < 1e-1
        assert not sol.success or np.allclose(sol.x, truth, rtol=2e-2, atol=0)


@pytest.mark.parametrize("size", [1e-12, 1e-20, 1e-30])
def test_data_far_below_the_start_do_not_pass_for_zero(fit, size):
    for seed in range(20):
        truth, sol = fit(STEP, size, seed)
        assert sol.success, sol.message
        assert_allclose(abs(sol.x), truth, rtol=2e-2)


@pytest.mark.parametrize("size", [1e-10, 1e-12])
def test_a_fit_that_stalls_on_an_asymptote_does_not_settle_there(fit, size):
    for seed in range(10):
        truth, sol = fit(RISE, size, seed)
        assert not sol.success or np.allclose(sol.x, truth, rtol=1e-1, atol=0)


def test_a_minimum_beyond_a_hinge_is_still_a_success():
    rows = lambda p: jnp.array([jnp.maximum(0, 300 - p[0]), p[1] - 1, p[1] - 2])
    sol = almjax.least_squares(rows, None, np.ones(2))
    assert sol.success and sol.x[0] >= 300 - 1e-6
    assert_allclose(sol.x[1], 1.5)
