"""Objectives that are not quadratic and rows that are not affine, by both methods."""

import functools
import pickle
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import traced
from numpy.testing import assert_allclose

from almjax import Status
from almjax.convex import Nonnegative, SecondOrder, barrier, conic

METHODS = {"barrier": barrier, "conic": functools.partial(conic, cones=Nonnegative())}
TARGET = 2.0, 1.0, -1.0


@pytest.fixture(scope="module", params=METHODS)
def nearest(request, warm_start_with):
    """The point of a clipped ball that is nearest to a target."""

    @jax.jit
    def compiled(x0, target, size, sign, offset, **options):
        f = lambda x, target: sign * jnp.sum((x - target) ** 2) + offset
        g = lambda x, target: {"ball": size - x @ x, "wall": 1.5 - jnp.exp(x[0])}
        return METHODS[request.param](f, None, x0, (target,), ineq=g, **options)

    def solve(x0=0.0, target=TARGET, size=1.0, sign=1.0, offset=0.0, warm_start=None, **changes):
        cold = {"ball": np.float64(np.nan), "wall": np.float64(np.nan)}
        changes["warm_start"] = warm_start_with(warm_start.multipliers.ineq if warm_start else cold)
        options = {"tol": 1e-8, "max_steps": 500} | changes
        return compiled(np.broadcast_to(x0, 3), np.array(target), size, sign, offset, **options)

    return solve


@pytest.mark.parametrize("target", [TARGET, (0.1, 0.0, 0.0), (0.0, 0.0, 0.0)])
def test_any_start(nearest, target):
    x = cp.Variable(3)
    constraints = [cp.sum_squares(x) <= 1, x[0] <= np.log(1.5)]
    reference = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array(target))), constraints)
    reference.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    for x0 in 0.0, 3.0, 40.0, -1e6:
        sol = nearest(x0, target)
        assert sol.success and sol.strictly_feasible, (x0, sol)
        assert_allclose(sol.x, x.value, atol=1e-6)
        assert sol.fun - reference.value <= sol.gap + 1e-8 and sol.dual_residual < 1e-6


@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_gap_bounds_the_error_and_is_not_much_more(nearest, tol):
    sol = nearest(tol=tol)
    error = sol.fun - nearest().fun
    assert sol.success and sol.gap / 10 < error <= sol.gap <= tol * sol.fun


@pytest.mark.parametrize("changes", [{"offset": 1e12}, {"sign": 1e-12}, {"sign": 1e12}])
def test_the_objectives_origin_and_unit_do_not_loosen_the_tolerance(nearest, changes):
    sol = nearest(**changes)
    assert sol.success
    assert_allclose(sol.x, nearest().x, atol=1e-7)


@pytest.mark.parametrize(
    "changes, status",
    [
        ({"size": -1e-3, "x0": 2.0}, Status.INFEASIBLE),
        ({"sign": -1.0}, Status.INVALID_INPUT),
        ({"tol": -1.0}, Status.INVALID_INPUT),
        ({"x0": np.nan}, Status.NONFINITE),
        ({"size": np.nan}, Status.NONFINITE),
        ({"max_steps": 0}, Status.MAX_STEPS),
        ({"max_steps": 3, "x0": 9.0}, Status.MAX_STEPS),
    ],
)
def test_failures(nearest, changes, status):
    sol = nearest(**changes)
    assert sol.status == status and sol.steps <= changes.get("max_steps", 500)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((sol.x, sol.multipliers)))
    assert status.name in repr(sol) and not sol.message.startswith("Solved")


def test_warm_start(nearest):
    cold, rough = nearest(), nearest(tol=1e-4)
    sol = nearest(rough.x, warm_start=rough)
    assert sol.success and sol.steps < cold.steps
    assert nearest(cold.x, warm_start=cold).steps <= 4
    for changes in {"target": (-1.0, 2.0, 0.0)}, {"size": 0.5}:
        sol = nearest(cold.x, warm_start=cold, **changes)
        assert sol.success
        assert_allclose(sol.x, nearest(**changes).x, atol=1e-6)


def test_a_solution_pickled_by_version_0_1_is_a_warm_start(nearest):
    old, cone = pickle.loads(Path(__file__).with_name("released.pickle").read_bytes())
    assert cone == SecondOrder() and old.status_name == "SUCCESS" and "gap" in repr(old)
    sol = nearest(old.x, warm_start=old)
    assert sol.success and sol.steps <= 4
    assert_allclose(sol.x, old.x, atol=1e-7)


@pytest.fixture(scope="module", params=METHODS)
def logarithmic(request):
    def solve(cost, bend):
        f = lambda x: cost @ x - jnp.log(x).sum()
        c = lambda x: x[0] - x[1] + bend * x[0] ** 2
        return METHODS[request.param](f, c, [0, -1], ineq=lambda x: x)

    return traced(solve)


def test_objective_need_not_exist_outside_the_constraints(logarithmic):
    sol = logarithmic(np.array([1.0, 3.0]), 0.0)
    assert sol.success
    assert_allclose(sol.x, [0.5, 0.5], atol=1e-7)


def test_a_vanishing_gradient_is_not_a_solution(logarithmic):
    assert logarithmic(np.zeros(2), 0.0).status == Status.UNBOUNDED


def test_curved_equality_is_refused(logarithmic):
    assert logarithmic(np.ones(2), 1.0).status == Status.INVALID_INPUT


def test_entropy_with_tiny_probabilities_in_float32():
    @traced
    def gibbs(cost):
        f = lambda p: p @ jnp.log(p) + cost @ p
        return conic(f, lambda p: p.sum() - 1, jnp.zeros_like(cost), cones=Nonnegative())

    costs = 8 * np.random.default_rng(0).normal(size=(20, 8)).astype(np.float32)
    for cost in costs:
        sol = gibbs(cost)
        assert sol.success and sol.strictly_feasible
        assert_allclose(sol.x, np.exp(-cost) / np.exp(-cost).sum(), atol=1e-3)
