"""What `solve` accepts, what it refuses, and what makes it compile again."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import new_programs
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

import almjax


def f(x, goal):
    return jnp.sum((x - goal) ** 2) / 2


def c(x, goal):
    return [x[0] - x[1]]


def solve(**change):
    return almjax.solve(**{"f": f, "c": c, "x0": [0.0, 1.0, 2.0], "args": (3.0,)} | change)


@pytest.mark.parametrize(
    "change",
    [
        {"x0": [5, 6, 7]},
        {"x0": np.arange(3)},
        {"x0": jnp.ones(3)},
        {"args": 4.0},
        {"omega": 0},
        {"omega": 1e-3},
        {"omega": np.float32(2)},
        {"bounds": (-np.inf, 2)},
        {"bounds": [np.float32(2), 2.0]},
        {"tol": 1e-4},
        {"tol": np.float32(1e-4)},
        {"max_steps": 50},
        {"max_steps": 1e3},
        {"max_steps": np.int64(50)},
        {"method": almjax.MALM()},
    ],
    ids=str,
)
def test_new_values_share_the_solver(change):
    solve(bounds=(-1.0, 2.0))
    with new_programs() as seen:
        sol = solve(**{"bounds": (0.0, 2.0)} | change)
    assert not seen and sol.success
    assert_allclose(sol.x, 2, atol=1e-3)


def test_lists_with_none_as_bounds():
    sol = solve(c=None, bounds=([None, 0, 4], [1, None, None]))
    assert_allclose(sol.x, [1, 3, 4], atol=1e-7)


def test_traced_mistakes_become_a_status():
    status = jax.jit(lambda omega, low, tol: solve(omega=omega, bounds=(low, 2.0), tol=tol).status)
    assert status(0.0, 0.0, 1e-8) == almjax.Status.SUCCESS
    for bad in [(-1.0, 0.0, 1e-8), (0.0, 3.0, 1e-8), (0.0, np.nan, 1e-8), (0.0, 0.0, 0.0)]:
        assert status(*bad) == almjax.Status.INVALID_INPUT


def test_a_warm_start_must_fit():
    earlier = solve(bounds=(0.0, 2.0))
    with pytest.raises(ValueError, match="warm_start has multipliers"):
        solve(c=lambda x, goal: x, warm_start=earlier)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": None}, "f must be a function"),
        ({"f": lambda x, goal: x}, r"f must return a scalar.*\(3,\)"),
        ({"f": lambda x, goal: (x[0], x)}, "f must return a scalar.*has_aux=True"),
        ({"f": lambda x, goal: None}, "f returned None"),
        ({"f": lambda x, goal: 1j * x[0]}, "f must return real"),
        ({"f": lambda x: x[0]}, "arose in f.* args"),
        ({"has_aux": True}, r"f must return a pair"),
        ({"f": lambda x, goal: (x[0], "note"), "has_aux": True}, "aux must hold arrays"),
        ({"c": np.zeros(3)}, "c must be a function"),
        ({"c": [c]}, "c must be a function"),
        ({"c": lambda x, goal: None}, "c returned None"),
        ({"c": lambda x, goal: x @ jnp.ones(2)}, r"arose in c.*shape \(3,\)"),
        ({"ineq": lambda x, goal: x >= 0}, "ineq must return real"),
        ({"x0": None}, "x0 must hold"),
        ({"x0": "start"}, "x0 must hold"),
        ({"x0": []}, "x0 must hold"),
        ({"x0": [1.0, None, "2"]}, "x0"),
        ({"x0": (0.0, 1.0, 2.0)}, "x0"),
        ({"x0": np.zeros(0)}, "x0 is empty"),
        ({"x0": np.ones(3, complex)}, "x0 is complex"),
        ({"omega": -1e-3}, "omega must be finite and non-negative"),
        ({"omega": np.nan}, "omega must be finite"),
        ({"omega": 1j}, "omega must be"),
        ({"omega": "small"}, "omega must be"),
        ({"omega": np.ones(2)}, "omega must be .* match c's output"),
        ({"omega": {"a": 1.0}}, "omega must be .* match c's output"),
        ({"ineq_omega": -1}, "ineq_omega must be"),
        ({"bounds": 1.0}, r"bounds must be \(lower, upper\)"),
        ({"bounds": [(0, 1)] * 3}, "bounds must be.*almjax.minimize"),
        ({"bounds": [(0, 1)] * 2, "x0": [0.0, 0.0]}, "bounds must be.*almjax.minimize"),
        ({"bounds": Bounds(0, 1)}, "bounds must be.*almjax.minimize"),
        ({"bounds": (1, 0)}, "bounds are crossed"),
        ({"bounds": ([0, 2, None], np.ones(3))}, r"bounds are crossed.*x\[1\]"),
        ({"bounds": ({"a": 2}, 1), "x0": {"a": 0.0}}, r"bounds are crossed.*x\['a'\]"),
        ({"bounds": (np.zeros(2), np.ones(3))}, r"bounds\[0\] must be .* match x0"),
        ({"bounds": ([0, [0, 0], 0], 1)}, r"bounds\[0\] must be .* match x0"),
        ({"bounds": (0, np.nan)}, r"bounds\[1\] must be"),
        ({"bounds": (np.inf, None)}, r"bounds\[0\] must be"),
        ({"bounds": ("low", 1)}, r"bounds\[0\] must be"),
        ({"bounds": (0, 1j)}, r"bounds\[1\] must be"),
        ({"method": "SLSQP"}, "method must be an instance"),
        ({"method": almjax.MALM}, "method must be an instance"),
        ({"linear_solver": "sparse"}, "linear_solver must be an instance"),
        ({"tol": 0}, "tol must be positive"),
        ({"tol": [1e-3]}, "tol must be one"),
        ({"max_steps": -1}, "max_steps must be"),
        ({"max_steps": 2.5}, "max_steps must be"),
        ({"max_steps": np.inf}, "max_steps must be"),
        ({"warm_start": np.zeros(3)}, "warm_start must be"),
        ({"history": True}, "history must be a number"),
        ({"verbose": "yes"}, "verbose must be True or False"),
        ({"callback": 3}, "callback must be a function"),
        ({"callback": lambda x: None}, r"callback must take \(step, x, entry\)"),
    ],
)
def test_mistakes_name_the_argument(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**change)
