"""A status is a promise about the user's problem, whatever its units and the start."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted_programs import KINDS, planted

from almjax import Status, admm

from .families import assert_fails, in_other_units, qp, qp_reference, random_qp

SEEDS = range(10)
DTYPES = [np.float64, np.float32]


def solve_in_other_units(problem, seed, dtype, digits=4, **options):
    problem, units = in_other_units(problem, seed, digits)
    return qp(*(v.astype(dtype) for v in problem), **options), units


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


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("seed", SEEDS)
def test_infeasible_in_any_units(seed, dtype):
    P, q, A, lower, upper = random_qp(seed)
    A[0], lower[0], upper[0] = A[1] + A[2], upper[1] + upper[2] + 0.1, np.inf
    sol, _ = solve_in_other_units((P, q, A, lower, upper), seed, dtype)
    assert_fails(sol, Status.INFEASIBLE)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("seed", SEEDS)
def test_unbounded_in_any_units(seed, dtype):
    P, q, A, lower, upper = random_qp(seed)
    ray = np.random.default_rng([seed, 2]).normal(size=6)
    across = np.eye(6) - np.outer(ray, ray) / (ray @ ray)
    q, A[4:] = q @ across - ray, A[4:] @ across
    lower[:4], upper[:4] = np.where(A[:4] @ ray > 0, [[-1], [np.inf]], [[-np.inf], [1]])
    sol, _ = solve_in_other_units((across @ P @ across, q, A, lower, upper), seed, dtype)
    assert_fails(sol, Status.UNBOUNDED)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_solution_at_the_origin_is_found(seed, dtype):
    P, _, A, *_ = random_qp(seed, rank=6 * (seed % 2))
    cone = P, A[:8].sum(axis=0), A, np.zeros(12), np.full(12, np.inf)
    sol, _ = solve_in_other_units(cone, seed, dtype, x0=np.ones(6, dtype))
    assert sol.success and not sol.x.any()


@pytest.mark.parametrize("dtype, accuracy", [(np.float64, 1e-7), (np.float32, 1e-4)])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_solution_without_multipliers_is_found(seed, dtype, accuracy):
    P, q, A, *_ = random_qp(seed, rank=2 * (seed % 2))
    flat = P, 0 * q, A, A @ q - 5, A @ q + 5
    sol, units = solve_in_other_units(flat, seed, dtype)
    assert sol.success and abs(A @ (sol.x * units - q)).max() <= 5 + 5 * accuracy
    assert_allclose(P @ (sol.x * units), 0, atol=10 * accuracy)


@pytest.mark.parametrize("dtype, accuracy", [(np.float64, 1e-6), (np.float32, 1e-3)])
@pytest.mark.parametrize(
    "size, start, rho", [(1e-9, 1, None), (1, 1e15, None), (1, 0, 1e12), (1, 0, 1e-12), (1e9, 1, 1)]
)
def test_a_bad_start_or_rho_does_not_loosen_the_test(size, start, rho, dtype, accuracy):
    for seed in SEEDS:
        P, q, A, lower, upper = problem = random_qp(seed, rank=4 * (seed % 2))
        resized = (v.astype(dtype) for v in (P / size, q, A, size * lower, size * upper))
        sol, x = qp(*resized, np.full(6, start, dtype), rho=rho), qp_reference(*problem)
        assert sol.success
        assert_allclose(sol.x / size, x, atol=accuracy * abs(x).max())


def solve_planted(p, x0=0):
    return qp(*p[:4], p.b + np.inf, x0 + 0 * p.x)


@pytest.mark.parametrize("kind", KINDS)
def test_whether_a_solution_is_differentiable(kind):
    for seed in SEEDS:
        sol = solve_planted(planted(seed, kind))
        assert sol.success and sol.differentiable == KINDS[kind]


@pytest.mark.parametrize("seed", SEEDS)
def test_neither_an_offset_nor_a_tiny_start_matters(seed):
    problem, offset = planted(seed), np.full(6, 1.7e9)
    assert_allclose(solve_planted(problem, 1e-16).x, problem.x, atol=1e-6)
    for start in 0, offset:
        sol = solve_planted(problem.shifted(offset), start)
        assert sol.success
        assert_allclose(sol.x - offset, problem.x, atol=1e-3)
        sol = solve_planted(problem.contradictory().shifted(offset), start)
        assert not sol.success and not sol.differentiable


def test_an_operator_without_a_derivative_solves_and_is_not_differentiable():
    clip = lambda v: jax.pure_callback(lambda v: np.maximum(v, 0), jax.typeof(v), v)
    target = np.array([1.0, -2.0])
    sol = admm.solve(admm.Quadratic(np.eye(2), -target), admm.Projection(clip), np.zeros(2))
    assert sol.success and not sol.differentiable
    assert_allclose(sol.y, [1, 0], atol=1e-6)
