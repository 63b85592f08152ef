"""The default method on equalities and penalties, against closed forms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import (
    CIRCLE,
    M_EQ,
    N,
    assert_solves,
    quadratics,
    solve_eq,
    two_circles,
    two_circles_solution,
)
from scipy.optimize import least_squares

import almjax
from almjax import Status


def test_circle_and_its_multiplier():
    sol = solve_eq(CIRCLE, [-2, 0.5])
    assert_solves(sol, [-1, -1], 1e-8)
    np.testing.assert_allclose([sol.multipliers.eq[0], sol.fun], [-0.5, -2], atol=1e-7)
    assert max(jax.tree.leaves(sol.residuals)) <= 1e-8


@pytest.mark.parametrize("omega", [1e-2, 1e-6, 1e-10, 1e-12])
@pytest.mark.parametrize("gap", [0, 1e-7, 1e-6, 1e-4, 1e-2, 0.3])
def test_inconsistent_rows(gap, omega):
    sol = solve_eq(two_circles(gap), [2, 1], omega)
    assert_solves(sol, two_circles_solution(gap, omega))
    assert sol.steps <= 60


@pytest.mark.parametrize("seed", range(20))
def test_random_linear_rows_with_mixed_omega(seed):
    """m > n, with two hard rows among soft ones."""
    rng = np.random.default_rng(seed)
    A, a, J, b = (rng.normal(size=shape) for shape in [(N, N), N, (M_EQ, N), M_EQ])
    H, omega = A @ A.T + np.eye(N), np.r_[0, 0, 10 ** rng.uniform(-8, 0, M_EQ - 2)]
    data = quadratics((H, a, 0), [(0, *row) for row in zip(J, b, strict=True)])
    truth = np.linalg.solve(np.block([[H, -J.T], [J, np.diag(omega)]]), -np.r_[a, b])
    sol = solve_eq(data, 10 * rng.normal(size=N), omega)
    assert_solves(sol, truth[:N])
    np.testing.assert_allclose(sol.multipliers.eq, truth[N:], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_least_eigenvector_in_any_units(seed):
    """Every other eigenvector is a saddle, and the start is one of them."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(N, N))
    _, vectors = np.linalg.eigh(A + A.T)
    unit_f, unit_c = 10 ** rng.uniform(-8, 8), 10 ** rng.uniform(-5, 5)
    data = quadratics((unit_f * (A + A.T), np.zeros(N), 0), [(2 * unit_c, np.zeros(N), -unit_c)])
    sol = solve_eq(data, vectors[:, 1 + seed % 3])
    assert_solves(sol, vectors[:, 0] * np.sign(sol.x @ vectors[:, 0]))


def test_start_where_every_gradient_vanishes():
    sol = solve_eq(quadratics((np.diag([4, 2]), [0, 0], 0), [(2, [0, 0], -2)]), [0, 0])
    assert_solves(sol, [0, np.sign(sol.x[1]) * 2**0.5])


@pytest.mark.parametrize("method", [almjax.MALM(), almjax.MALM(almjax.schedules.Adaptive(1.0))])
def test_objective_that_a_mild_penalty_cannot_hold(method):
    data = quadratics((np.diag([-1e6, 2]), [0, 0], 0), [(0, [1, 0], -1)])
    assert_solves(solve_eq(data, [0, 1], method=method), [1, 0])


def test_constraint_far_away_is_not_infeasible():
    sol = solve_eq(quadratics((1, [0, 0], 0), [(0, [1, 1], -2e9)]), [0, 0])
    assert_solves(sol, [1e9, 1e9], atol=10)


def test_infeasible_ends_at_the_least_violation_in_the_users_units():
    sol = solve_eq(quadratics((1, [0], 0), [(0, [1], -1), (0, [10], -20)]), [5])
    assert sol.status == Status.INFEASIBLE and sol.steps <= 30
    np.testing.assert_allclose(sol.x[0], 201 / 101, atol=1e-5)
    assert "c[0] by 0.99, c[1] by 0.099" in sol.message


@pytest.mark.parametrize("lift", [1e-5, 1, 1e4])
def test_sphere_that_never_reaches_zero(lift):
    sol = solve_eq(quadratics((0, [1, 1], 0), [(2, [0, 0], lift)]), [1, 1])
    assert sol.status == Status.INFEASIBLE and sol.steps <= 3 * 40  # It takes three attempts.
    np.testing.assert_allclose(sol.x, 0, atol=1e-3 * max(lift, 1) ** 0.5)


