"""Robust losses, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from compiling import traced
from numpy.testing import assert_allclose

import almjax

T, START = np.linspace(0, 4, 40), np.array([2.5, 1.1, 0.4])
LOSSES = ["linear", "soft_l1", "huber", "cauchy", "arctan"]
TIGHT = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-14)


def decay(t, height, rate, level):
    return height * jnp.exp(-rate * t) + level


DATA = np.array(2.4 * np.exp(-1.2 * T) + 0.5 + 0.03 * np.sin(9 * T) + (np.arange(40) % 9 == 4))


def fit(data=DATA, c=None, **options):
    return almjax.least_squares(lambda p: decay(T, *p) - data, c, START, **options)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_fit_its_cost_and_its_covariance_are_scipys(loss):
    options = {"loss": loss, "f_scale": 0.1}
    sol = fit(covariance=True, **options)
    peer = scipy.optimize.least_squares(lambda p: decay(T, *p) - DATA, START, **options, **TIGHT)
    spread = scipy.optimize.curve_fit(decay, T, DATA, peer.x, method="trf", **options)[1]
    assert sol.success, sol.message
    assert_allclose([*sol.x, sol.fun], [*peer.x, peer.cost], rtol=1e-6)
    assert_allclose(sol.covariance, spread, rtol=1e-4)


@pytest.mark.parametrize("loss", LOSSES[1:])
def test_a_constraint_gives_the_fit_of_the_reduced_model(loss):
    sol = fit(c=lambda p: p[0] + p[2] - 3, loss=loss, f_scale=0.1)
    reduced = lambda p: decay(T, *p, 3 - p[0]) - DATA
    peer = scipy.optimize.least_squares(reduced, START[:2], loss=loss, f_scale=0.1, **TIGHT)
    assert sol.success, sol.message
    assert_allclose([*sol.x[:2], sol.fun], [*peer.x, peer.cost], rtol=1e-6)


@pytest.mark.parametrize("loss", LOSSES[1:])
@pytest.mark.parametrize("noise", [0, 1])
def test_the_fit_is_differentiable_in_its_data_and_its_scale(loss, noise):
    """Without noise every residual is 0, where the losses' formulas are delicate."""
    clean = decay(T, *START)
    data = lambda s: clean + noise * (DATA - clean) + s * np.cos(3 * T)
    moved = lambda s: fit(data(s), loss=loss, f_scale=0.1 + s, tol=1e-11).x
    assert_allclose(jax.jacrev(moved)(0.0), (moved(1e-5) - moved(-1e-5)) / 2e-5, atol=1e-4)


def test_a_traced_scale_may_vary_and_is_checked():
    sol = traced(jax.vmap(lambda s: fit(loss="huber", f_scale=s)))(np.array([0.1, 1e3, 0, -1]))
    assert list(sol.status_name) == ["SUCCESS"] * 2 + ["INVALID_INPUT"] * 2
    assert_allclose(sol.x[:2], [fit(loss="huber", f_scale=0.1).x, fit().x], rtol=1e-6)


def test_a_residual_whose_square_overflows_is_no_perfect_fit():
    assert not almjax.least_squares(lambda p: p + 1e200, x0=[1.0], loss="soft_l1").success


@pytest.mark.parametrize(
    "name, value",
    [("loss", "l1"), ("loss", abs), ("f_scale", 0), ("f_scale", np.nan), ("covariance", "yes")],
)
def test_a_wrong_argument_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        fit(**{name: value})
