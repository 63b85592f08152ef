"""Data that were rounded to float32 count as known only to that rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import almjax
from almjax import admm, convex

POSITIVE, MEMBERS = convex.Nonnegative(), 6
distance = lambda t: lambda x: jnp.sum((x - t) ** 2)


def assert_solves_each(solve, draw, atol=1e-4):
    """`draw(rng)` gives exact data and the answer, and `solve` a solution and what to compare."""
    solve = jax.jit(solve)
    for seed in range(MEMBERS):
        data, expected = draw(np.random.default_rng(seed))
        sol, found = solve(*map(np.float32, data))
        assert sol.success, sol.message
        assert_allclose(found, expected, atol=atol)


def with_x(sol):
    return sol, sol.x


@pytest.mark.parametrize(
    "solve",
    [
        lambda *problem: almjax.solve(*problem, bounds=(0, None)),
        lambda *problem: convex.conic(*problem, cones=POSITIVE),
    ],
    ids=["solve", "conic"],
)
def test_marginals_whose_sums_differ_by_rounding(solve):
    def draw(rng):
        a, b = (v / v.sum() for v in rng.uniform(1, 2, (2, 5)))
        return (a, b), np.outer(b, a)

    entropy, start = lambda p: jnp.sum(p * jnp.log(p)), np.full((5, 5), 0.04)
    plan = lambda a, b: solve(entropy, lambda p: (p.sum(0) - a, p.sum(1) - b), start)
    assert_solves_each(lambda *data: with_x(plan(*data)), draw, atol=1e-6)


def dependent_rows(rng):
    """Return six rows of rank 2, a point to project onto them, the projection and its slope."""
    a, (p, t) = rng.normal(size=(6, 2)) @ rng.normal(size=(2, 4)), rng.normal(size=(2, 4))
    along = np.eye(4) - np.linalg.pinv(a, 1e-10) @ a
    return (a, a @ p, t), p + along @ (t - p), along


PROJECTIONS = {
    "solve": lambda a, b, t: almjax.solve(distance(t), lambda x: a @ x - b, 0 * t),
    "fit": lambda a, b, t: almjax.least_squares(lambda x: x - t, lambda x: a @ x - b, 0 * t),
    "conic": lambda a, b, t: convex.conic(
        distance(t), lambda x: a @ x - b, 0 * t, ineq=lambda x: 50 - x, cones=POSITIVE
    ),
    "admm": lambda a, b, t: admm.solve(
        admm.Quadratic(np.eye(4), -t), admm.Projection(lambda v: 0 * v), 0 * t, A=a, c=b
    ),
}


@pytest.mark.parametrize("project", PROJECTIONS.values(), ids=PROJECTIONS)
def test_rows_that_rounding_made_independent(project):
    def solve(a, b, t):
        slope, sol = jax.jacrev(lambda t: with_x(project(a, b, t))[::-1], has_aux=True)(t)
        return sol, jnp.vstack([sol.x, slope])

    def draw(rng):
        data, x, slope = dependent_rows(rng)
        return data, np.vstack([x, slope])

    assert_solves_each(solve, draw)


def test_bounds_that_leave_no_room_but_for_rounding():
    def draw(rng):
        lower = rng.dirichlet(np.ones(5))
        return (lower, rng.normal(size=5)), lower

    solve = lambda lower, t: with_x(
        almjax.solve(distance(t), lambda x: x.sum() - 1, 0 * t, bounds=(lower, None))
    )
    assert_solves_each(solve, draw, atol=1e-6)


def test_a_semidefinite_hessian_that_rounding_made_indefinite():
    def draw(rng):
        b, t = rng.normal(size=(3, 8)), rng.normal(size=8)
        return (b.T @ b, b.T @ b @ t, b), b @ t

    def solve(p, q, b):
        sol = almjax.solve(lambda x: x @ p @ x / 2 - q @ x, x0=0 * q)
        return sol, b @ sol.x

    assert_solves_each(solve, draw)


def test_collinear_features():
    def draw(rng):
        a, y = rng.normal(size=(20, 3)) @ rng.normal(size=(3, 5)), rng.normal(size=20)
        return (a, y), a @ np.linalg.pinv(a, 1e-10) @ y

    def solve(a, y):
        sol = almjax.least_squares(lambda x: a @ x - y, x0=np.zeros(5))
        return sol, a @ sol.x

    assert_solves_each(solve, draw)


def test_rows_that_clash_by_more_than_rounding_are_infeasible():
    b = jnp.array([1, 1.001])
    sol = almjax.solve(lambda x: x @ x, lambda x: x.sum() - b, np.zeros(3))
    assert sol.status == almjax.Status.INFEASIBLE


def test_an_ill_conditioned_mesh_is_not_taken_for_dependent_rows():
    n = 1000
    a = 1 + jnp.linspace(0, 1, n + 1)
    rows = lambda u: jnp.diff(a * jnp.diff(jnp.pad(u, 1))) * n**2 + 1
    sol, a = almjax.solve(lambda u: u @ u, rows, np.zeros(n)), np.asarray(a, float)
    matrix = np.diag(a[:-1] + a[1:]) - np.diag(a[1:-1], 1) - np.diag(a[1:-1], -1)
    assert sol.success
    assert_allclose(sol.x, np.linalg.solve(matrix, np.ones(n) / n**2), rtol=1e-5)
