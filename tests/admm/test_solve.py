"""Two-block ADMM and the proximal operators, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from optax import projections
from quick import quick_jit

from almjax import Status, admm
from almjax.admm import Projection, Prox, Quadratic, prox_l1, prox_l2, prox_nuclear, prox_scaled

SEEDS = range(3)


def clarabel(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem


def assert_fails(sol, status):
    assert sol.status == status, sol
    assert all(np.isfinite(v).all() for v in jax.tree.leaves((sol.x, sol.y, sol.multipliers)))


@pytest.mark.parametrize(
    "prox, h",
    [
        (lambda v, t: prox_l1(v, t, 0.7), lambda x: 0.7 * cp.sum(cp.abs(x))),
        (lambda v, t: prox_l2(v, t, 0.7), lambda x: 0.7 * cp.norm(x, "fro")),
        (lambda v, t: prox_l2(v, t, 70.0), lambda x: 70 * cp.norm(x, "fro")),
        (lambda v, t: prox_nuclear(v, t, 0.7), lambda x: 0.7 * cp.normNuc(x)),
        (
            lambda v, t: prox_scaled(v, t, lambda v, t, w: v / (1 + 2 * w * t), 3.0, 0.7),
            lambda x: 3 * 0.7 * cp.sum_squares(x / 3),
        ),
    ],
)
def test_proximal_operator_meets_its_definition(prox, h):
    v, x = np.random.default_rng(0).normal(size=(4, 3)), cp.Variable((4, 3))
    clarabel(h(x) + cp.sum_squares(x - v) / (2 * 1.3))
    assert_allclose(quick_jit(prox)(v, 1.3), x.value, atol=1e-5)


def test_proximal_operators_take_pytrees():
    v = {"a": np.array([3.0]), "b": np.array([-4.0])}
    assert prox_l1(v, 1.0, {"a": 0.0, "b": 1.0}) == {"a": 3, "b": -3}
    assert prox_l2(v, 2.5) == {"a": 1.5, "b": -2}
    assert prox_l2(np.zeros(1)) == 0


def random_lasso(seed, rows=30):
    rng = np.random.default_rng(seed)
    D = rng.normal(size=(rows, 20))
    b = D @ (rng.normal(size=20) * (rng.random(20) < 0.3)) + 0.1 * rng.normal(size=rows)
    return D, b, 0.05 * abs(D.T @ b).max()


def lasso_reference(D, b, weight):
    x = cp.Variable(D.shape[1])
    clarabel(cp.sum_squares(D @ x - b) / 2 + weight * cp.norm1(x))
    return x.value


def solve_lasso(D, b, weight, x0=None, **options):
    x0 = jnp.zeros(20, D.dtype) if x0 is None else x0
    return admm.solve(Quadratic(D.T @ D, -D.T @ b), Prox(prox_l1, weight), x0, **options)


def least_squares(x, D, b):
    return jnp.sum((D @ x - b) ** 2) / 2


lasso = quick_jit(solve_lasso)


@quick_jit
def smooth_lasso(D, b, weight):
    return admm.solve(least_squares, Prox(prox_l1, weight), jnp.zeros(20), (D, b))


@pytest.mark.parametrize("solver", [lasso, smooth_lasso])
@pytest.mark.parametrize("seed", SEEDS)
def test_lasso(solver, seed):
    D, b, weight = random_lasso(seed)
    sol, x = solver(D, b, weight), lasso_reference(D, b, weight)
    assert sol.success
    assert_allclose(sol.x, x, atol=1e-6)
    assert ((sol.y == 0) == (abs(x) < 1e-6)).all()
    assert_allclose(sol.multipliers, D.T @ (D @ x - b), atol=1e-5)


@pytest.mark.parametrize("solver", [lasso, smooth_lasso])
@pytest.mark.parametrize("data, size", [(1e5, 1), (1e-5, 1), (1, 1e6), (1, 1e-6)])
def test_units_do_not_matter(solver, data, size):
    D, b, weight = random_lasso(0)
    sol = solver(data * D, data * size * b, data**2 * size * weight)
    assert sol.success and sol.steps < 300
    assert_allclose(sol.y / size, lasso(D, b, weight).y, atol=1e-6)


@pytest.mark.parametrize("solver", [lasso, smooth_lasso])
@pytest.mark.parametrize("weight", [0.0, 1e4])
def test_solution_or_multiplier_is_zero(solver, weight):
    D, b, _ = random_lasso(0)
    sol = solver(D, b, np.float64(weight))
    assert sol.success
    assert_allclose(sol.y, lasso_reference(D, b, weight), atol=1e-6)


@pytest.mark.parametrize("rho", [1e-12, 1e-3, 1e4, 1e25])
def test_rho_recovers_from_any_start(rho):
    sol = lasso(*random_lasso(0), rho=rho, max_steps=1000)
    assert sol.success, sol
    assert_allclose(sol.y, lasso(*random_lasso(0)).y, atol=1e-6)


def test_fixed_rho_gives_the_textbook_iterates():
    D, b, weight = random_lasso(0)
    y, u, rho = np.zeros(20), np.zeros(20), 3.0
    for _ in range(13):
        x = np.linalg.solve(D.T @ D + rho * np.eye(20), D.T @ b + rho * (y - u))
        y = np.sign(x + u) * np.maximum(abs(x + u) - weight / rho, 0)
        u = u + x - y
    options = {"adaptive": False, "relaxation": 1.0, "max_steps": 13}
    sol = quick_jit(lambda rho: solve_lasso(D, b, weight, rho=rho, **options))(rho)
    assert sol.status == Status.MAX_STEPS and sol.steps == 13 and "MAX_STEPS" in repr(sol)
    assert_allclose([sol.x, sol.y, sol.multipliers], [x, y, -rho * u], atol=1e-12)


def test_warm_start():
    D, b, weight = random_lasso(0)
    cold = lasso(D, b, weight)
    assert lasso(D, b, weight, cold.x, warm_start=cold).steps == 10
    sol = lasso(D, b, 1.001 * weight, cold.x, warm_start=cold)
    assert sol.success and sol.steps < cold.steps
    assert_allclose(sol.y, lasso_reference(D, b, 1.001 * weight), atol=1e-6)


def test_new_values_do_not_recompile():
    traces = []

    def counted(v, step, weight):
        traces.append(1)
        return prox_l1(v, step, weight)

    solve = lambda w, tol: admm.solve(Prox(prox_l2, w), Prox(counted, w), [1, 2], c=1.0, tol=tol)
    assert solve(0.5, 1e-6).success
    before = len(traces)
    assert solve(0.7, 1e-7).success and len(traces) == before


def test_float32_batch_keeps_bad_members_apart():
    problems = [random_lasso(seed) for seed in range(4)]
    D, b, weight = (np.stack(part).astype(np.float32) for part in zip(*problems, strict=True))
    D[2, 0, 0], weight[3] = np.nan, -1
    sol = quick_jit(jax.vmap(solve_lasso))(D, b, weight)
    assert list(sol.status) == [Status.SUCCESS] * 2 + [Status.NONFINITE] * 2
    assert sol.x.dtype == sol.y.dtype == jnp.float32 and np.isfinite(sol.x).all()
    assert_allclose(sol.y[:2], [lasso(*problem).y for problem in problems[:2]], atol=1e-4)
    assert "2 of 4" in sol.message


@quick_jit
def robust_pca(M):
    return admm.solve(Prox(prox_nuclear), Prox(prox_l1, 0.3), jnp.zeros_like(M), B=1.0, c=M)


@pytest.mark.parametrize("seed", SEEDS)
def test_robust_pca(seed):
    rng = np.random.default_rng(seed)
    M = rng.normal(size=(12, 1)) @ rng.normal(size=(1, 10)) + 5 * (rng.random((12, 10)) < 0.08)
    sol, L = robust_pca(M), cp.Variable(M.shape)
    objective = cp.Minimize(cp.normNuc(L) + 0.3 * cp.sum(cp.abs(M - L)))
    cp.Problem(objective).solve(cp.SCS, eps=1e-10)
    assert sol.success
    assert_allclose(sol.x, L.value, atol=1e-5)
    assert_allclose(sol.x + sol.y, M, atol=1e-7)


@quick_jit
def qp(P, q, A, lower, upper):
    box = Projection(projections.projection_box, lower, upper)
    return admm.solve(Quadratic(P, q), box, jnp.zeros(6), A=A)


def random_qp(seed):
    rng = np.random.default_rng(seed)
    root, A = rng.normal(size=(4, 6)), rng.normal(size=(12, 6))
    lower, upper = -rng.random(12), rng.random(12)
    A[-1], lower[-2:], upper[-2:] = A[-2], 0, 0
    return root.T @ root, rng.normal(size=6), A, lower, upper


@pytest.mark.parametrize("seed", SEEDS)
def test_quadratic_program_with_a_redundant_equality(seed):
    P, q, A, lower, upper = data = random_qp(seed)
    sol, x = qp(*data), cp.Variable(6)
    clarabel(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x, [lower <= A @ x, A @ x <= upper])
    assert sol.success
    assert_allclose(sol.x, x.value, atol=1e-5)


def test_failed_quadratic_programs():
    P, q, A, lower, upper = random_qp(0)
    last, seen = np.arange(12) == 11, np.arange(6) > 0
    assert_fails(qp(P, q, A, lower + last, upper + last), Status.INFEASIBLE)
    assert_fails(qp(0 * P, -abs(q), abs(A), lower, upper + np.inf), Status.UNBOUNDED)
    assert_fails(qp(P * np.outer(seen, seen), q, A * seen, lower, upper), Status.UNBOUNDED)
    assert_fails(qp(-P, q, A, lower, upper), Status.INVALID_INPUT)
    assert_fails(qp(P, q, A * np.nan, lower, upper), Status.NONFINITE)


def test_a_distant_bound_is_not_unbounded():
    P = np.zeros((6, 6))
    sol = qp(P, -np.ones(6), np.eye(12, 6), -np.ones(12), np.full(12, 1e12))
    assert sol.success
    assert_allclose(sol.x, 1e12, rtol=1e-7)
    big_m = np.eye(12, 6) - 1e9 * np.outer(np.arange(12) == 0, np.arange(6) == 1)
    assert qp(P, -np.eye(6)[0], big_m, -np.ones(12), np.ones(12)).status != Status.UNBOUNDED


@quick_jit
def denoise(signal, bend):
    f = lambda x: jnp.sum((x["level"] + x["wave"] - signal) ** 2) / 2 + x["wave"].sum() ** 2
    jumps = lambda x: {"jumps": jnp.diff(x["wave"]) + bend * x["level"] ** 2}
    return admm.solve(f, Prox(prox_l1, 0.5), {"level": 0.0, "wave": jnp.zeros(15)}, A=jumps)


def test_total_variation_with_pytrees_and_a_linear_function():
    signal = np.repeat([0.0, 3.0, 1.0], 5) + 0.2 * np.random.default_rng(0).normal(size=15)
    sol, x = denoise(signal, 0.0), cp.Variable(15)
    clarabel(cp.sum_squares(x - signal) / 2 + 0.5 * cp.tv(x))
    assert sol.success and sol.multipliers["jumps"].shape == (14,)
    assert_allclose(sol.x["level"] + sol.x["wave"], x.value, atol=1e-5)
    assert_fails(denoise(signal, 1.0), Status.INVALID_INPUT)


def test_proximal_blocks_behind_matrices():
    rng = np.random.default_rng(0)
    A, B, c = rng.normal(size=(6, 10)), rng.normal(size=(6, 3)), rng.normal(size=6)
    ball = Projection(projections.projection_l2_ball, 0.2)
    sol = quick_jit(lambda c: admm.solve(Prox(prox_l1), ball, jnp.zeros(10), A=A, B=B, c=c))(c)
    x, y = cp.Variable(10), cp.Variable(3)
    reference = clarabel(cp.norm1(x), [A @ x + B @ y == c, cp.norm(y) <= 0.2])
    assert sol.success
    assert_allclose(sol.x, x.value, atol=1e-5)
    assert_allclose(sol.multipliers, -reference.constraints[0].dual_value, atol=1e-5)


@quick_jit
def on_a_box(x0, cost, logarithm, upper):
    f = lambda x: cost @ x - jnp.where(logarithm, jnp.log(jnp.where(logarithm, x, 1)), 0).sum()
    return admm.solve(f, Projection(projections.projection_box, 0.0, upper), x0)


def test_smooth_block_with_a_domain():
    sol = on_a_box(np.full(2, 5.0), np.array([100.0, 0.1]), True, 2.0)
    assert sol.success
    assert_allclose(sol.x, [0.01, 2], atol=1e-7)
    assert_fails(on_a_box(-np.ones(2), np.ones(2), True, 2.0), Status.NONFINITE)
    assert_fails(on_a_box(np.ones(2), np.array([1.0, -1.0]), False, np.inf), Status.UNBOUNDED)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"f": 1.0}, "f must be a function, a Prox"),
        ({"f": lambda x: x}, "f must return a scalar"),
        ({"f": Quadratic(np.eye(3))}, "f: P must have shape"),
        ({"g": Quadratic(np.eye(2), np.ones(3))}, "g: q must have"),
        ({"g": Projection(jnp.sum)}, "The result of g must have shape"),
        ({"g": prox_l1}, "g must return a scalar"),
        ({"A": np.ones((2, 3))}, "A has shape"),
        ({"A": np.ones(2)}, "A must be a scalar, a dense matrix"),
        ({"B": np.ones((3, 2))}, "B y must have shape"),
        ({"B": jnp.negative}, "y0 is needed"),
        ({"B": 0}, "B must not be 0"),
        ({"c": np.ones(3)}, "c has shape"),
        ({"rho": -1.0}, "rho"),
        ({"relaxation": 2.0}, "relaxation"),
        ({"warm_start": 1.0}, "warm_start"),
    ],
)
def test_mistakes_name_the_argument(changes, message):
    arguments = {"f": Prox(prox_l2), "g": Prox(prox_l1), "x0": np.ones(2)} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        admm.solve(**arguments)


def test_differentiation_is_refused():
    as_argument = lambda w: Prox(prox_l1, w)
    closed_over = lambda w: Prox(lambda v, step: prox_l1(v, step, w))
    for block in as_argument, closed_over:
        with pytest.raises(NotImplementedError, match="cannot be differentiated"):
            jax.grad(lambda w, g=block: admm.solve(Prox(prox_l2), g(w), [1.0], c=1.0).x[0])(0.5)
