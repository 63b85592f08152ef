"""`minimize`, beside SciPy's own."""

import collections
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from compiling import new_programs
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import almjax


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def hs71(x, weight):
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


def test_new_numbers_share_the_solver():
    almjax.minimize(**hs71_problem())
    changed = hs71_problem(weight=2.0, least=20, top=4.5) | {"x0": np.full(4, 2.5)}
    with new_programs() as seen:
        result = almjax.minimize(**changed)
        cut_short = almjax.minimize(**changed, options={"maxiter": 2})
        loose = almjax.minimize(**changed, tol=1e-2)
    assert not seen
    assert result.x.prod() == pytest.approx(20)
    assert (cut_short.success, cut_short.nit) == (False, 2) and "maxiter" in cut_short.message
    assert loose.success and loose.nit < result.nit


def distance_and_gradient(x, goal):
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

    with new_programs() as seen:
        assert_allclose(nearest(goal, level=3.0, scale=2.0).x[:3], [1.5, -0.5, 0.5], atol=1e-7)
    assert not seen


def test_infeasibility_names_the_constraint_and_the_row():
    result = nearest(np.zeros(6), level=9.0)
    assert result.status == almjax.Status.INFEASIBLE and result.maxcv == pytest.approx(5, abs=1e-4)
    assert re.findall(r"constraints[][\d]+", result.message) == ["constraints[0][0]"]
    assert result.constr_violation == result.maxcv and not result.success


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def test_what_is_not_heeded_warns_at_the_callers_line():
    with pytest.warns(OptimizeWarning, match="maxcor") as caught:
        assert almjax.minimize(**hs71_problem(), options={"maxcor": 5}).success
    kept = [NonlinearConstraint(sphere, 0, 0, keep_feasible=True)]
    with pytest.warns(OptimizeWarning, match="keep_feasible") as more, pytest.raises(TypeError):
        almjax.minimize(rosenbrock, [0, 0], constraints=[*kept, "no constraint"])
    assert caught[0].filename == more[0].filename == __file__


@pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {"tol": 0},
        {"tol": np.array([1e-9])},
        {"options": {"ftol": 0, "eps": 1e-6, "iprint": 2, "disp": False}},
        {"options": {"gtol": 0.0, "xtol": 0, "barrier_tol": 0, "initial_tr_radius": 2}},
        {"options": {"gtol": 0, "ftol": 1e-10}, "tol": 1e3},
        {"options": {"maxiter": 100.5}},
        {"options": {"maxiter": np.inf}},
        {"constraints": iter(hs71_problem()["constraints"]), "hess": scipy.optimize.BFGS()},
    ],
)
def test_options_that_scipy_takes(settings):
    result = almjax.minimize(**hs71_problem() | settings)
    assert result.success and result.fun == pytest.approx(17.0140173)


@pytest.mark.filterwarnings("ignore:delta_grad")
def test_the_fields_of_trust_constr_have_its_shapes_and_signs():
    settings = hs71_problem() | {"method": "trust-constr", "options": {"gtol": 1e-9}}
    ours, theirs = almjax.minimize(**settings), scipy.optimize.minimize(**settings)
    for name in ["x", "fun", "grad", "lagrangian_grad", "optimality", "constr_violation"]:
        assert np.shape(ours[name]) == np.shape(theirs[name])
        assert_allclose(ours[name], theirs[name], atol=1e-4, err_msg=name)
    for found, wanted in zip(ours.v, theirs.v, strict=True):
        assert found.shape == wanted.shape
        assert_allclose(found, wanted, atol=1e-4)
    assert len(ours.constr_nfev) == len(theirs.constr_nfev)
    assert ours.niter == ours.nit and ours.execution_time > 0


