"""Fits that start from ones, while the data are many orders of magnitude larger or smaller."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fitting import fitter
from numpy.testing import assert_allclose

import almjax

T = np.linspace(0, 1, 30)
DECAY, STEP, BELL, RISE = range(4)


@jax.jit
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


def misfit(p, matrix, data):
    return matrix @ p - data


def measured(shape, size, seed):
    rng = np.random.default_rng(seed)
    truth = np.r_[size * rng.uniform(1, 3, 2), 3]
    return truth, curve(truth, shape) * rng.normal(1, 1e-3, T.size)


@pytest.fixture(scope="module")
def fit():
    """From a shape, a size and a seed to the true parameters and the solution."""
    run = fitter(residuals)

    def fit(shape, size, seed, start=1.0):
        truth, data = measured(shape, size, seed)
        return truth, run(np.r_[start, start, 1], (shape, data))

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
    solved = [(truth, sol) for truth, sol in (fit(RISE, size, k) for k in range(10)) if sol.success]
    assert solved
    for truth, sol in solved:
        assert_allclose(sol.x, truth, rtol=1e-1)


@pytest.mark.parametrize("size", [1e-100, 1e-20, 1e-12, 1e20])
def test_a_row_that_is_always_zero_has_no_say_in_the_units(fit, size):
    """The rise passes through the origin, whatever its parameters."""
    for seed in range(3):
        (truth, sol), (_, plain) = fit(RISE, size, seed, start=size), fit(RISE, 1.0, seed)
        assert sol.success, sol.message
        assert_allclose(sol.x, truth, rtol=1e-1)
        assert abs(sol.steps - plain.steps) <= 1


@pytest.mark.parametrize("shape", [DECAY, BELL])
@pytest.mark.parametrize("size", [1e-14, 1e-16])
def test_a_success_far_along_an_asymptote_is_stationary(fit, shape, size):
    """As the rate falls to zero the curve becomes a polynomial, and J singular to rounding."""
    limit = np.c_[np.ones_like(T), T if shape == DECAY else T**2]
    for seed in range(40):
        _, sol = fit(shape, size, seed)
        if sol.success and abs(sol.x[0]) > 1e4 * size:
            least = np.linalg.lstsq(limit, measured(shape, size, seed)[1])[1][0] / 2
            assert_allclose(sol.fun, least, rtol=1e-2)
            assert not sol.differentiable


@pytest.mark.parametrize("size", [1e-12, 1e-20, 1e-30, 0.0])
def test_a_minimum_whose_terms_cancel_is_found_from_far_above(size):
    powers = np.vander(T + 0.3, 12)
    data = size * (np.sin(5 * T) + np.random.default_rng(0).normal(0, 1e-2, T.size))
    sol = almjax.least_squares(misfit, None, np.ones(12), (powers, data))
    assert sol.success, sol.message
    least = misfit(np.linalg.lstsq(powers, data, rcond=1e-16)[0], powers, data)
    assert_allclose(sol.fun, least @ least / 2, rtol=1e-3, atol=1e-80 if size else 1e-60)


def test_no_success_where_a_model_has_become_a_constant():
    """By underflow beyond its pole, or because a numerator and its denominator ran away."""
    growth = lambda p: p[0] * jnp.exp(p[1] / (np.linspace(40, 130, 14) + p[2]))
    rows = lambda p: growth(p) - growth(np.array([0.01, 5000, 300]))
    run = fitter(rows)
    wobbles = (np.random.default_rng(seed).uniform(0.9, 1.1, 3) for seed in range(260, 290))
    fits = [run(np.array([2, 3e5, 2e4]) * wobble, ()) for wobble in wobbles]
    ranges = [np.ptp(growth(sol.x)) for sol in fits if sol.success]
    assert len(ranges) >= 27 and min(ranges) > 1


def test_a_minimum_beyond_a_hinge_is_still_a_success():
    rows = lambda p: jnp.array([jnp.maximum(0, 300 - p[0]), p[1] - 1, p[1] - 2])
    sol = almjax.least_squares(rows, None, np.ones(2))
    assert sol.success and sol.x[0] >= 300 - 1e-6
    assert_allclose(sol.x[1], 1.5)