@pytest.mark.parametrize("objective", [(0, [1, 1], 0), (-1, [0, 0], 0)])
def test_unbounded(objective):
    sol = solve_eq(quadratics(objective, [(0, [1, -1], 0)]), [1, 1])
    assert sol.status == Status.UNBOUNDED and np.isfinite(sol.x).all()


def test_out_of_steps():
    sol = solve_eq(CIRCLE, [-20, 5], max_steps=2)
    assert sol.status == Status.MAX_STEPS and sol.steps == 2 and "max_steps" in sol.message


def test_nan_data_returns_the_start():
    sol = solve_eq(quadratics((0, [1, 1], 0), [(2, [0, 0], np.nan)]), [3, 4])
    assert sol.status == Status.NONFINITE and sol.steps == 0
    np.testing.assert_array_equal(sol.x[:2], [3, 4])


def awkward(x, which):
    """One compilation for several scalar functions."""
    functions = [
        lambda x: x - jnp.log(x),
        lambda x: -jnp.log(x),
        lambda x: jnp.sqrt((x - 1) ** 2) + (x - 3) ** 2,
        lambda x: jnp.maximum(x - 1, 2 - 2 * x),
        lambda x: (x - 1) ** 4,
        lambda x: x**3 + x**4,
    ]
    return jax.lax.switch(which, functions, x)


@pytest.mark.parametrize(
    "which, x0, x, atol",
    [(0, 50.0, 1, 1e-7), (2, 1.0, 2.5, 1e-7), (4, 3.0, 1, 1e-3), (5, 0.0, -0.75, 1e-7)],
    ids=["nan-at-a-trial-point", "nan-gradient-at-the-start", "degenerate", "inflection"],
)
def test_awkward_functions(which, x0, x, atol):
    if which == 5:
        x0 -= 1e-3  # At the inflection itself, every condition up to second order holds.
    sol = almjax.solve(awkward, None, x0, (which,))
    assert sol.success, sol.message
    np.testing.assert_allclose(sol.x, x, atol=atol)


@pytest.mark.parametrize("which, status", [(1, Status.UNBOUNDED), (3, Status.STALLED)])
def test_no_success_without_a_stationary_point(which, status):
    assert almjax.solve(awkward, None, 3.3, (which,)).status == status


def test_dependent_rows_with_a_vanishing_gradient():
    """At the solution the two rows share one gradient, so the multipliers are not unique."""
    objective = np.diag([2, 2, 2, 0]), np.zeros(N), 0
    rows = [(np.diag([0, 2, -2, 0]), [1, 0, 0, 0], -1), (np.diag([2, 2, 0, -2]), np.zeros(N), -1)]
    sol = solve_eq(quadratics(objective, rows), [1, 1, 0, 0])
    assert sol.success, sol.message
    assert sol.fun <= 1 + 1e-6


def test_convergence_is_superlinear_and_recorded():
    sol = solve_eq(CIRCLE, [-2, 0.5], history=30)
    errors = np.maximum(sol.history.stationarity, sol.history.feasibility)
    assert np.isnan(errors[sol.steps + 1 :]).all()
    assert errors[sol.steps] <= errors[sol.steps - 1] ** 1.5
    assert sol.history.fun[sol.steps] == sol.fun


def test_float32_pytrees_and_scan():
    f = lambda x, r: x["a"].sum() + x["b"]
    c = lambda x, r: {"sphere": x["a"] @ x["a"] + x["b"] ** 2 - 3 * r**2}

    def follow(x, r):
        sol = almjax.solve(f, c, x, (r,))
        return sol.x, sol

    x0 = {"a": jnp.float32([-2, 0.5]), "b": jnp.float32(0)}
    radii = jnp.float32([1, 2, 30, 0.1])
    _, sol = jax.lax.scan(follow, x0, radii)
    assert sol.success.all(), sol.message
    chex.assert_trees_all_close(sol.x["b"], -radii, rtol=1e-4)
    chex.assert_trees_all_close(sol.multipliers.eq, {"sphere": -0.5 / radii}, rtol=1e-3)
    chex.assert_type([sol.x["a"], sol.fun], jnp.float32)


def test_without_an_objective_the_size_of_omega_is_immaterial():
    t = np.linspace(0, 4, 20)
    data = 300 * np.exp(-t) + np.random.default_rng(0).normal(0, 10, 20)
    nothing, misfit = lambda p: 0.0, lambda p: p[0] * jnp.exp(p[1] * t) - data
    truth = least_squares(misfit, [300, -1], xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    for omega in (1e6, 1.0, 1e-12):
        sol = almjax.solve(nothing, misfit, [100.0, 0.0], omega=omega)
        assert_solves(sol, truth, 1e-5)
        assert sol.steps <= 25
