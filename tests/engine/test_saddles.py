"""No success at a saddle, whichever Hessian the steps used."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import almjax

T = np.linspace(0, 4, 20)
wells = lambda x: jnp.sum(np.arange(1, x.size) * (x[:-1] - 1) ** 2) + (x[-1] ** 2 - 1) ** 2
# f, x0, further arguments and the least value. No start has a slope that leads off its saddle.
PROBLEMS = {
    "plane": (wells, [3.0, 0], {}, 0),
    "stationary start": (wells, [1.0, 0], {}, 0),
    "one of many": (wells, np.zeros(40), {}, 0),
    "limited memory": (wells, np.zeros(40), {"linear_solver": almjax.Sparse()}, 0),
    "matrix free": (wells, np.zeros(12), {"linear_solver": almjax.MatrixFree()}, 0),
    "on a lower bound": (wells, [3.0, 0], {"bounds": (0, None)}, 0),
    "on an upper bound": (wells, [-3.0, 0], {"bounds": (None, np.array([5, 0]))}, 0),
    "on an inequality": (wells, [3.0, 0], {"ineq": lambda x: -x[1]}, 0),
    "diagonal": (lambda x: jnp.sum(x**4) + 4 * x.prod(), [1.0, 1], {}, -2),
    "constrained maximum": (jnp.sum, [1.0, 1], {"c": lambda x: x @ x - 2}, -2),
    "edge": (lambda x: -x @ x, [2.0, 2], {"ineq": lambda x: 10 - x.sum(), "bounds": (0, 99)}, -100),
    "violation at its maximum": (lambda x: x[0] ** 2, [0.0, 0], {"c": lambda x: x @ x - 2}, 0),
    "a minimum after all": (jnp.prod, [0.0, 0], {"bounds": (0, 1)}, 0),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_bfgs(name):
    f, x0, options, least = PROBLEMS[name]
    sol = almjax.solve(f, x0=x0, hessian=almjax.BFGS(), **options)
    assert sol.success, sol.message
    assert_allclose(sol.fun, least, atol=1e-6)


@pytest.mark.filterwarnings("ignore:JAX cannot trace")
def test_finite_differences():
    result = almjax.minimize(lambda x: float(x[0] ** 2 + (x[1] ** 2 - 1) ** 2), [1.0, 0])
    assert result.success and np.allclose(abs(result.x), [0, 1], atol=1e-4)


@pytest.mark.parametrize("options", [{"ineq": lambda p: 9 - p}, {"linear_solver": almjax.Sparse()}])
@pytest.mark.parametrize(
    "residuals",
    [lambda p: p[0] * p[1] * T - T, lambda p: jnp.r_[p[0] - 1, p[1] ** 2 - 4]],
    ids=["product", "square"],
)
def test_gauss_newton(residuals, options):
    sol = almjax.least_squares(residuals, x0=np.zeros(2), **options)
    assert sol.success and sol.fun < 1e-12