def test_optimality_and_violation_are_those_of_the_point_returned():
    result = almjax.minimize(**hs71_problem(), options={"maxiter": 1})
    x, (on_product, on_sphere, on_bounds) = result.x, result.v
    gradient = result.grad + on_product * x.prod() / x + on_sphere * 2 * x + on_bounds
    assert_allclose(result.lagrangian_grad, gradient, atol=1e-12)
    assert result.optimality == pytest.approx(abs(gradient).max())
    assert result.constr_violation == pytest.approx(max(25 - x.prod(), abs(x @ x - 40)))
    assert result.constr_violation > 1e-3


def bowl(x, a, b):
    """Least at (a, b). The tests below share its compiled solver wherever they can."""
    return (x[0] - a) ** 2 + (x[1] - b) ** 2


Pair = collections.namedtuple("Pair", "a b")


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (bowl, (2.0, 3.0)),
        (bowl, Pair(2.0, 3.0)),
        (bowl, [2.0, 3.0]),
        (bowl, range(2, 4)),
        (lambda x, pair: bowl(x, pair.a, pair.b), Pair(2.0, 3.0)),
        (lambda x, both, other=None: bowl(x, *both), [2.0, 3.0]),
        (lambda x, b: bowl(x, 2.0, b), 3.0),
        (lambda x, named: bowl(x, *named.values()), {"z": 2.0, "a": 3.0}),
        (lambda x, n, word: bowl(x, 2000 * 10**n, float(len(word))), (-3, "abc")),
        (lambda x, n: bowl(x, sum(1.0 for _ in range(n)), 3.0), (np.int64(2),)),
        (lambda x, data: bowl(x, *np.sqrt(data).tolist()), np.array([4.0, 9.0])),
        (lambda x, a: bowl(x, a if a > 0 else -a, 3.0), (-2.0,)),
    ],
)
def test_args_as_scipy_takes_them(fun, args):
    assert_allclose(almjax.minimize(fun, (0, 0), args).x, [2, 3], atol=1e-7)


@pytest.mark.parametrize("wrap", [lambda v: [v], lambda v: ((v,),), lambda v: v.reshape(1, 1)])
def test_the_value_may_come_in_any_container_of_one(wrap):
    result = almjax.minimize(lambda x: wrap(bowl(x, 2.0, 3.0) + 1), [0, 0])
    assert isinstance(result.fun, float) and result.fun == pytest.approx(1)
    assert result.jac.shape == (2,) and result.v == []


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, np.array([1])), ([4.0], None)],
        [np.array([-np.inf, 1]), (jnp.array(4.0), np.array([[np.inf]]))],
        np.array([[None, 1], [4, None]]),
        np.array([[[-9], [1]], [[4], [9]]]),
        zip([-9, 4], [1, 4], strict=True),
        Bounds([None, 4], [1, None]),
        Bounds([[-9], [4]], [[1], [9]], keep_feasible=True),
    ],
)
def test_bounds_in_any_container_and_a_start_outside_them(bounds):
    result = almjax.minimize(bowl, [10, -10], (2.0, 3.0), bounds=bounds)
    assert_allclose(result.x, [1, 4], atol=1e-7)
    assert_allclose(result.v, [[2, -2]], atol=1e-6)


def test_every_variable_fixed():
    result = almjax.minimize(bowl, [0, 0], (2.0, 3.0), bounds=[(1, 1)])
    assert result.success and result.x.tolist() == [1, 1] and result.fun == 5


@pytest.mark.parametrize("nothing", [None, [], {}, np.array([])])
def test_no_constraints(nothing):
    result = almjax.minimize(bowl, [0, 0], (2.0, 3.0), constraints=nothing, bounds=[])
    assert result.success and result.constr == [] and result.maxcv == 0


def test_constraints_without_rows_or_without_limits():
    constraints = [
        {"type": "eq", "fun": lambda x: []},
        {"type": "ineq", "fun": lambda x: np.array([])},
        NonlinearConstraint(lambda x: x[:0], [], []),
        LinearConstraint(np.empty((0, 2)), 0, 1),
        NonlinearConstraint(lambda x: [x[0], x[1:], 7], -np.inf, [np.inf, np.array([1]), None]),
    ]
    result = almjax.minimize(bowl, [0, 0], (2.0, 3.0), constraints=constraints)
    assert result.success and [v.size for v in result.v] == [0, 0, 0, 0, 3]
    assert_allclose([result.constr[4], result.v[4]], [[2, 1, 7], [0, 4, 0]], atol=1e-6)


