"""`minimize`, beside SciPy's own."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import almjax

traces = []


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def hs71(x, weight):
    traces.append(x)
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + weight * x[2]


def product(x, least):
    return x.prod() - least


def sphere(x):
    return [x @ x - 40]


def hs71_problem(weight=1.0, least=25, top=5):
    return {
        "fun": hs71,
        "x0": [1, 5, 5, 1],
        "args": (weight,),
        "bounds": [(1, top), (1, 5), (1, 5), (1, None)],
        "constraints": [
            {"type": "ineq", "fun": product, "args": (least,)},
            {"type": "eq", "fun": sphere},
        ],
    }


def test_the_signature_is_scipys():
    parameters = lambda f: [(k, p.default) for k, p in inspect.signature(f).parameters.items()]
    assert parameters(almjax.minimize) == parameters(scipy.optimize.minimize)


def test_hs71_in_float64_with_no_setting_changed():
    result = almjax.minimize(**hs71_problem(), method="SLSQP", jac="2-point")
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert result.success is True and result.status == 0 and result.nit > 0
    assert type(result.x) is np.ndarray and result.x.dtype == np.float64
    assert not jax.config.jax_enable_x64
    assert_allclose(result.x, scipy.optimize.minimize(**hs71_problem(), tol=1e-10).x, atol=1e-5)
    assert result.fun == pytest.approx(17.0140173) and result.maxcv < 1e-7

    x, (on_product, on_sphere) = result.x, result.multipliers
    balance = on_product * x.prod() / x + on_sphere * 2 * x + result.bound_multipliers
    assert_allclose(result.jac, balance, atol=1e-6)
    assert on_product > 0 and result.bound_multipliers[0] > 0
    assert "multipliers" in repr(result)


def test_new_numbers_compile_nothing():
    almjax.minimize(**hs71_problem())
    count = len(traces)
    changed = hs71_problem(weight=2.0, least=20, top=4.5) | {"x0": np.full(4, 2.5)}
    result = almjax.minimize(**changed)
    cut_short = almjax.minimize(**changed, options={"maxiter": 2})
    loose = almjax.minimize(**changed, tol=1e-2)
    assert len(traces) == count
    assert result.x.prod() == pytest.approx(20)
    assert (cut_short.success, cut_short.nit) == (False, 2) and "maxiter" in cut_short.message
    assert loose.success and loose.nit < result.nit


def distance_and_gradient(x, goal):
    traces.append(x)
    return jnp.sum((x - goal) ** 2) / 2, x - goal


def nearest(goal, level=1.0, scale=1.0):
    rows = scipy.sparse.eye_array(6, format="csr")[:4] * scale
    constraints = [
        LinearConstraint(rows, [level, -1, -1, -np.inf], [level, 1, 1, np.inf]),
        LinearConstraint(np.eye(6)[4], ub=0.5),
        NonlinearConstraint(jnp.linalg.norm, 0.1, 100),
    ]
    return almjax.minimize(
        distance_and_gradient,
        np.ones(6),
        goal,
        jac=True,
        bounds=Bounds(-4, 4),
        constraints=constraints,
    )


def test_constraint_objects_give_a_signed_multiplier_for_each_row():
    goal = np.array([3.0, -3, 3, 3, 3, 7])
    result = nearest(goal)
    assert_allclose(result.x, [1, -1, 1, 3, 0.5, 4], atol=1e-7)
    for found, wanted in zip(result.multipliers, [[-2, 2, -2, 0], [-2.5], [0]], strict=True):
        assert_allclose(found, wanted, atol=1e-7)
    assert_allclose(result.bound_multipliers, [0, 0, 0, 0, 0, -3], atol=1e-7)
    assert_allclose(result.constr[0], result.x[:4])

    count = len(traces)
    assert_allclose(nearest(goal, level=3.0, scale=2.0).x[:3], [1.5, -0.5, 0.5], atol=1e-7)
    assert len(traces) == count


def test_infeasibility_names_the_constraint_and_the_row():
    result = nearest(np.zeros(6), level=9.0)
    assert result.status == almjax.Status.INFEASIBLE and result.maxcv == pytest.approx(5, abs=1e-4)
    assert result.message.endswith("Violated: constraints[0][0].")


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def test_a_callback_of_x_runs_after_each_step(capsys):
    path = []
    result = almjax.minimize(rosenbrock, [-1.2, 1], callback=path.append, options={"disp": True})
    assert len(path) == result.nit and (path[-1] == result.x).all()
    assert path[0].dtype == np.float64 and path[0][0] != -1.2
    assert f"SUCCESS after {result.nit} steps" in capsys.readouterr().out


def raises_at_three(intermediate_result):
    assert intermediate_result.fun == pytest.approx(rosenbrock(intermediate_result.x), rel=1e-12)
    if intermediate_result.nit == 3:
        raise StopIteration


@pytest.mark.parametrize("callback", [raises_at_three, lambda xk, state: state.nit == 3])
def test_a_callback_can_stop(callback):
    result = almjax.minimize(rosenbrock, [-1.2, 1], callback=callback)
    assert (result.success, result.status, result.nit) == (False, almjax.Status.STOPPED, 3)


def test_unknown_options_warn():
    with pytest.warns(OptimizeWarning, match="maxcor"):
        assert almjax.minimize(**hs71_problem(), options={"maxcor": 5}).success


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": scipy.optimize.rosen_der}, "fun "),
        ({"fun": lambda x: np.sum(np.exp(x))}, "fun calls NumPy.*jax.numpy"),
        ({"fun": lambda x: (x.sum(), x)}, "fun must return a scalar.*jac=True"),
        ({"jac": True}, "pair .* jac=True"),
        ({"x0": np.ones((2, 2))}, "x0 must be a non-empty vector"),
        ({"x0": {"a": 1.0}}, "x0 must be real numbers"),
        ({"method": "newton"}, "method must be"),
        ({"bounds": (0, 1)}, "bounds must be"),
        ({"bounds": [(0, 1)] * 3}, "bounds has 3 pairs"),
        ({"bounds": [(0, 1), (2, 1)]}, "bounds: nothing lies between 2.0 and 1.0, in entry 1"),
        ({"constraints": {"type": "le", "fun": sphere}}, r"constraints\[0\]\['type'\]"),
        ({"constraints": {"type": "eq"}}, r"constraints\[0\]'s fun"),
        ({"constraints": {"type": "eq", "fun": np.sin}}, r"constraints\[0\] calls NumPy"),
        ({"constraints": sphere}, r"constraints\[0\] must be a dict"),
        ({"constraints": LinearConstraint(np.eye(3), 0, 1)}, "x0 has 2 entries"),
        ({"constraints": NonlinearConstraint(jnp.sin, [0] * 3, 1)}, "has 2 rows.* have 3"),
        ({"options": {"maxiter": -1}}, "maxiter"),
        ({"tol": 0}, "tol"),
    ],
)
def test_mistakes_name_the_argument(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        almjax.minimize(**{"fun": rosenbrock, "x0": [0.0, 0.0]} | change)


def test_under_jit_the_error_points_to_solve():
    with pytest.raises(TypeError, match="almjax.solve"):
        jax.jit(lambda x: almjax.minimize(rosenbrock, x).x)(np.zeros(2))
