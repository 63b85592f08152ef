"""Flat minima, saturated fits and dependent rows end at the answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import assert_solves, quadratics, solve_eq
from scipy.optimize import linprog

import almjax


@pytest.mark.parametrize("seed", range(5))
def test_a_quartic_minimum_of_zero_on_a_curved_row_stops(seed):
    f = lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4
    c = lambda x: x @ x + x[0] * x[2] - 4
    sol = almjax.solve(f, c, np.random.default_rng(seed).uniform(0.3, 3, 3))
    assert sol.success and sol.steps < 80, sol.message
    assert_allclose(abs(sol.x), 1, atol=1e-3)


def growth(p, t, data):
    return p[0] * jnp.exp(p[1] / (t + p[2])) - data


def test_no_success_in_a_narrow_valley_or_on_a_plateau():
    t, truth = np.linspace(40, 130, 14), np.array([0.01, 5000, 300])
    fit = jax.jit(lambda x0: almjax.least_squares(growth, None, x0, (t, growth(truth, t, 0))))
    wobbles = (np.random.default_rng(seed).uniform(0.9, 1.1, 3) for seed in range(80))
    solved = [sol.x for sol in (fit(np.array([2, 3e5, 2e4]) * w) for w in wobbles) if sol.success]
    assert len(solved) >= 72 and np.allclose(solved, truth, rtol=1e-5)


@pytest.mark.parametrize("rate", [0.5, 1.0, 1.5])
def test_a_rate_whose_exponential_has_died_out_at_the_start(rate):
    t = np.arange(0.0, 200, 10)
    misfit = lambda p: p[0] + p[1] * jnp.exp(-p[2] * t) - (0.4 + 2 * np.exp(-0.02 * t))
    assert_solves(almjax.least_squares(misfit, None, [50, 100, rate]), [0.4, 2, 0.02])


def test_a_start_far_out_on_a_tail_is_not_taken_for_unboundedness():
    for x0 in (12.0, 16.0, 20.0):
        assert_solves(almjax.solve(lambda x: -jnp.exp(-(x @ x) / 2), None, [x0, 1.0]), [0, 0])


@pytest.mark.parametrize("seed", range(10))
def test_rows_that_are_dependent_on_the_feasible_set_only(seed):
    """The second row is c − c² for the plane c, so their linearisations clash off that plane."""
    rng = np.random.default_rng(seed)
    a, target = rng.normal(size=(2, 4))
    rows = [(0, a, -1), (-2 * np.outer(a, a), 3 * a, -2)]
    sol = solve_eq(quadratics((1, -target, 0), rows), rng.normal(0, 3, 4))
    assert_solves(sol, target - a * (a @ target - 1) / (a @ a))


@pytest.mark.parametrize("seed", range(10))
def test_a_product_whose_factors_both_vanish(seed):
    product = np.array([[0, 1], [1, 0]])
    data = quadratics((1, [0, 0, -1], 0), [(product, [0, 0], 0)])
    assert_solves(solve_eq(data, np.random.default_rng(seed).normal(size=4)), [0, 0, 1, 0])


@pytest.mark.parametrize("dust", [1e-17, -3e-16, 1e-30])
def test_a_slope_that_should_be_zero_gives_no_unit(dust):
    """Only the first row has a size at the start, and it reaches x₁ through rounding alone."""
    rows = [(0, [1, dust, 0, 0], -1), (0, [1, -1, 1, 0], 0), (0, [0, 1, 1, -1], 0)]
    sol = solve_eq(quadratics((1, [0, 0, 0, 0], 0), rows), np.zeros(4))
    assert_solves(sol, [1, 0.5, -0.5, 0])


def bell(p, t):
    shape = lambda p: p[0] * jnp.exp(-(((t - p[2]) / p[1]) ** 2) / 2)
    return shape(p) - shape(np.array([0.4, 4.0, 450.0]))


def test_no_success_for_a_bell_that_misses_the_data():
    t, found = np.linspace(400, 500, 35), []
    fit = jax.jit(lambda x0: almjax.solve(lambda *_: 0.0, bell, x0, (t,), omega=1.0))
    for rng in map(np.random.default_rng, range(12)):
        width, away = rng.uniform(3, 10), rng.choice([-1, 1]) * rng.uniform(80, 110)
        sol = fit(np.array([0.1, width, 450 + away]))
        r, J = bell(sol.x, t), jax.jacfwd(bell)(sol.x, t)
        stationary = (abs(r @ J) <= 1e-5 * np.linalg.norm(r) * np.linalg.norm(J, axis=0)).all()
        assert not sol.success or stationary or np.linalg.norm(r) < 1e-8
        near = fit(np.array([0.1, width, 450 + away / 20]))
        found.append(near.success and np.linalg.norm(bell(near.x, t)) < 1e-8)
    assert sum(found) >= 10


@pytest.mark.parametrize("seed", range(10))
def test_a_linear_program_with_many_solutions_stops_at_one(seed):
    """A transport problem with tied costs has a dependent row and a face of solutions."""
    rng = np.random.default_rng(seed)
    cost, plan = rng.integers(1, 4, 16).astype(float), rng.integers(0, 3, 16)
    sums = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))])
    amounts = sums @ plan
    f, c = lambda x: cost @ x, lambda x: sums @ x - amounts
    sol = almjax.solve(f, c, np.zeros(16), bounds=(0, None))
    assert sol.success and sol.steps <= 20, sol
    assert_allclose(sol.fun, linprog(cost, A_eq=sums, b_eq=amounts).fun, rtol=1e-8)


def test_an_unfinished_solve_prefers_less_violation_to_a_lower_objective():
    start = np.full(4, 1e3)
    sol = solve_eq(quadratics((-2, [0, 0, 0, 0], 0), [(2, [0, 0, 0, 0], -1)]), start, max_steps=4)
    assert not sol.success and np.linalg.norm(sol.x) < np.linalg.norm(start) / 4


def test_an_objective_that_fades_to_zero_is_not_unbounded():
    sol = almjax.solve(lambda x: 1 / x, None, 1.0)
    assert sol.status != almjax.Status.UNBOUNDED and sol.fun < 1e-12


@pytest.mark.parametrize("size", [1e-7, 1e-10])
def test_a_row_that_is_nearly_flat_and_nearly_zero_at_the_start(size):
    hyperbola = (np.diag([2.0, -4.0]), [0, 0], 0)
    sol = solve_eq(quadratics((1, [-3, -1], 0), [hyperbola]), [size, size])
    along = np.array([2**0.5, 1]) / 3**0.5
    assert_solves(sol, along * (along @ [3, 1]))


def expanded_bowl(x, H, b, constant):
    return x @ H @ x / 2 - b @ x + constant


def solves_a_bowl(seed):
    rng = np.random.default_rng(seed)
    axes, bottom = np.linalg.qr(rng.normal(size=(5, 5)))[0], rng.normal(0, 2, 5)
    H = axes * np.logspace(-1, 4.5, 5) @ axes.T
    data = tuple(map(np.float32, (H, H @ bottom, bottom @ H @ bottom / 2)))
    with jax.enable_x64(False):
        sol = almjax.solve(expanded_bowl, None, np.ones(5), data)
    error = np.asarray(sol.x) - bottom
    assert error @ H @ error / 2 < np.finfo(np.float32).eps * abs(bottom) @ abs(H) @ abs(bottom)
    assert sol.success or sol.status == almjax.Status.STALLED
    return sol.success and sol.steps < 30


def test_bowls_whose_terms_cancel_are_solved_as_far_as_float32_shows():
    """f is a difference of terms of 1e5, so its rounding hides the gain of the last steps.

    In a few, which differ by processor, rounding alone makes a Newton step too long to succeed.
    """
    assert sum(map(solves_a_bowl, range(40))) >= 34


def stock_cost(x, demand):
    made, stored = x.reshape(2, -1)
    return np.array([1.0, 9, 2, 8, 3, 7]) @ made + 0.5 * stored.sum() + 1e-6 * made @ made


def curved_stock_cost(x, demand):
    return stock_cost(x, demand) + 1e-12 * jnp.sum(x**3)


def stock_balance(x, demand):
    made, stored = x.reshape(2, -1)
    return made - jnp.diff(stored, prepend=0) - demand


@pytest.mark.parametrize("cost", [stock_cost, curved_stock_cost])
@pytest.mark.parametrize("dust", [0, 2e-16, -3e-17, 1e-13])
def test_a_right_hand_side_that_should_be_zero_gives_no_unit(cost, dust):
    """Goods are best made in the cheap periods, which have no demand, and stored for the next."""
    demand = np.array([dust, 300, dust, 200, dust, 0])
    sol = almjax.solve(cost, stock_balance, np.zeros(12), (demand,), bounds=(0, None))
    assert sol.success and sol.steps < 30, sol.message
    assert_allclose(sol.x[:6], [300, 0, 200, 0, 0, 0], atol=1e-2)


def test_huge_multipliers_after_a_restart_excuse_no_slope():
    """Stable sets of random graphs. A row vanishes with its gradient where both its ends do."""
    f = lambda x, _: -jnp.sum(x.sum(0) ** 2)
    c = lambda x, edges: jnp.append(jnp.sum(x[edges[0]] * x[edges[1]], 1), jnp.sum(x * x) - 1)

    @jax.jit
    def slope(x0, edges):
        sol = almjax.solve(f, c, x0, (edges,))
        lagrangian = lambda x: f(x, edges) - sol.multipliers.eq @ c(x, edges)
        return sol.success, abs(jax.grad(lagrangian)(sol.x)).max()

    runs = []
    for rng in map(np.random.default_rng, range(60)):
        edges = np.array(np.triu_indices(12, 1))[:, rng.choice(66, 22, replace=False)]
        runs.append(slope(rng.uniform(0, 1, (12, 2)), edges))
    solved, slopes = map(np.array, zip(*runs, strict=True))
    assert solved.sum() > 30 and slopes[solved].max() < 1e-4


@pytest.mark.parametrize("size", [1e7, 1e10])
def test_curvature_from_multipliers_that_cancel_hides_no_slope(size):
    """The second row repeats the first, but for a curvature that huge multipliers magnify."""
    line = lambda x: x[0] + 2 * x[1] - 1
    c = lambda x: jnp.stack([line(x), line(x) + line(x) ** 2])
    earlier = almjax.Multipliers(eq=size * np.array([1.0, -1.0]))
    solve = functools.partial(almjax.solve, lambda x: x @ x, c, [3.0, -1.0], warm_start=earlier)
    assert solve(max_steps=0).residuals.stationarity > 0.1
    np.testing.assert_allclose(solve().x, [0.2, 0.4], atol=1e-4)