@pytest.mark.parametrize(
    ("constant", "args"),
    [(0, (1.0, 2.0)), (1.5, [1.0, 2.0]), ([0], range(1, 3)), (np.float32(2), Pair(1.0, 2.0))],
)
def test_a_constant_objective_and_a_constraints_own_args(constant, args):
    point = {"type": "EQ", "fun": lambda x, a, b: (x[0] - a / 3, x[1] - b / 3), "args": args}
    result = almjax.minimize(lambda x: constant, [0, 0], constraints=point, tol=1e-12)
    assert result.success and result.fun == np.sum(constant)
    assert_allclose(result.x, [1 / 3, 2 / 3], rtol=1e-11)


def test_a_constraints_array_of_args_is_unpacked_if_its_function_asks():
    for fun in (lambda x, a, b: (x[0] - a, x[1] - b), lambda x, p: (x[0] - p[0], x[1] - p[1])):
        point = {"type": "eq", "fun": fun, "args": np.array([1.0, 2.0])}
        assert_allclose(almjax.minimize(lambda x: 0, [0, 0], constraints=point).x, [1, 2], 1e-7)


def test_an_objective_may_run_another_minimize():
    def outer(x):
        inner = almjax.minimize(bowl, [0, 0], (2.0, 3.0))
        return bowl(x, *(2 * inner.x).tolist())

    assert_allclose(almjax.minimize(outer, [0, 0]).x, [4, 6], atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": scipy.optimize.rosen_der}, "fun "),
        ({"fun": lambda x: jnp.sum(np.exp(x))}, "fun calls NumPy.*jax.numpy"),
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
        ({"constraints": {"type": "eq", "fun": lambda x: jnp.sin(np.sin(x))}}, r"\] calls NumPy"),
        ({"constraints": sphere}, r"constraints\[0\] must be a dict"),
        ({"constraints": LinearConstraint(np.eye(3), 0, 1)}, "x0 has 2 entries"),
        ({"constraints": NonlinearConstraint(jnp.sin, [0] * 3, 1)}, "has 2 rows.* have 3"),
        ({"options": {"maxiter": -1}}, "maxiter"),
        ({"tol": -1}, "tol"),
        ({"options": {"ftol": np.nan}}, "ftol"),
        ({"fun": lambda x: [0, 1]}, "fun must return a scalar"),
        ({"fun": lambda x: None}, "fun returned None"),
        ({"bounds": [(0, 1), (0, [1, 2])]}, "bounds needs limits that are numbers"),
        ({"bounds": [(np.inf, None)] * 2}, "bounds: nothing lies between inf and inf"),
        ({"constraints": {"type": "eq", "fun": lambda x: None}}, r"\[0\] returned None"),
        ({"constraints": {"type": "ineq", "fun": lambda x: x > 0}}, r"\[0\] must return real"),
        ({"fun": lambda x, w: jnp.sin(np.exp(w * x[0])), "args": (1.0,)}, "fun calls NumPy"),
        ({"callback": lambda: None}, "callback must take"),
    ],
)
def test_mistakes_name_the_argument(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        almjax.minimize(**{"fun": rosenbrock, "x0": [0.0, 0.0]} | change)


def test_under_jit_the_error_points_to_solve():
    with pytest.raises(TypeError, match="almjax.solve"):
        jax.jit(lambda x: almjax.minimize(rosenbrock, x).x)(np.zeros(2))
    with pytest.raises(TypeError, match="almjax.solve"):
        jax.grad(lambda w: almjax.minimize(lambda x: w * rosenbrock(x), [0, 0]).fun)(1.0)
