"""Flat minima, saturated fits and dependent rows end at the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import assert_solves, quadratics, solve_eq

import almjax


@pytest.mark.parametrize("seed", range(5))
def test_a_quartic_minimum_of_zero_on_a_curved_row_stops(seed):
    f = lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4
    c = lambda x: x @ x + x[0] * x[2] - 4
    sol = almjax.solve(f, c, np.random.default_rng(seed).uniform(0.3, 3, 3))
    assert sol.success and sol.steps < 80, sol.message
    assert_allclose(abs(sol.x), 1, atol=1e-3)


def growth(p, t, data):
    return p[0] * jnp.exp(p[1] / (t + p[2])) - data


@pytest.mark.parametrize("seed", range(8))
def test_no_success_in_a_narrow_valley_or_on_a_plateau(seed):
    t, truth = np.linspace(40, 130, 14), np.array([0.01, 5000, 300])
    data = np.asarray(growth(truth, t, 0))
    start = np.array([2, 3e5, 2e4]) * np.random.default_rng(seed).uniform(0.9, 1.1, 3)
    sol = almjax.solve(lambda *_: 0.0, growth, start, (t, data), omega=1.0)
    r, J = growth(sol.x, t, data), jax.jacfwd(growth)(sol.x, t, data)
    stationary = (abs(r @ J) <= 1e-6 * np.linalg.norm(r) * np.linalg.norm(J, axis=0)).all()
    assert not sol.success or stationary or np.allclose(sol.x, truth, rtol=1e-5)


@pytest.mark.parametrize("rate", [0.5, 1.0, 1.5])
def test_a_rate_whose_exponential_has_died_out_at_the_start(rate):
    t = np.arange(0.0, 200, 10)
    misfit = lambda p: p[0] + p[1] * jnp.exp(-p[2] * t) - (0.4 + 2 * np.exp(-0.02 * t))
    assert_solves(almjax.least_squares(misfit, None, [50, 100, rate]), [0.4, 2, 0.02])


def test_a_start_far_out_on_a_tail_is_not_taken_for_unboundedness():
    for x0 in (12.0, 16.0, 20.0):
        assert_solves(almjax.solve(lambda x: -jnp.exp(-(x @ x) / 2), None, [x0, 1.0]), [0, 0])


@pytest.mark.parametrize("seed", range(10))
def test_rows_that_are_dependent_on_the_feasible_set_only(seed):
    """The second row is c − c² for the plane c, so their linearisations clash off that plane."""
    rng = np.random.default_rng(seed)
    a, target = rng.normal(size=(2, 4))
    rows = [(0, a, -1), (-2 * np.outer(a, a), 3 * a, -2)]
    sol = solve_eq(quadratics((1, -target, 0), rows), rng.normal(0, 3, 4))
    assert_solves(sol, target - a * (a @ target - 1) / (a @ a))


@pytest.mark.parametrize("seed", range(10))
def test_a_product_whose_factors_both_vanish(seed):
    product = np.array([[0, 1], [1, 0]])
    data = quadratics((1, [0, 0, -1], 0), [(product, [0, 0], 0)])
    assert_solves(solve_eq(data, np.random.default_rng(seed).normal(size=4)), [0, 0, 1, 0])
