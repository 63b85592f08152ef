"""Linear programs by both methods, against Clarabel and against their own certificates."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from almjax import Status
from almjax.convex import Nonnegative, barrier, conic

SEEDS = range(5)
METHODS = {"barrier": barrier, "conic": functools.partial(conic, cones=Nonnegative())}


def clarabel(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem


def assert_matches(sol, reference):
    assert sol.success, sol
    assert_allclose(sol.fun, reference.value, rtol=1e-6, atol=1e-6)
    assert sol.fun - reference.value <= sol.gap + 1e-8
    assert max(sol.primal_residual, sol.dual_residual) < 1e-6


def assert_fails(sol, status):
    assert sol.status == status, sol
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((sol.x, sol.multipliers)))


@pytest.fixture(scope="module", params=METHODS)
def lp(request):
    def standard_form(q, A, b):
        f, c = lambda x: q @ x, lambda x: A @ x - b
        return METHODS[request.param](f, c, jnp.zeros_like(q), ineq=lambda x: x)

    return jax.jit(standard_form)


@pytest.fixture(scope="module", params=METHODS)
def planar(request):
    def inequality_form(q, G, h):
        return METHODS[request.param](lambda x: q @ x, None, jnp.zeros(2), ineq=lambda x: h - G @ x)

    return jax.jit(inequality_form)


def random_lp(seed, kind="plain"):
    rng = np.random.default_rng(seed)
    A, x, reduced = rng.normal(size=(8, 20)), rng.random(20), rng.random(20)
    if kind == "redundant":
        A[-1], A[-2] = A[0] + A[1], 0
    if kind == "no interior":
        A[0], x[:3] = np.arange(20) < 3, 0
    if kind == "unbounded solution set":
        A[:, 1], reduced[:2] = -A[:, 0], 0
    return A.T @ rng.normal(size=8) + reduced, A, A @ x


def lp_reference(q, A, b):
    x = cp.Variable(len(q))
    return x, clarabel(q @ x, [A @ x == b, x >= 0])


@pytest.mark.parametrize("seed", SEEDS)
def test_linear_program_and_its_dual(lp, seed):
    data = random_lp(seed)
    sol, (x, reference) = lp(*data), lp_reference(*data)
    assert_matches(sol, reference)
    assert sol.strictly_feasible
    assert_allclose(sol.x, x.value, atol=1e-6)
    assert_allclose(sol.multipliers.eq, -reference.constraints[0].dual_value, atol=1e-6)
    assert_allclose(sol.multipliers.ineq, reference.constraints[1].dual_value, atol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["redundant", "no interior", "unbounded solution set"])
def test_degenerate_linear_program(lp, seed, kind):
    data = random_lp(seed, kind)
    sol = lp(*data)
    assert_matches(sol, lp_reference(*data)[1])
    assert sol.x.min() > -1e-8


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("size, cost", [(1, 1), (1e7, 1e5), (1e-7, 1e-5)])
def test_badly_scaled_linear_program(lp, seed, size, cost):
    q, A, b = random_lp(seed)
    rng = np.random.default_rng(seed)
    rows, columns = 10 ** rng.uniform(-4, 4, 8), 10 ** rng.uniform(-4, 4, 20)
    sol = lp(cost * q * columns, rows[:, None] * A * columns, size * rows * b)
    assert sol.success
    assert_allclose(sol.fun / size / cost, lp(q, A, b).fun, rtol=1e-5)


def bad_lps():
    q, A, b = random_lp(0)
    first, ray = np.arange(8) == 0, A.copy()
    ray[:, 0] = -A[:, 1]
    return [
        ((q, np.where(first[:, None], 1.0, A), np.where(first, -1e-3, b)), Status.INFEASIBLE),
        ((q, np.where(first[:, None], A[1], A), np.where(first, b[1] + 1, b)), Status.INFEASIBLE),
        ((np.r_[-q[1] - 0.1, q[1:]], ray, ray.sum(axis=1)), Status.UNBOUNDED),
        ((q * np.nan, A, b), Status.NONFINITE),
        ((q, A, b * np.inf), Status.NONFINITE),
    ]


@pytest.mark.parametrize("data, status", bad_lps())
def test_failed_linear_program(lp, data, status):
    sol, (_, A, b) = lp(*data), data
    assert_fails(sol, status)
    if status == Status.INFEASIBLE:
        assert lp_reference(*data)[1].status == cp.INFEASIBLE
        # Farkas: λᵀ(Ax − b) + μᵀx is a negative constant.
        eq, ineq = sol.multipliers.eq, sol.multipliers.ineq
        assert ineq.min() >= 0 and eq @ b > 1e3 * abs(eq @ A + ineq).max()


@pytest.mark.parametrize(
    "q, corner, h, optimum",
    [
        ([-1, 1], 0, [1e13, 1, 0, 0], -1e13),  # A distant bound is not "unbounded".
        ([1, 1], 0, [1e20, 1e20, -1, -1], 2),
        ([-1e-10, 1], 0, [1e10, 1, 0, 0], -1),  # A tiny cost is not zero.
        ([-1, 0], -1e9, [0, 1, 0, 0], -1e9),
        ([1, -1], 1e-17, [5, 5, -1, -1], -4),
        ([1, -1], 1e-11, [5, 1, -1, -2], None),  # A tiny entry does not hide a conflict.
        ([1, 1], 0, [1, 2e9, -2, -1e9], None),  # Nor does a large variable.
        ([1, 1], 0, [1 - 1e-6, 1, -1, 0], None),
    ],
)
def test_extreme_coefficients(planar, q, corner, h, optimum):
    G = np.array([[1.0, corner], [0, 1], [-1, 0], [0, -1]])
    sol = planar(np.array(q, float), G, np.array(h, float))
    assert sol.status == (Status.INFEASIBLE if optimum is None else Status.SUCCESS)
    assert optimum is None or sol.fun == pytest.approx(optimum, rel=1e-7)
