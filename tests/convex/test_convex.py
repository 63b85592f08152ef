"""The barrier method and the cones, against Clarabel and against their own certificates."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from quick import quick_jit

from almjax import Status
from almjax.convex import Exponential, Nonnegative, SecondOrder, Semidefinite, barrier, conic

SEEDS = range(3)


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


def linear_program(q, A, b):
    f, c = lambda x: q @ x, lambda x: A @ x - b
    return conic(f, c, jnp.zeros_like(q), cones=Nonnegative())


lp = quick_jit(linear_program)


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
def test_linear_program_and_its_dual(seed):
    data = random_lp(seed)
    sol, (x, reference) = lp(*data), lp_reference(*data)
    assert_matches(sol, reference)
    assert sol.strictly_feasible
    assert_allclose(sol.x, x.value, atol=1e-6)
    assert_allclose(sol.multipliers.eq, -reference.constraints[0].dual_value, atol=1e-6)
    assert_allclose(sol.multipliers.ineq, reference.constraints[1].dual_value, atol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["redundant", "no interior", "unbounded solution set"])
def test_degenerate_linear_program(seed, kind):
    data = random_lp(seed, kind)
    sol = lp(*data)
    assert_matches(sol, lp_reference(*data)[1])
    assert sol.x.min() > -1e-8


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("size, cost", [(1, 1), (1e7, 1e5), (1e-7, 1e-5)])
def test_badly_scaled_linear_program(seed, size, cost):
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
def test_failed_linear_program(data, status):
    sol, (_, A, b) = lp(*data), data
    assert_fails(sol, status)
    if status == Status.INFEASIBLE:
        assert lp_reference(*data)[1].status == cp.INFEASIBLE
        # Farkas: λᵀ(Ax − b) + μᵀx is a negative constant.
        eq, ineq = sol.multipliers.eq, sol.multipliers.ineq
        assert ineq.min() >= 0 and eq @ b > 1e3 * abs(eq @ A + ineq).max()


def test_float32_batch_keeps_bad_members_apart():
    good = [random_lp(0), random_lp(1, "redundant"), random_lp(2, "no interior")]
    bad, statuses = zip(*bad_lps(), strict=True)
    batch = [np.stack(part).astype(np.float32) for part in zip(*good, *bad, strict=True)]
    sol = quick_jit(jax.vmap(linear_program))(*batch)
    assert sol.x.dtype == sol.gap.dtype == jnp.float32 and np.isfinite(sol.x).all()
    assert list(sol.status) == [Status.SUCCESS] * 3 + list(statuses)
    assert_allclose(sol.fun[:3], [lp(*data).fun for data in good], rtol=3e-4)
    assert "2 of 8: Infeasible: no point" in sol.message


@quick_jit
def planar(q, G, h):
    return barrier(lambda x: q @ x, None, jnp.zeros(2), ineq=lambda x: h - G @ x)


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
def test_extreme_coefficients(q, corner, h, optimum):
    G = np.array([[1.0, corner], [0, 1], [-1, 0], [0, -1]])
    sol = planar(np.array(q, float), G, np.array(h, float))
    assert sol.status == (Status.INFEASIBLE if optimum is None else Status.SUCCESS)
    assert optimum is None or sol.fun == pytest.approx(optimum, rel=1e-7)


@quick_jit
def socp(q, A, b):
    g = lambda x: A @ x + b
    return conic(lambda x: q @ x, None, jnp.ones(6), cones=SecondOrder(), ineq=g)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("radius", [1.0, -1.0])
def test_second_order_cones(seed, radius):
    rng = np.random.default_rng(seed)
    q, A, b = rng.normal(size=6), rng.normal(size=(8, 4, 6)), 0.2 * rng.normal(size=(8, 4))
    b[:, -1] = radius
    x = cp.Variable(6)
    rows = [Ai @ x + bi for Ai, bi in zip(A, b, strict=True)]
    sol, reference = socp(q, A, b), clarabel(q @ x, [cp.SOC(s[-1], s[:-1]) for s in rows])
    mu = np.asarray(sol.multipliers.ineq)
    assert (np.linalg.norm(mu[:, :-1], axis=1) <= mu[:, -1]).all()
    if radius > 0:
        assert_matches(sol, reference)
        assert_allclose(-np.sum(mu * b), reference.value, atol=1e-6)
    else:
        assert reference.status == cp.INFEASIBLE
        assert_fails(sol, Status.INFEASIBLE)


@quick_jit
def sdp(cost, corner, weight):
    f = lambda X: jnp.sum(cost * X)
    c = lambda X: {"diagonal": jnp.diag(X) - 1, "corner": weight * (X[0, 1] - corner)}
    return conic(f, c, jnp.zeros((7, 7)), cones=Semidefinite())


@pytest.mark.parametrize("seed", SEEDS)
def test_max_cut(seed):
    edges = np.triu(np.random.default_rng(seed).random((7, 7)) < 0.6, 1) * 1.0
    cost = -(np.diag((edges + edges.T).sum(axis=1)) - edges - edges.T) / 4
    X = cp.Variable((7, 7), PSD=True)
    sol, reference = sdp(cost, 0.0, 0.0), clarabel(cp.trace(cost @ X), [cp.diag(X) == 1])
    assert_matches(sol, reference)
    assert_allclose(sol.multipliers.eq["diagonal"].sum(), reference.value, rtol=1e-6)
    assert min(np.linalg.eigvalsh(sol.x)[0], np.linalg.eigvalsh(sol.multipliers.ineq)[0]) > -1e-12


@pytest.mark.parametrize("corner", [0.5, 1.5])
def test_a_square_variable_is_held_symmetric(corner):
    cost, X = np.random.default_rng(0).normal(size=(7, 7)), cp.Variable((7, 7), PSD=True)
    sol = sdp(cost, corner, 1.0)
    reference = clarabel(cp.sum(cp.multiply(cost, X)), [cp.diag(X) == 1, X[0, 1] == corner])
    if corner > 1:
        assert reference.status == cp.INFEASIBLE
        return assert_fails(sol, Status.INFEASIBLE)
    assert_matches(sol, reference)
    stationary = cost - np.diag(sol.multipliers.eq["diagonal"]) - np.asarray(sol.multipliers.ineq)
    stationary[0, 1] -= sol.multipliers.eq["corner"]
    return assert_allclose(stationary, 0, atol=1e-6)


@quick_jit
def entropy(A, b, least):
    # hᵢ ≤ −pᵢ log pᵢ is (hᵢ, pᵢ, 1) in the exponential cone.
    g = lambda v: (jnp.stack([v["h"], v["p"], jnp.ones(10)], axis=-1), v["h"].sum() - least)
    c = lambda v: (A @ v["p"] - b, v["p"].sum() - 1)
    x0 = {"h": jnp.zeros(10), "p": jnp.zeros(10)}
    return conic(lambda v: -v["h"].sum(), c, x0, cones=(Exponential(), Nonnegative()), ineq=g)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("least", [0.0, np.log(10) + 0.01])
def test_maximum_entropy(seed, least):
    rng = np.random.default_rng(seed)
    A, p = rng.normal(size=(3, 10)), cp.Variable(10)
    b, h = A @ rng.dirichlet(np.ones(10)), cp.sum(cp.entr(p))
    sol, reference = entropy(A, b, least), clarabel(-h, [A @ p == b, cp.sum(p) == 1, h >= least])
    if least:
        assert reference.status == cp.INFEASIBLE
        assert_fails(sol, Status.INFEASIBLE)
    else:
        assert_matches(sol, reference)
        # Clarabel's p is good to about 1e-6 itself, so the Gibbs form is the sharper check.
        assert_allclose(sol.x["p"], p.value, atol=1e-5)
        moments, total = sol.multipliers.eq
        assert_allclose(sol.x["p"], np.exp(moments @ A + total - 1), atol=1e-7)


@quick_jit
def nearest(x0, target, size=1.0, sign=1.0, offset=0.0, tol=1e-8, max_steps=500, warm_start=None):
    f = lambda x, target: sign * jnp.sum((x - target) ** 2) + offset
    g = lambda x, target: {"ball": size - x @ x, "wall": 1.5 - jnp.exp(x[0])}
    options = {"tol": tol, "max_steps": max_steps, "warm_start": warm_start}
    return barrier(f, None, x0, (target,), ineq=g, **options)


def solve_nearest(x0=0.0, target=(2.0, 1.0, -1.0), **changes):
    options = {"size": 1.0, "sign": 1.0, "offset": 0.0, "tol": 1e-8, "max_steps": 500} | changes
    return nearest(np.broadcast_to(x0, 3), np.array(target), **options)


@pytest.mark.parametrize("x0", [0.0, 3.0, 40.0, -1e6])
@pytest.mark.parametrize("target", [(2.0, 1.0, -1.0), (0.1, 0.0, 0.0), (0.0, 0.0, 0.0)])
def test_curved_constraints_from_any_start(x0, target):
    x, sol = cp.Variable(3), solve_nearest(x0, target)
    constraints = [cp.sum_squares(x) <= 1, x[0] <= np.log(1.5)]
    assert_matches(sol, clarabel(cp.sum_squares(x - np.array(target)), constraints))
    assert sol.strictly_feasible
    assert_allclose(sol.x, x.value, atol=1e-6)


@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_gap_bounds_the_error_and_is_not_much_more(tol):
    sol = solve_nearest(tol=tol)
    error = sol.fun - solve_nearest().fun
    assert sol.success and sol.gap / 10 < error <= sol.gap <= tol * sol.fun


def test_a_large_constant_does_not_loosen_the_tolerance():
    sol = solve_nearest(offset=1e12)
    assert sol.success
    assert_allclose(sol.x, solve_nearest().x, atol=1e-7)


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
def test_barrier_failures(changes, status):
    sol = solve_nearest(**changes)
    assert_fails(sol, status)
    assert sol.steps <= changes.get("max_steps", 500)
    assert status.name in repr(sol) and not sol.message.startswith("Solved")


def test_warm_start():
    cold, rough = solve_nearest(), solve_nearest(tol=1e-4)
    sol = solve_nearest(rough.x, warm_start=rough)
    assert sol.success and sol.steps < cold.steps
    assert solve_nearest(cold.x, warm_start=cold).steps <= 4
    for changes in {"target": (-1.0, 2.0, 0.0)}, {"size": 0.5}:
        sol = solve_nearest(cold.x, warm_start=cold, **changes)
        assert sol.success
        assert_allclose(sol.x, solve_nearest(**changes).x, atol=1e-6)


@quick_jit
def logarithmic(cost, bend):
    f = lambda x: cost @ x - jnp.log(x).sum()
    c = lambda x: x[0] - x[1] + bend * x[0] ** 2
    return barrier(f, c, [0, -1], ineq=lambda x: x)


def test_objective_is_not_evaluated_outside_the_constraints():
    sol = logarithmic(np.array([1.0, 3.0]), 0.0)
    assert sol.success
    assert_allclose(sol.x, [0.5, 0.5], atol=1e-7)


def test_a_vanishing_gradient_is_not_a_solution():
    assert_fails(logarithmic(np.zeros(2), 0.0), Status.UNBOUNDED)


def test_curved_equality_is_refused():
    assert_fails(logarithmic(np.ones(2), 1.0), Status.INVALID_INPUT)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"f": lambda x: x}, "f must return a scalar"),
        ({"c": 3}, "c must be a function"),
        ({"cones": Nonnegative}, "cones must hold cones"),
        ({"cones": (Nonnegative(), SecondOrder())}, "cones must be one cone"),
        ({"cones": Exponential()}, r"cones: Exponential\(\) needs shape"),
        ({"cones": Semidefinite()}, r"cones: Semidefinite\(\) needs shape"),
        ({"tol": 0.0}, "tol"),
        ({"warm_start": np.ones(2)}, "warm_start"),
    ],
)
def test_mistakes_name_the_argument(changes, message):
    arguments = {"f": jnp.sum, "c": None, "x0": np.ones(2), "cones": Nonnegative()} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        conic(**arguments)
