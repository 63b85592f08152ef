"""`minimize` with functions that are written in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, OptimizeWarning, rosen, rosen_der

import almjax


def minimize(*args, **options):
    with pytest.warns(OptimizeWarning, match="jax.numpy") as seen:
        result = almjax.minimize(*args, **options)
    assert len(seen) == 1 and seen[0].filename == __file__
    return result


def valley(x):
    return rosen(np.asarray(x))


@pytest.mark.parametrize(
    ("fun", "jac", "accuracy"),
    [
        (valley, rosen_der, 1e-7),
        (lambda x: (valley(x), rosen_der(x)), True, 1e-7),
        (valley, None, 1e-5),
    ],
)
def test_each_kind_of_derivative(fun, jac, accuracy):
    points = []
    with jax.enable_x64(False):
        result = minimize(lambda x: fun(points.append(np.array(x)) or x), [-1.2, 1], jac=jac)
    assert result.success and result.nhev == 0 and result.njev > result.nit
    assert result.nfev == len(points) == len(np.unique(points, axis=0))
    assert_allclose(result.x, 1, atol=accuracy)


@pytest.mark.parametrize("jac", ["2-point", lambda x: scipy.sparse.csr_array(np.diag(np.exp(x)))])
def test_a_constraint_in_numpy_beside_an_objective_in_jax(jac):
    rows = NonlinearConstraint(np.exp, [1, 2, 0.5], [3, 2, 1], jac=jac)
    result = minimize(
        lambda x: jnp.sum((x - np.array([-1, 0, 1])) ** 2) / 2, np.ones(3), constraints=rows
    )
    assert_allclose(result.x, [0, np.log(2), 0], atol=1e-6)
    assert_allclose(result.multipliers[0], [1, np.log(2) / 2, -1], atol=1e-5)


def test_differences_stay_within_the_bounds():
    lower, upper = np.array([0, 1, 2 - 1e-7]), np.array([5, 1, 2])

    def fun(x, weight):
        assert (lower <= x).all() and (x <= upper).all()
        x[0] += 1  # As in SciPy, x is the function's own copy.
        return weight * x[0] ** 2 + x[1] - x[2]

    result = minimize(fun, [9, 9, -9], (2,), bounds=list(zip(lower, upper, strict=True)))
    assert result.success
    assert_allclose(result.x, [0, 1, 2], atol=1e-9)
    assert_allclose(result.jac[::2], [4, -1], rtol=1e-5)


@pytest.mark.parametrize(("unit", "origin"), [(1e-7, 0), (1e7, 0), (1, 1e7)])
def test_differences_suit_the_variables_unit_and_origin(unit, origin):
    scaled = lambda x: (np.asarray(x) - origin) / unit
    result = minimize(lambda x: np.sum(np.exp(scaled(x)) - 2 * scaled(x)), [origin + 3 * unit] * 2)
    assert result.success
    assert_allclose(scaled(result.x), np.log(2), atol=1e-4)


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("calls", [0, 1, 9])
def test_an_exception_reaches_the_caller_unchanged(calls):
    error, made = KeyError("the mesh"), []

    def fun(x):
        made.append(valley(x))
        if len(made) > calls:
            raise error
        return made[-1]

    with pytest.raises(KeyError) as caught:
        almjax.minimize(fun, [-1.2, 1])
    assert caught.value is error and len(made) == calls + 1


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: jnp.ones(3) @ x, "contracting dimensions"),
        (lambda x: jnp.sum(x) if x[0] > 0 else -jnp.sum(x), "jnp.where"),
    ],
)
def test_a_mistake_in_a_jax_function_still_raises(fun, message):
    with pytest.raises(TypeError, match=message):
        almjax.minimize(fun, [1.0, 1.0])
