"""Each kind of block and of operator, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from optax import projections

from almjax import Status, admm
from almjax.admm import Projection, Prox, Quadratic, prox_l1, prox_l2, prox_nuclear

from .families import (
    assert_fails,
    clarabel,
    lasso,
    lasso_reference,
    qp,
    qp_reference,
    random_lasso,
    random_qp,
    smooth_lasso,
)

SEEDS = range(3)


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
@pytest.mark.parametrize("weight", [0.0, 1e4])
def test_solution_or_multiplier_is_zero(solver, weight):
    D, b, _ = random_lasso(0)
    sol = solver(D, b, np.float64(weight))
    assert sol.success
    assert_allclose(sol.y, lasso_reference(D, b, weight), atol=1e-6)


def test_fixed_rho_gives_the_textbook_iterates():
    D, b, weight = random_lasso(0)
    y, u, rho = np.zeros(20), np.zeros(20), 3.0
    for _ in range(13):
        x = np.linalg.solve(D.T @ D + rho * np.eye(20), D.T @ b + rho * (y - u))
        y = np.sign(x + u) * np.maximum(abs(x + u) - weight / rho, 0)
        u = u + x - y
    options = {"adaptive": False, "relaxation": 1.0, "max_steps": 13}
    sol = lasso(D, b, weight, rho=rho, **options)
    assert sol.status == Status.MAX_STEPS and sol.steps == 13 and "MAX_STEPS" in repr(sol)
    assert_allclose([sol.x, sol.y, sol.multipliers], [x, y, -rho * u], atol=1e-12)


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


@pytest.mark.parametrize("seed", SEEDS)
def test_quadratic_program_with_a_redundant_equality(seed):
    sol = qp(*random_qp(seed))
    assert sol.success
    assert_allclose(sol.x, qp_reference(*random_qp(seed)), atol=1e-5)


@jax.jit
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


@jax.jit
def on_a_box(x0, cost, logarithm, upper):
    f = lambda x: cost @ x - jnp.where(logarithm, jnp.log(jnp.where(logarithm, x, 1)), 0).sum()
    return admm.solve(f, Projection(projections.projection_box, 0.0, upper), x0)


def test_smooth_block_with_a_domain():
    sol = on_a_box(np.full(2, 5.0), np.array([100.0, 0.1]), True, 2.0)
    assert sol.success
    assert_allclose(sol.x, [0.01, 2], atol=1e-7)
    assert_fails(on_a_box(-np.ones(2), np.ones(2), True, 2.0), Status.NONFINITE)
    assert_fails(on_a_box(np.ones(2), np.array([1.0, -1.0]), False, np.inf), Status.UNBOUNDED)


def test_groups_of_several_kinds_in_units_of_their_own():
    D, b, weight = random_lasso(0)
    units, x = np.repeat([1e-4, 1.0, 1e5, 1e2, 1e-2], 4), cp.Variable(20)
    norms = sum(cp.norm(x[k : k + 4]) for k in (4, 8, 12, 16))
    clarabel(cp.sum_squares(D @ x - b) / 2 + 5 * weight * norms, [x[:4] >= 0])

    def prox(v, step, weights):
        groups = jax.vmap(prox_l2, (0, None, 0))(v[4:].reshape(4, 4), step, weights)
        return jnp.concatenate([jnp.maximum(v[:4], 0), groups.ravel()])

    fit = Quadratic((D * units).T @ (D * units), -(D * units).T @ b)
    sol = admm.solve(Prox(prox, 5 * weight * units[4::4]), fit, np.zeros(20))
    assert sol.success and sol.steps < 200
    assert_allclose(sol.x * units, x.value, atol=1e-5)


def test_a_problem_too_large_for_any_matrix():
    """A fused lasso in mixed units. Each plateau moves towards the other by weight / length."""
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, 1200)
    signal = np.repeat([0.0, 1.0], 2)[np.arange(1200) % 4]
    f = lambda x: jnp.sum((x * units - signal) ** 2) / 2
    jumps = lambda x: jnp.diff((x * units).reshape(-1, 4))
    sol = admm.solve(f, Prox(prox_l1, 0.2), np.zeros(1200), A=jumps)
    assert sol.success and sol.steps < 200
    assert_allclose(sol.x * units, 0.1 + 0.8 * signal, atol=1e-6)
