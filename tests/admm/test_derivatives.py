"""Derivatives of `solve`, against closed forms and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import traced
from numpy.testing import assert_allclose
from optax import projections

from almjax import Status, admm
from almjax.admm import Projection, Prox, Quadratic, prox_l1, prox_l2, prox_nuclear, prox_scaled

from .families import (
    assert_derivatives,
    clarabel,
    in_both_modes,
    in_other_units,
    lasso_reference,
    qp,
    random_lasso,
    random_qp,
)


@in_both_modes
def shrunk(a, weight):
    """x is the prox at a, with every built-in operator on one part of it."""

    def prox(v, step):
        parts = prox_l1(v[0], step, weight), prox_l2(v[1], step, weight)
        return *parts, prox_nuclear(v[2], step, weight), prox_scaled(v[3], step, prox_l2, 3, weight)

    f = lambda x, a: sum(jnp.sum((v - b) ** 2) for v, b in zip(x, a, strict=True)) / 2
    return admm.solve(f, Prox(prox), jax.tree.map(jnp.zeros_like, a), (a,))


def shrunk_exactly(a, weight):
    u, sigma, vt = np.linalg.svd(a[2], full_matrices=False)
    ball = lambda v: v * max(1 - weight / np.linalg.norm(v), 0)
    soft = lambda v: np.sign(v) * np.maximum(abs(v) - weight, 0)
    x = soft(a[0]), ball(a[1]), (u * soft(sigma)) @ vt, ball(a[3])
    return x, x, tuple(v - b for v, b in zip(x, a, strict=True))


@pytest.mark.parametrize("seed", range(3))
def test_every_built_in_operator(seed):
    rng = np.random.default_rng(seed)
    a = tuple(rng.normal(size=shape) for shape in (6, 4, (4, 3), 2))
    assert_derivatives(shrunk, shrunk_exactly, (a, np.array(1.0)))


@in_both_modes
def program(P, q, A, lower, upper, B=-1.0, c=0.0):
    box = Projection(projections.projection_box, lower, upper)
    return admm.solve(Quadratic(P, q), box, np.zeros(6, q.dtype), A=A, B=B, c=c)


def program_again(P, q, A, lower, upper, B, c):
    sol = qp(P, q, A, c - B * lower, c - B * upper, tol=1e-13)
    assert sol.success
    return sol.x, (sol.y - c) / -B, sol.multipliers


@pytest.mark.parametrize("digits", [0, 5])
@pytest.mark.parametrize("seed", range(5))
def test_every_number_in_a_quadratic_program(seed, digits):
    P, q, A, lower, upper = random_qp(seed, rank=8)
    A[-1], lower[-2:], upper[-2:] = np.roll(A[-1], 1), -0.1, 0.2
    problem, _ = in_other_units((P, 5 * q, A, lower, upper), seed, digits)
    assert_derivatives(program, program_again, (*problem, np.array(-2.0), problem[4] / 10))


@pytest.mark.parametrize("pull", [0.0, 1.0])
def test_a_repeated_equality_is_followed_even_with_no_multiplier(pull):
    A, bounds = np.eye(6)[[0] * 2 + [1] * 10], np.array([0.0] * 2 + [9.0] * 10)
    data = np.eye(6), np.full(6, pull), A, -bounds, bounds, np.array(-1.0), np.zeros(12)
    moved = (bounds == 0) * 3.0
    change = 0 * data[0], np.ones(6), 0 * A, moved, moved, np.array(0.0), np.zeros(12)
    weights = np.ones(6), np.zeros(12), np.zeros(12)
    sol, (dx, _, _), gradient = program(data, change, weights)
    assert sol.success
    assert_allclose(dx, [3, -1, -1, -1, -1, -1], atol=1e-9)
    assert_allclose(gradient[1], [0, -1, -1, -1, -1, -1], atol=1e-9)


def in_float32(P, q, A, upper, dq, d_upper):
    """For six rows A x ≤ upper: the solution, the change in x, and the gradient of dqᵀx in q."""
    padded = lambda v, fill: np.append(v, np.full(6, fill))
    A, zeros = np.vstack([A, np.zeros((6, 6))]), np.zeros(12)
    data = P, q, A, np.full(12, -99), padded(upper, 99), -1, zeros
    change = 0 * P, dq, 0 * A, zeros, padded(d_upper, 0), 0, zeros
    arguments = jax.tree.map(np.float32, (data, change, (dq, zeros, zeros)))
    sol, forward, gradient = jax.device_get(program(*arguments))
    assert sol.success and sol.x.dtype == np.float32
    return sol, forward[0], gradient[1]


@pytest.mark.parametrize("seed", range(3))
def test_a_large_change_in_the_multipliers_does_not_blur_that_of_a_vertex(seed):
    rng = np.random.default_rng(seed)
    A, (x, dq, dx) = np.tri(6) @ np.tri(6), rng.normal(size=(3, 6))
    _, forward, _ = in_float32(np.eye(6), -x - A.sum(axis=0), A, A @ x, 1e5 * dq, A @ dx)
    assert_allclose(forward, dx, atol=1e-3)


def test_a_bound_with_a_small_multiplier_holds():
    ones = np.ones(6)
    sol, forward, _ = in_float32(np.eye(6), -ones - 2e-6, np.eye(6), ones, ones, 0 * ones)
    held = sol.multipliers[:6] != 0
    assert held.sum() > 3
    assert_allclose(forward[held], 0, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("least", [1e-3, 1e-8, 0])
def test_a_derivative_that_rounding_hides_is_nan(seed, least):
    """Without curvature along one direction, only what does not depend on it has a derivative."""
    rng, ones = np.random.default_rng(seed), np.ones(6)
    U, x = np.linalg.qr(rng.normal(size=(6, 6)))[0], rng.normal(size=6)
    P = U * [1, 1, 1, 1, 1, least] @ U.T
    changes = lambda dq: np.array(in_float32(P, -P @ x, np.eye(6), 99 * ones, dq, 0 * ones)[1:])
    assert_allclose(changes(U[:, 0]) @ P, -np.stack([U[:, 0]] * 2), atol=1e-4)
    expected = -U[:, 5] / least if least > 1e-6 else np.nan * ones
    assert_allclose(changes(U[:, 5]), [expected] * 2, atol=1)


@in_both_modes
def behind_operators(A, B, c, radius):
    ball = Projection(lambda v: projections.projection_l2_ball(v, radius))
    return admm.solve(Prox(prox_l1), ball, jnp.zeros(10), A=lambda x: A @ x, B=B, c=c, tol=1e-13)


def test_closed_over_values_and_proximal_blocks_behind_operators():
    def solution(*data):
        sol = behind_operators(data, data, (np.zeros(10), np.zeros(3), np.zeros(6)))[0]
        return sol.x, sol.y, sol.multipliers

    rng = np.random.default_rng(0)
    A, B, c = rng.normal(size=(6, 10)), rng.normal(size=(6, 3)), rng.normal(size=6)
    x, y, data = cp.Variable(10), cp.Variable(3), (A, B, c, np.array(0.2))
    reference = clarabel(cp.norm1(x), [A @ x + B @ y == c, cp.norm(y) <= 0.2])
    assert_allclose(solution(*data)[0], x.value, atol=1e-5)
    assert_allclose(solution(*data)[2], -reference.constraints[0].dual_value, atol=1e-5)
    assert_derivatives(behind_operators, solution, data)


def test_a_failed_member_of_a_float32_batch_can_be_masked_out():
    D, b, weight = random_lasso(0)
    targets, weights = np.stack([b, 2 * b, b * np.nan, b]), np.array([1, 1, 1, -1]) * weight

    def loss(P, q, weights):
        one = lambda q, w: admm.solve(Quadratic(P, q), Prox(prox_l1, w), jnp.zeros_like(q))
        sol = jax.vmap(one)(q, weights)
        return jnp.where(sol.success[:, None], sol.y, 0).sum(), sol

    gradient = traced(jax.grad(loss, (0, 1, 2), has_aux=True))
    data = D.T @ D, -targets @ D, weights
    (by_P, by_q, by_weight), sol = gradient(*(v.astype("f") for v in data))
    assert list(sol.status) == [Status.SUCCESS] * 2 + [Status.NONFINITE] * 2
    assert sol.x.dtype == sol.y.dtype == jnp.float32 and np.isfinite(sol.x).all()
    assert "2 of 4" in sol.message
    assert np.isfinite(by_P).all() and not by_q[2:].any() and not by_weight[2:].any()
    for k in range(2):
        x = lasso_reference(D, targets[k], weight)
        used = abs(x) > 1e-6
        inverse = np.linalg.inv(D[:, used].T @ D[:, used]).sum(axis=0)
        assert_allclose(sol.y[k], x, atol=1e-4)
        assert_allclose(by_weight[k], -inverse @ np.sign(x[used]), rtol=1e-4)
        assert_allclose(by_q[k], -np.eye(20)[:, used] @ inverse, atol=1e-6)


def test_second_derivative():
    def solution(a):
        """exp(x) = a − 1 where x > 0."""
        return admm.solve(lambda x: jnp.exp(x) - a * x, Prox(prox_l1), 0.0).y

    second = traced(jax.jacfwd(jax.grad(solution)))
    assert_allclose(second(5.0), -1 / 16, rtol=1e-6)
    assert second(np.nan) == 0
