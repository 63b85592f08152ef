"""Ordinary problems whose start says little about their scales, and what a failure returns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import almjax
from almjax import Status


@pytest.mark.parametrize("precision", [None, jnp.float32])
def test_a_membrane_under_a_load_from_zero(precision):
    n = 200
    stiffness = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * n
    load = np.cos(np.arange(n) / 50) / n
    energy = lambda u: n * jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / 2 - load @ u
    sol = almjax.solve(energy, x0=np.zeros(n), precision=precision)
    assert sol.success and sol.steps <= 5, sol
    assert_allclose(sol.x, np.linalg.solve(stiffness, load), atol=1e-4 if precision else 1e-10)


@pytest.mark.parametrize("top", [1e5, 1e10, 1e15])
def test_a_start_in_the_middle_of_a_generous_box(top):
    f = lambda x: (x[0] - 3) ** 2 + (x[1] - x[0]) ** 2
    sol = almjax.solve(f, x0=np.full(2, top / 2), bounds=(0, top))
    assert sol.success and sol.steps <= 20, sol
    assert_allclose(sol.x, 3, rtol=1e-7)


@pytest.mark.parametrize(("power", "start"), [(2, [-3e3, 50]), (2, [2e4, -1e3]), (3, [-90.0, 70])])
def test_a_curved_valley_from_far_away(power, start):
    f = lambda x: 50 * (x[1] - x[0] ** power) ** 2 + (x[0] - 2) ** 2
    sol = almjax.solve(f, x0=np.array(start))
    assert sol.success and sol.steps <= (100 if power == 2 else 500), sol
    assert_allclose(sol.x, [2, 2**power], rtol=1e-6)


def test_full_steps_on_trust_never_end_a_solve_on_a_higher_point():
    f = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    solve = jax.jit(lambda steps: almjax.solve(f, x0=np.array([-3e3, 1e3]), max_steps=steps).fun)
    values = np.array([solve(steps) for steps in range(90)])
    assert values[-1] < 1e-15 and (values[20:] <= values[10]).all()


@pytest.mark.parametrize("hessian", [None, almjax.BFGS()])
@pytest.mark.parametrize("row", [None, lambda x: x[1] - x[3]])
def test_a_huge_term_hides_no_other_variable(row, hessian):
    f = lambda x: -1e13 * x[0] + (x[1] ** 2 - 1) ** 2 + jnp.cosh(x[2] - 2) + (x[3] ** 2 - 1) ** 2
    sol = almjax.solve(f, row, np.array([0, 0.1, 0, 0.1]), bounds=(-9, 9), hessian=hessian)
    assert sol.success or hessian, sol
    assert not sol.success or np.allclose(abs(sol.x), [9, 1, 2, 1], atol=1e-4)


@pytest.mark.parametrize("distance", [1e-1, 1e-4, 1e-8, 1e-14, 0])
def test_a_regulator_takes_few_steps_however_near_its_goal(distance):
    """A cart rests at 3 m against a wind, so some variables are tiny and others are not."""

    def rows(z):
        state = jnp.vstack([np.array([3 + distance, 0]), z[:, :2]])
        speed, push = state[:-1, 1], jnp.sin(z[:, 2]) - 0.4 - state[:-1, 1] ** 3
        return jnp.diff(state, axis=0) - 0.1 * jnp.c_[speed, push]

    goal = np.array([3, 0, np.arcsin(0.4)])
    guess = np.tile(goal + distance, (20, 1))
    sol = almjax.solve(lambda z: jnp.sum((z - goal) ** 2), rows, guess, bounds=(-5, 5))
    assert sol.success and sol.steps <= 5, sol


@pytest.mark.parametrize("x0", [[1e17, 1e17], [3e16, 3e16 + 4]])
def test_a_slope_that_rounding_hides_far_along_a_ray_is_no_success(x0):
    assert not almjax.solve(lambda x: (x[0] - x[1]) ** 2 - x.sum() / 100, x0=np.array(x0)).success


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_a_valley_of_minimisers_is_a_success_and_is_not_wandered(origin):
    delays = np.array([0.3, -1.1, 0.9])
    f = lambda t: jnp.sum((t - jnp.roll(t, 1) - delays) ** 2)
    sol = almjax.solve(f, x0=origin + np.array([0.0, 1, 3]))
    again = almjax.solve(f, x0=sol.x)
    assert sol.success and again.success and np.isclose(sol.fun, delays.sum() ** 2 / 3, rtol=1e-4)
    assert_allclose(again.x - sol.x, 0, atol=1e-5)


def test_a_fit_along_an_asymptote_is_no_success():
    """Points on a line are fitted ever better by ever larger circles."""
    t = np.linspace(-3, 3, 7)
    points = np.c_[t, 0.3 * (-1) ** np.arange(7) * t**2 * np.sign(t) + 0.5 * t]
    misfit = lambda p: jnp.linalg.norm(points - p[:2], axis=1) - p[2]
    for start in [-50, 100, 110], [-5e3, 1e4, 1.1e4]:
        sol = almjax.least_squares(misfit, x0=np.array(start, float))
        assert not sol.success or abs(sol.x).max() < 1e5


@pytest.mark.parametrize("method", [almjax.MALM(), almjax.ExactPenalty()], ids=["MALM", "exact"])
def test_a_failure_returns_the_lowest_feasible_point_that_it_met(method):
    """The derivative has the wrong sign, so every step is led astray."""
    wrong = jax.custom_jvp(lambda x: x)
    wrong.defjvp(lambda x, dx: (x[0], -dx[0]))
    f, c = lambda x: jnp.sum((wrong(x) - 1) ** 2), lambda x: x[0] - x[1]
    start, seen = np.array([1.1, 1.1]), []
    watch = lambda step, x, entry: seen.append(x)
    sol = almjax.solve(f, c, start, bounds=(-4, 4), method=method, max_steps=10**5, callback=watch)
    assert sol.status == Status.STALLED
    assert abs(c(sol.x)) < 1e-5 and np.isclose(sol.fun, f(sol.x))
    assert sol.fun <= 1.01 * min(f(x) for x in seen if abs(c(x)) < 1e-8)


def test_a_failure_with_no_feasible_point_returns_the_least_violated():
    seen, c = [], lambda x: abs(x - np.array([1, -2])).sum() + 1
    sol = almjax.solve(jnp.sum, c, np.array([4.0, 3]), callback=lambda _, x, __: seen.append(c(x)))
    assert sol.status == Status.STALLED and c(sol.x) == min(seen) < seen[0]


def test_a_solve_that_is_cut_short_returns_its_last_point():
    seen, c = [], lambda x: x @ x - 2
    watch = lambda step, x, entry: seen.append(x)
    sol = almjax.solve(jnp.sum, c, np.array([1.0, -1]), max_steps=1, callback=watch)
    assert sol.status == Status.MAX_STEPS and c(sol.x) > 1e-3
    assert_allclose(sol.x, seen[-1])
