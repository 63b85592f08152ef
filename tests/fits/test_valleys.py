"""Fits whose Jacobian is too close to singular for a Cholesky factor of JᵀJ."""

import jax.numpy as jnp
import numpy as np
from fitting import fitter
from numpy.testing import assert_allclose

T = np.linspace(0, 2.5, 12)
POWERS = np.vander(T, 6, increasing=True)


def pole(p, data):
    return POWERS @ p[:6] + p[6] / (p[7] + T) - data


def planted(seed):
    """Data whose best fit has terms up to a billion times its residuals, and that fit's misfit."""
    rng = np.random.default_rng(seed)
    place = rng.uniform(4, 8)
    column = T**6 / (place + T)  # A pole, less a polynomial.
    normals = np.linalg.qr(np.c_[POWERS, column, column / (place + T)], "complete")[0][:, 8:]
    noise = 0.05 * normals @ rng.normal(size=4)
    return POWERS @ rng.normal(0, 30, 6) + 100 * column + noise, place, noise @ noise


def test_a_curved_valley_is_followed_to_its_end():
    # A pole further off is a polynomial to ten digits, which makes every such point stationary.
    fit = fitter(pole, bounds=(np.r_[[-np.inf] * 6, 1e-5, 1e-5], np.r_[[np.inf] * 7, 12]))
    for seed in range(12):
        data, place, least = planted(seed)
        on_bound = np.linalg.lstsq(np.c_[POWERS, 1 / (12 + T)], data, rcond=1e-15)[0]
        for start in np.r_[np.ones(7), 3.0], np.r_[on_bound, 12]:
            sol = fit(start, (data,))
            assert sol.success, sol.message
            assert_allclose(np.sum(pole(np.asarray(sol.x), data) ** 2), least, rtol=1e-5)
            assert_allclose(sol.x[7], place, rtol=1e-2)


def test_linear_fits_of_any_condition_and_rank():
    fit, t = fitter(lambda p, matrix, data: matrix @ p - data), np.linspace(0, 1, 30)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        data = np.sin(5 * t) + rng.normal(0, 1e-2, 30)
        powers = np.vander(t + 0.04 * seed, 14, increasing=True)
        deficient = rng.normal(size=(30, 5)) @ rng.normal(size=(5, 14))
        for matrix in powers, deficient:
            sol = fit(np.ones(14), (matrix, data))
            best = np.linalg.lstsq(matrix, data, rcond=1e-14)[0]
            found, least = (np.sum((matrix @ p - data) ** 2) for p in (np.asarray(sol.x), best))
            assert sol.success and sol.steps < 50
            assert_allclose(found, least, rtol=1e-5)


def test_least_squares_stops_where_the_jacobian_loses_rank():
    k = np.arange(1, 11.0)
    fit = fitter(lambda p: 2 + 2 * k - jnp.exp(k * p[0]) - jnp.exp(k * p[1]))
    for start in np.random.default_rng(0).uniform(0.1, 0.5, (20, 2)):
        sol = fit(start, ())
        assert sol.success, sol.message
        assert_allclose(sol.x, 0.257825, rtol=1e-5)
