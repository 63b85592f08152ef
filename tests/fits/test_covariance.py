"""The covariance of linear fits, for which it has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import almjax

RNG = np.random.default_rng(0)
MATRIX, DATA = RNG.normal(size=(50, 4)), RNG.normal(size=50)
NORMAL = np.array([1.0, 2, 0, -1])


def fit(c=None, matrix=MATRIX, data=DATA, **options):
    x0 = np.zeros(matrix.shape[1])
    return almjax.least_squares(lambda p: matrix @ p - data, c, x0, covariance=True, **options)


def expected(x, normals=None, matrix=MATRIX, data=DATA):
    free = np.eye(x.size) if normals is None else scipy.linalg.null_space(np.atleast_2d(normals))
    variance = np.sum((matrix @ x - data) ** 2) / (len(data) - free.shape[1])
    return variance * free @ np.linalg.inv(free.T @ matrix.T @ matrix @ free) @ free.T


def test_it_is_none_unless_asked_for():
    assert almjax.least_squares(lambda p: p - 1, x0=np.zeros(2)).covariance is None


@pytest.mark.parametrize("count", [1, 4, 7, 40])
def test_it_scales_with_the_parameters_units(count):
    matrix, units = np.random.default_rng(1).normal(size=(50, count)), np.logspace(-12, 9, count)
    sol = fit(matrix=matrix / units)
    scaled = sol.covariance / np.outer(units, units)
    assert_allclose(scaled, expected(sol.x / units, matrix=matrix), rtol=1e-7, atol=1e-12)


def test_it_is_over_the_flattened_pytree():
    misfit = lambda p: MATRIX @ jnp.r_[p["a"], p["b"]] - DATA
    sol = almjax.least_squares(misfit, x0={"b": np.zeros(3), "a": 0.0}, covariance=True)
    assert_allclose(sol.covariance, fit().covariance, rtol=1e-7)


@pytest.mark.parametrize(
    "options, normals",
    [
        ({"c": lambda p: NORMAL @ p - 1}, NORMAL),
        ({"c": lambda p: (NORMAL @ p - 1) * np.array([1, -3e5])}, NORMAL),
        ({"c": lambda p: NORMAL @ p - 1, "omega": 1e-20}, NORMAL),
        ({"c": lambda p: NORMAL @ p - 1, "linear_solver": almjax.MatrixFree()}, NORMAL),
        ({"ineq": lambda p: NORMAL @ p - 5}, NORMAL),
        ({"ineq": lambda p: NORMAL @ p + 5}, None),
        ({"bounds": (np.r_[1, -9, -9, -9], None)}, np.eye(4)[0]),
        ({"bounds": (np.r_[1, -9, -9, -9], np.r_[1, 9, 9, 9])}, np.eye(4)[0]),
        ({"c": lambda p: NORMAL @ p, "bounds": (np.r_[1, -9, -9, -9], 9)}, [NORMAL, np.eye(4)[0]]),
    ],
)
def test_each_independent_active_constraint_fixes_a_direction(options, normals):
    sol = fit(**options)
    assert sol.success, sol.message
    assert_allclose(sol.covariance, expected(sol.x, normals), rtol=1e-6, atol=1e-12)


def test_a_soft_row_is_one_more_residual():
    sol = fit(lambda p: NORMAL @ p - 1, omega=0.25)
    stacked = {"matrix": np.vstack([MATRIX, 2 * NORMAL]), "data": np.r_[DATA, 2]}
    assert_allclose(sol.covariance, expected(sol.x, **stacked), rtol=1e-6)


@pytest.mark.parametrize("column, unknown", [(0 * DATA, [4]), (3 * MATRIX[:, 1], [1, 4])])
def test_only_undetermined_parameters_get_infinity(column, unknown):
    sol = fit(matrix=np.c_[MATRIX, column])
    known = np.setdiff1d(range(5), unknown)
    assert sol.success and np.isinf(np.diag(sol.covariance)[unknown]).all()
    plain = np.diag(fit().covariance)[known] * 46 / 45
    assert_allclose(np.diag(sol.covariance)[known], plain, rtol=1e-6)


def test_a_constraint_can_determine_what_the_data_do_not():
    sol = fit(lambda p: p[4] - 2 * p[0], matrix=np.c_[MATRIX, 0 * DATA])
    lift = np.vstack([np.eye(4), [2, 0, 0, 0]])
    assert_allclose(sol.covariance, lift @ fit().covariance @ lift.T, rtol=1e-6)


def test_without_a_degree_of_freedom_it_is_infinite():
    assert np.isinf(fit(matrix=MATRIX[:4], data=DATA[:4]).covariance).all()


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("c", [None, lambda p: p @ p - 0.5])
def test_it_is_differentiable(mode, c):
    def spread(s):
        misfit = lambda p: jnp.sinh((MATRIX + s) @ p / 3) - DATA * (1 + s)
        return almjax.least_squares(misfit, c, np.ones(4), covariance=True, tol=1e-11).covariance

    assert_allclose(mode(spread)(0.0), (spread(1e-4) - spread(-1e-4)) / 2e-4, atol=1e-5)


def test_a_failed_member_leaves_the_gradient_finite():
    errors = lambda s: jax.vmap(lambda k: fit(data=DATA * s + k).covariance)(np.array([0, np.nan]))
    slope = jax.grad(lambda s: errors(s)[0].trace())(1.0)
    assert_allclose(slope, 2 * fit().covariance.trace(), rtol=1e-6)
