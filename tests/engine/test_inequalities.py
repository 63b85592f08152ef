"""Inequalities and bounds with the default method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import N, assert_solves, c, f, g, planted, quadratics, solve_all

import almjax
from almjax import Status


@pytest.mark.parametrize("seed", range(25))
def test_planted_solution_and_multipliers(seed):
    data, lower, (x, lam, mu, z) = planted(seed, n_eq=seed % 2)
    spread = 0.3 if seed % 2 else 30  # A convex one is solved from anywhere.
    sol = solve_all(data, x + spread * np.random.default_rng(seed).normal(size=N), lower)
    assert_solves(sol, x)
    found = sol.multipliers
    np.testing.assert_allclose(np.r_[found.eq, found.ineq], np.r_[lam, mu], atol=1e-6)
    np.testing.assert_allclose(np.r_[found.lower, found.upper], np.r_[z, 0 * z], atol=1e-6)


@pytest.mark.parametrize("seed", range(15))
def test_warm_start_after_a_small_change(seed):
    data, lower, (x, *_) = planted(seed)
    first = solve_all(data, x + 0.1, lower)
    changed = data._replace(a=1.0025 * data.a, b=0.9975 * data.b)
    warm = solve_all(changed, first.x, lower, warm_start=first)
    assert_solves(warm, solve_all(changed, x, lower).x)
    assert warm.steps <= 3


def test_warm_start_from_another_problem_still_solves():
    data, lower, _ = planted(0, n_eq=0)
    other, other_lower, (x, *_) = planted(1, n_eq=0)
    first = solve_all(data, np.zeros(N), lower)
    assert_solves(solve_all(other, first.x, other_lower, warm_start=first), x)


@pytest.mark.parametrize("omega", [1.0, 1e-4, 1e-10])
def test_soft_inequalities_that_contradict(omega):
    """x ≥ 2 and x ≤ 1 pull with different weights; x ≥ −5 costs nothing."""
    data = quadratics((1, [0], 0), ineq=[(0, [1], -2), (0, [-1], 1), (0, [1], 5)])
    sol = solve_all(data, [7], ineq_omega=[omega / 3, omega, omega])
    x = 7 / (4 + omega)
    assert_solves(sol, [x])
    wanted = np.array([3 * (2 - x), x - 1, 0]) / omega
    np.testing.assert_allclose(sol.multipliers.ineq, wanted, rtol=1e-6, atol=1e-7)


def test_equal_bounds_fix_a_variable():
    data = quadratics(([[2, -2], [-2, 2]], [1, 0], 0))
    sol = solve_all(data, [5, 0], lower=[4], upper=[4])
    assert_solves(sol, [4, 4])
    assert sol.x[0] == 4
    np.testing.assert_allclose(sol.multipliers.lower[0], 1, atol=1e-7)


def test_symmetric_start_leaves_the_saddle():
    data = quadratics((-2, [0, 0], 0), ineq=[(0, [-1, -1], 10)])
    sol = solve_all(data, [2, 2], lower=[0, 0])
    assert sol.success
    np.testing.assert_allclose(np.sort(sol.x[:2]), [0, 10], atol=1e-6)


def test_feasible_set_without_interior():
    data = quadratics((1, [-3, 1], 0), ineq=[(0, [1, 1], -1), (0, [-1, -1], 1)])
    assert_solves(solve_all(data, [9, 9]), [2.5, -1.5])


def test_start_that_jams_line_search_interior_methods():
    """The example of Wächter and Biegler."""
    rows = [(np.diag([2, 0, 0]), [0, -1, 0], -1), (0, [1, 0, -1], -0.5)]
    sol = solve_all(quadratics((0, [1, 0, 0], 0), rows), [-2, 1, 1], lower=[-np.inf, 0, 0])
    assert_solves(sol, [1, 0, 0.5])


def test_infeasible_ends_promptly_at_the_least_violation():
    data = quadratics((2, [0, 0], 0), [(0, [1, 1], -1)], [(0, [1, 0], -2)])
    sol = solve_all(data, [1, 2], lower=[0, 0])
    assert sol.status == Status.INFEASIBLE and sol.steps <= 30
    np.testing.assert_allclose(sol.x[:2], [1.5, 0], atol=1e-5)


def test_traced_bounds_may_be_infinite_equal_or_crossed():
    data = quadratics((1, [-1, -1, -1, -1], 0))
    solve = lambda *bounds: almjax.solve(f, c, jnp.zeros(N), (data,), ineq=g, bounds=bounds)
    lower, upper = jnp.array([[-jnp.inf, 2, 3, 1, jnp.nan], [jnp.inf, jnp.inf, 3, 0, 1]])
    sol = jax.vmap(solve)(lower, upper)
    assert sol.status.tolist() == [Status.SUCCESS] * 3 + [Status.INVALID_INPUT] * 2
    np.testing.assert_allclose(sol.x[:3, 0], [1, 2, 3], atol=1e-7)


def test_functions_are_never_evaluated_outside_the_bounds():
    seen = []

    def entropy(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum(x * jnp.log(x)) + 12 * x[0]

    sol = almjax.solve(entropy, lambda x: x.sum() - 1, [-1.0, 3.0], bounds=(0, 1))
    jax.effects_barrier()
    assert_solves(sol, jax.nn.softmax(jnp.array([-12.0, 0])), 1e-8)
    assert np.min(seen) >= 0 and np.max(seen) <= 1


def test_a_problem_without_walls_holds_no_barrier():
    data = quadratics((1, [0], 0))
    program = lambda **options: (
        jax.jit(lambda x: almjax.solve(f, c, x, (data,), **options)).lower(jnp.ones(N)).as_text()
    )
    assert "log_plus_one" in program(bounds=(0, 1)) and "log_plus_one" not in program()


def test_a_chain_of_inequalities_with_huge_multipliers_does_not_jam_the_barrier():
    """The highest convex sequence with limited slopes. Nearly every row holds it."""
    n, rise = 60, 0.03
    path = lambda r: jnp.concatenate([jnp.ones(2), r])
    limits = lambda r: (
        jnp.concatenate(
            [2 * np.cos(0.02) / path(r)[1:-1] - 1 / path(r)[:-2] - 1 / r, rise - jnp.diff(path(r))]
        )
        * np.repeat([-1, 1], [n, n + 1])
    )
    sol = almjax.solve(lambda r: -r.mean(), None, np.full(n, 1.5), ineq=limits, bounds=(1, 3))
    highest = [1.0, 1.0]
    for _ in range(n):
        straight = 1 / (2 * np.cos(0.02) / highest[-1] - 1 / highest[-2])
        highest.append(min(straight, highest[-1] + rise))
    assert_solves(sol, highest[2:])
    assert sol.steps <= 50


def test_a_truss_is_sized_from_a_start_with_no_stiffness():
    """The lightest truss with a limited sag, in displacements and areas. Its rows are bilinear."""
    nodes = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [2, 0], [2, 1]])
    tails, heads = [0, 1, 0, 1, 2, 2, 3, 2, 3, 4], [2, 3, 3, 2, 3, 4, 5, 5, 4, 5]
    ends = np.eye(6)[heads] - np.eye(6)[tails]
    lengths = np.linalg.norm(ends @ nodes, axis=1)
    stretch = (ends[:, 2:, None] * (ends @ nodes)[:, None]).reshape(10, 8) / lengths[:, None]
    loads = 600.0 * np.array([0, -1, 0, 0, 0, -1, 0, 0])
    balance = lambda x: stretch.T @ (x[8:] / lengths * (stretch @ x[:8])) - loads
    bounds = np.repeat([-5, 0.5], [8, 10]), np.inf
    sol = almjax.solve(lambda x: lengths @ x[8:], balance, np.zeros(18), bounds=bounds)
    assert sol.success and abs(balance(sol.x)).max() < 1e-6
    np.testing.assert_allclose(sol.x[:8].min(), -5)
