"""Fits that end where the residuals vanish, or where J does, and fits that start at a saddle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import almjax

T = np.linspace(0, 4, 20)
ANCHORS = np.array([[0, 0, 2], [5, 0, 2], [5, 4, 2], [0, 4, 2.0]])
RANGES = np.linalg.norm(ANCHORS - [1, 3, 0.5], axis=1)


def test_residuals_that_reach_exactly_zero():
    def valley(target):
        residuals = lambda x: jnp.array([10 * (x[1] - x[0] ** 2), target - x[0]])
        return almjax.least_squares(residuals, x0=[-1.2, 1.0])

    assert valley(1.0).success and valley(1.0).fun == 0
    assert_allclose(jax.jacfwd(lambda target: valley(target).x)(1.0), [1, 2])


@pytest.mark.parametrize("noise", [0, 1e-13, 1e-10])
def test_polynomials_whose_coefficients_are_whole_or_zero(noise):
    rng, powers = np.random.default_rng(0), np.vander(np.arange(10.0), 3)
    truths = rng.integers(-1, 2, (30, 3))
    orthogonal = np.linalg.qr(powers, "complete")[0][:, 3:]
    data = truths @ powers.T + noise * rng.normal(size=(30, 7)) @ orthogonal.T
    sol = jax.vmap(lambda y: almjax.least_squares(lambda p: powers @ p - y, x0=np.ones(3)))(data)
    assert sol.success.all() and sol.differentiable.all()
    assert sol.steps.max() <= (30 if noise else 8)
    assert_allclose(sol.x, truths, atol=1e-12)


@pytest.mark.parametrize(
    ("residuals", "x0", "x"),
    [
        (lambda x: x**2 + 4, [1.5], [0]),
        (lambda x: jnp.cos(x) + 2, [1.0], [np.pi]),
        (lambda x: jnp.r_[x[0] ** 2 + 4, x[1] - 3, jnp.cosh(x[2] - 1)], [1.5, 1, 4], [0, 3, 1]),
    ],
)
def test_a_jacobian_that_vanishes_at_a_minimum_with_large_residuals(residuals, x0, x):
    sol = almjax.least_squares(residuals, x0=x0)
    assert sol.success and sol.residuals.stationarity < 1e-6
    assert_allclose(sol.x, x, atol=1e-6)


SADDLES = {
    "zero": (lambda x: x**2 - 4, [0.0], 0),
    "product": (lambda p: p[0] * jnp.sin(p[1] * T) - 2 * np.sin(0.7 * T), [0.0, 0.0], 0),
    "plane": (lambda x: jnp.linalg.norm(ANCHORS - x, axis=1) - RANGES, ANCHORS.mean(0), 0),
    "twins": (
        lambda p: jnp.exp(-p[0] * T) + jnp.exp(-p[1] * T) - np.exp(-T) - np.exp(-3 * T),
        [1.0, 1.0],
        0,
    ),
    "product of three": (lambda p: p.prod() * T + T, [0.0, 0.0, 0.0], 0),
    "huge product": (lambda p: p.prod() / 1e3 - 1, [0.0, 0.0], 0),
    "inflection": (lambda x: x**3 + 1, [0.0], 0),
    "full rank": (lambda x: jnp.r_[x, x**2 - 2], [0.0], 0.875),
}


@pytest.mark.parametrize("name", SADDLES)
def test_a_saddle_is_left(name):
    residuals, x0, least = SADDLES[name]
    sol = almjax.least_squares(residuals, x0=x0)
    assert sol.success, sol.message
    assert_allclose(sol.fun, least, atol=1e-12)


@pytest.mark.parametrize(("bounds", "x"), [((0, None), 2), ((None, 0), -2)])
def test_a_saddle_on_a_bound_is_left_inwards(bounds, x):
    sol = almjax.least_squares(lambda x: x**2 - 4, x0=0.0, bounds=bounds)
    assert sol.success and np.isclose(sol.x, x)


def test_twins_in_float32_stay_in_the_trust_region():
    misfit = lambda p: p[:2] @ jnp.exp(-p[2:, None] * T) - 2 * np.exp(-0.7 * T) - np.exp(-3 * T)
    with jax.enable_x64(False):
        sol = almjax.least_squares(misfit, x0=np.ones(4), precision=jnp.float32)
    assert sol.success
    assert_allclose(np.sort(sol.x[2:]), [0.7, 3], rtol=1e-3)


def test_a_second_descent_that_finds_nothing_leaves_no_trace():
    seen = []
    sol = almjax.least_squares(
        lambda p: p[0] * T - np.sin(T), x0=[3.0, 2.0], callback=lambda step, *_: seen.append(step)
    )
    assert sol.success and sol.x[1] == 2 and sol.steps <= 3
    assert seen == sorted(set(seen))


def test_a_kink_is_not_taken_for_a_vanishing_jacobian():
    assert not almjax.least_squares(lambda p: abs(p - 1) + 1, x0=[3.0, 2.0]).success
