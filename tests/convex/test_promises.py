"""What the status and `differentiable` promise, on planted quadratic programs."""

import functools

import numpy as np
import pytest
from compiling import traced
from numpy.testing import assert_allclose
from planted_programs import KINDS, barely_unbounded, planted

from almjax import Status
from almjax.convex import Nonnegative, barrier, conic

SEEDS = range(3)


@pytest.fixture(
    scope="module",
    params=[barrier, functools.partial(conic, cones=Nonnegative())],
    ids=["barrier", "conic"],
)
def solve(request):
    @traced
    def program(P, q, A, b, x0):
        return request.param(lambda x: x @ P @ x / 2 + q @ x, None, x0, ineq=lambda x: A @ x - b)

    return lambda p, x0=0: program(*p[:4], x0 + 0 * p.x)


@pytest.mark.parametrize("kind", KINDS)
def test_whether_a_solution_is_differentiable(solve, kind):
    for seed in SEEDS:
        sol = solve(planted(seed, kind))
        assert sol.success and sol.differentiable == KINDS[kind]


@pytest.mark.parametrize("seed", SEEDS)
def test_neither_an_offset_nor_a_tiny_start_matters(solve, seed):
    problem, offset = planted(seed), np.full(6, 1.7e9)
    assert_allclose(solve(problem, 1e-16).x, problem.x, atol=1e-5)
    sol = solve(problem.shifted(offset), offset)
    assert sol.success
    assert_allclose(sol.x - offset, problem.x, atol=1e-3)
    sol = solve(problem.contradictory().shifted(offset), offset)
    assert sol.status == Status.INFEASIBLE and not sol.differentiable


@pytest.mark.parametrize("slope", [1e-4, 3e-5])
def test_a_barely_unbounded_program_does_not_succeed_in_float32(solve, slope):
    for seed in range(12):
        assert not solve(barely_unbounded(seed, slope)).success
