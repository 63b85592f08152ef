"""A fit's plain Gauss-Newton steps, and what they hand to the trust region."""

import jax.numpy as jnp
import numpy as np
import pytest
from compiling import traced
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

import almjax
from almjax import Status
from almjax._fits import opening
from almjax._linear.dense import Dense, DenseBackend
from almjax._linear.gauss_newton import GaussNewton
from almjax._problem import Problem, Settings, Start

T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-1.3 * T) + 0.4 + 0.01 * np.random.default_rng(0).normal(size=30)


def decay(p, y=Y):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - y


BEST = least_squares(lambda p: np.asarray(decay(p)), np.ones(3), xtol=1e-14, ftol=1e-14).x


def opened(residuals, x0, bounds=None):
    backend = GaussNewton(DenseBackend(), lambda x: (0.0, residuals(x)), T.size)
    problem = Problem(None, jnp.zeros(0), 0, bounds, Dense(), backend)
    settings = Settings(jnp.asarray(1e-8), jnp.int32(100))
    return traced(lambda x0: opening.run(problem, Start(x0), settings).x)(x0)


def test_the_opening_alone_fits_an_ordinary_curve():
    assert_allclose(opened(decay, np.ones(3)), BEST, rtol=1e-7)


@pytest.mark.parametrize(
    "residuals, bounds",
    [
        (lambda p: p[0] * p[2] * jnp.exp(-p[1] * T) - Y, None),
        (decay, (np.zeros(3), np.full(3, 1.5))),
        (lambda p: decay(p) * jnp.log(p[0] - 2), None),
    ],
    ids=["singular", "bound", "undefined"],
)
def test_in_trouble_the_trust_region_gets_the_users_own_start(residuals, bounds):
    assert_array_equal(opened(residuals, np.ones(3), bounds), np.ones(3))


def test_an_offset_does_not_make_a_long_step_look_short():
    now = 1.7e9
    peak = lambda p: p[0] * jnp.exp(-(((now + T / 10 - p[1]) / 0.1) ** 2))
    truth = np.array([2.0, now + 0.2])
    sol = almjax.least_squares(lambda p: peak(p) - peak(truth), x0=np.array([1.0, now + 0.13]))
    assert sol.success
    assert_allclose(sol.x, truth, rtol=0, atol=1e-5)


def test_its_steps_are_in_the_history_and_can_be_stopped_or_limited():
    sol = almjax.least_squares(decay, x0=np.ones(3), history=30)
    costs = np.asarray(sol.history.fun)[: sol.steps + 1]
    assert sol.success and (np.diff(costs) <= 1e-15).all()
    assert_allclose(costs[[0, -1]], [np.sum(decay(np.ones(3)) ** 2) / 2, sol.fun])
    limited = almjax.least_squares(decay, x0=np.ones(3), max_steps=2)
    stopped = almjax.least_squares(decay, x0=np.ones(3), callback=lambda step, *_: step == 2)
    assert (limited.status, stopped.status) == (Status.MAX_STEPS, Status.STOPPED)
    assert limited.steps == stopped.steps == 2
    assert_allclose([limited.fun, stopped.fun], costs[2])
    assert_allclose(limited.x, stopped.x)
