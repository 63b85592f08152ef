"""`minimize` minimises the function that SciPy would, and answers as SciPy does."""

import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, OptimizeWarning

import almjax

pytestmark = pytest.mark.filterwarnings("ignore:JAX cannot trace")
MATRIX = np.array([[3.0, 1], [1, 2]])


def guarded(x):
    try:
        return x[0] - 2 * math.log(x[0]) + (x[1] - 1) ** 2
    except Exception:
        return 1e10


def in_place(x):
    def normalise(w):
        w /= w.sum()

    normalise(w := x.copy())
    return ((w - np.array([0.2, 0.8])) ** 2).sum() + (x[0] - 1) ** 2


def late(x):
    """Its trace is right near the start, and lacks the second term."""
    try:
        wall = max(x[0] - 1, 0) ** 2
    except Exception:
        wall = 0
    return (x[0] - 3) ** 2 + wall


@pytest.mark.parametrize(
    ("fun", "x0", "x"),
    [
        (guarded, [1, 0], [2, 1]),
        (in_place, [2, 1], [1, 4]),
        (in_place, [0.5, 0.5], [1, 4]),
        (late, [0], [2]),
    ],
)
def test_a_trace_that_differs_from_its_function_is_not_used(fun, x0, x):
    with pytest.warns(OptimizeWarning, match="fun faithfully"):
        result = almjax.minimize(fun, x0)
    assert result.success
    assert_allclose(result.x, x, rtol=1e-3)


def test_nor_is_that_of_a_constraint():
    result = almjax.minimize(jnp.sum, [1, 0], constraints=NonlinearConstraint(guarded, -9, 1))
    assert result.success and guarded(result.x) == pytest.approx(1)


def test_an_index_out_of_range_raises():
    with pytest.raises(IndexError):
        almjax.minimize(lambda x: (x[0] - 1) ** 2 + (x[2] - 4) ** 2, [2.0, 1.0])


@pytest.mark.filterwarnings("error")
def test_a_function_that_needs_an_array_of_jax_keeps_its_derivatives():
    result = almjax.minimize(lambda x: jnp.sum(x.at[0].add(-2) ** 2), [1.0, 1.0])
    assert result.nhev and np.allclose(result.x, [2, 0])


def printed(x):
    return round(float((x[0] - 1) ** 2 + (x[1] - 2) ** 2), 3)


@pytest.mark.parametrize("options", [{"eps": 1e-2}, {"finite_diff_rel_step": [1e-2, 1e-2]}, {}])
def test_a_function_with_few_digits(options):
    result = almjax.minimize(printed, [3.0, 3.0], options=options)
    assert result.success
    assert_allclose(result.x, [1, 2], atol=0.05)


@pytest.mark.parametrize(
    ("options", "step"), [({"eps": 0.25}, 0.25), ({"finite_diff_rel_step": 0.25}, 1)]
)
def test_the_steps_of_the_differences(options, step):
    points = []
    almjax.minimize(lambda x: points.append(float(x[0])) or points[-1] ** 2, [4.0], options=options)
    assert points[:3] == [4, 4 + step, 4 - step]


def test_a_function_that_never_changes_has_shown_no_minimum():
    result = almjax.minimize(guarded, [-5.0, 0.0])
    assert not result.success and "same value" in result.message


def test_a_variable_that_the_objective_ignores_is_no_obstacle():
    result = almjax.minimize(lambda x: (float(x[0]) - 2) ** 2, [1.0, 5.0])
    assert result.success and np.isclose(result.x[0], 2)


@pytest.mark.parametrize("method", ["Nelder-Mead", "powell", "COBYLA"])
def test_a_method_without_derivatives_is_scipys(method):
    ours, theirs = (
        m(printed, [3, 3], method=method) for m in (almjax.minimize, scipy.optimize.minimize)
    )
    assert ours.nfev == theirs.nfev and (ours.x == theirs.x).all()


def test_a_method_of_the_users_own():
    method = lambda fun, x0, length, **_: scipy.optimize.OptimizeResult(x=x0 + length)
    assert almjax.minimize(printed, [3, 3], method=method, options={"length": 1}).x.tolist() == [
        4,
        4,
    ]


@pytest.mark.parametrize("array", [jnp.asarray, np.asarray])
def test_the_inverse_hessian_is_there_where_scipy_has_one(array):
    bowl = lambda x: array(x) @ MATRIX @ x / 2 - x[0]
    run = lambda **options: pickle.loads(pickle.dumps(almjax.minimize(bowl, [2, -3], **options)))
    inverse, accuracy = np.linalg.inv(MATRIX), 1e-12 if array is jnp.asarray else 0.1
    assert_allclose(run().hess_inv, inverse, atol=accuracy)
    for operator in run(bounds=[(-9, 9)] * 2).hess_inv, run(method="L-BFGS-B").hess_inv:
        assert_allclose([operator.todense(), operator @ np.eye(2)], [inverse] * 2, atol=accuracy)
    assert "hess_inv" not in run(method="SLSQP")


def test_nan_is_no_bound():
    bounds = [(np.nan, 0.5), (3, np.nan)]
    result = almjax.minimize(lambda x: jnp.sum((x - 1) ** 2), [0, 4], bounds=bounds)
    assert result.x.tolist() == [0.5, 3]


@pytest.mark.parametrize("eps", [0, "small", [1e-3] * 3])
def test_a_bad_step_is_named(eps):
    with pytest.raises((TypeError, ValueError), match="eps"):
        almjax.minimize(printed, [3, 3], options={"eps": eps})
