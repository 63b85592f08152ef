"""Schedules and methods: each solves what it should, and the presets agree where they must."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import traced
from problems import (
    CIRCLE,
    assert_solves,
    c,
    f,
    g,
    planted,
    quadratics,
    solve_all,
    solve_eq,
    stack,
    two_circles,
    two_circles_solution,
)

import almjax
from almjax import Status, schedules
from almjax._fits import levenberg_marquardt

TIGHTENING = [
    schedules.BestViolation(),
    schedules.BestViolation(increase=True),
    schedules.ToleranceDriven(),
    schedules.PerConstraint(),
    schedules.LastViolation(),
    schedules.DifficultyDriven(),
]
name = lambda value: type(value).__name__


@pytest.mark.parametrize("schedule", TIGHTENING, ids=name)
@pytest.mark.parametrize("start", [1.0, 1e-2])
def test_schedules_solve_consistent_and_inconsistent_rows(schedule, start):
    method = almjax.MALM(dataclasses.replace(schedule, start=start))
    assert_solves(solve_eq(CIRCLE, [-2, 0.5], method=method), [-1, -1])
    for gap, omega in [(1e-6, 1e-10), (1e-2, 1e-6)]:
        sol = solve_eq(two_circles(gap), [2, 1], omega, method=method)
        assert_solves(sol, two_circles_solution(gap, omega))


def test_fixed_schedule_does_not_claim_what_it_cannot_solve():
    method = almjax.MALM(schedules.Fixed())
    assert_solves(solve_eq(CIRCLE, [-2, 0.5], method=method), [-1, -1])
    sol = solve_eq(two_circles(1e-6), [2, 1], 1e-10, method=method, max_steps=200)
    assert sol.status in (Status.MAX_STEPS, Status.STALLED)


def test_a_slow_schedule_does_not_stop_at_the_first_small_residual():
    sol = solve_eq(two_circles(1e-4), [2, 1], 1e-6, method=almjax.MALM(schedules.Fixed(1e-6)))
    assert_solves(sol, two_circles_solution(1e-4, 1e-6))


def decision(schedule, state, residuals, solved=True, steps=0):
    rows = jnp.array(residuals)
    error = jnp.array(0.0 if solved else 1.0)
    progress = schedules.Progress(
        jnp.int32(steps), jnp.full(2, 0.01), rows, error, error, 1.0, 1.0, 1e-8
    )
    omega_tilde, accept, _ = schedule.update(progress, state)
    return pytest.approx(np.broadcast_to(omega_tilde, 2).tolist()), bool(accept)


@pytest.mark.parametrize(
    "schedule, state, residuals, omega_tilde, accept",
    [
        (schedules.Fixed(), (), [5, 5], [0.01, 0.01], True),
        (schedules.BestViolation(), 1.0, [0.05, 0], [0.01, 0.01], True),
        (schedules.BestViolation(increase=True), 1.0, [0.05, 0], [0.001**0.5] * 2, True),
        (schedules.BestViolation(), 1.0, [0.2, 0], [0.001, 0.001], False),
        (schedules.ToleranceDriven(), (0.1, 0.1), [0.05, 0], [0.01, 0.01], True),
        (schedules.ToleranceDriven(), (0.1, 0.1), [0.2, 0], [0.001, 0.001], False),
        (schedules.PerConstraint(), 1.0, [0.2, 0.3], [0.01, 0.001], False),
        (schedules.PerConstraint(), 1.0, [0.2, 0.1], [0.01, 0.01], True),
        (schedules.LastViolation(), 1.0, [0.3, 0], [0.001, 0.001], True),
        (schedules.DifficultyDriven(), -2, [1, 1], [0.001, 0.001], True),
        (schedules.DifficultyDriven(), -9, [1, 1], [0.01 / 1.5] * 2, True),
    ],
)
def test_each_rule_as_published(schedule, state, residuals, omega_tilde, accept):
    assert decision(schedule, state, residuals) == (omega_tilde, accept)
    assert decision(schedule, state, residuals, solved=False) == ([0.01, 0.01], False)


def test_a_users_own_schedule():
    class Halving(schedules.Schedule):
        start = 0.5

        def update(self, progress, state):
            return progress.omega_tilde / 2, True, state

    sol = solve_eq(CIRCLE, [-2, 0.5], method=almjax.MALM(Halving()), history=4)
    assert_solves(sol, [-1, -1])
    np.testing.assert_allclose(sol.history.omega_tilde, 0.25 / 2 ** np.arange(4))


def test_malm_is_alm_on_the_lifted_problem_and_at_omega_zero():
    """Problem (10) of the paper has the variables (x, ξ) and the rows c + ωξ."""
    schedule, x0 = schedules.Fixed(0.1), np.array([-1.2, -0.9])
    objective = lambda x: x.sum() + x @ x
    rows = lambda x: jnp.stack([x @ x - 2, x[0] - x[1] - 0.1])
    options = lambda preset: {"method": preset(schedule, scale=False), "history": 6}
    malm = lambda omega: almjax.solve(objective, rows, x0, omega=omega, **options(almjax.MALM))

    def lifted(v, omega):
        return objective(v[:2]) + omega * v[2:] @ v[2:] / 2 + (omega == 0) * v[2:] @ v[2:]

    def lifted_rows(v, omega):
        return rows(v[:2]) + omega * v[2:]

    for omega in (0.0, 0.01):
        ours = malm(omega)
        path = []
        note = lambda step, v, entry, path=path: path.append(float(objective(v[:2])))
        alm = almjax.solve(
            lifted, lifted_rows, np.r_[x0, 0, 0], (omega,), callback=note, **options(almjax.ALM)
        )
        assert_solves(alm, ours.x, 1e-7)
        np.testing.assert_allclose(alm.multipliers.eq, ours.multipliers.eq, atol=1e-6)
        np.testing.assert_allclose(path[:6], ours.history.fun, atol=1e-9)


@pytest.mark.parametrize("method", [almjax.ALM(), almjax.Penalty()], ids=name)
def test_presets_solve_hard_and_soft_rows(method):
    assert_solves(solve_eq(CIRCLE, [-2, 0.5], method=method), [-1, -1])
    sol = solve_eq(two_circles(1e-2), [2, 1], 1e-4, method=method)
    assert_solves(sol, two_circles_solution(1e-2, 1e-4))


OTHERS = [
    almjax.BoundConstrained(),
    almjax.ShiftedPenalty(),
    almjax.LinearlyConstrained(),
    almjax.ExactPenalty(),
]
CLASH = quadratics((1, [0], 0), [(0, [1], -1), (0, [1], -2), (0, [1], -7)])


@pytest.mark.parametrize("method", OTHERS, ids=name)
def test_other_methods_in_a_batch_with_derivatives(method):
    """Planted problems, an infeasible one and a NaN. d(fun)/d(row's constant) is −multiplier."""
    datas, lowers, truths = zip(*(planted(seed, n_eq=seed % 2) for seed in range(8)), strict=True)
    x, lam, mu, _ = stack(truths)
    data = stack([*datas, CLASH, CLASH._replace(b=CLASH.b * np.nan)])
    lower = jnp.vstack([*lowers, jnp.full((2, 4), -jnp.inf)])

    def solve(b, data, x0, lower):
        data = data._replace(b=b)
        sol = almjax.solve(f, c, x0, (data,), ineq=g, bounds=(lower, None), method=method)
        return sol.fun, sol

    x0 = jnp.vstack([x + 0.3, jnp.zeros((2, 4))])
    batch = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))
    assert "callback" not in batch.lower(data.b, data, x0, lower).as_text()
    slopes, sol = traced(batch)(data.b, data, x0, lower)
    assert sol.status.tolist() == [Status.SUCCESS] * 8 + [Status.INFEASIBLE, Status.NONFINITE]
    np.testing.assert_allclose(sol.x[:8], x, atol=1e-6)
    np.testing.assert_allclose(slopes[:8, 1:], -jnp.hstack([lam, mu]), atol=1e-5)
    if isinstance(method, almjax.ExactPenalty):
        np.testing.assert_allclose(sol.x[8, 0], 2, atol=1e-5)  # The median, not the mean.


def test_exact_penalty_raises_a_weight_that_is_too_small():
    data = quadratics((0, [1e3], 0), ineq=[(0, [1], -1)])
    assert_solves(solve_all(data, [0], method=almjax.ExactPenalty(start=1e-4)), [1])


@pytest.mark.parametrize("method", [almjax.ALM(), almjax.MALM(schedules.Fixed())], ids=name)
def test_a_dense_fit_runs_the_method_that_it_is_given(method, monkeypatch):
    monkeypatch.delattr(levenberg_marquardt, "run")
    t = np.arange(5.0)
    sol = almjax.least_squares(lambda p: jnp.exp(-p * t) - np.exp(-t / 3), x0=[1.0], method=method)
    assert_solves(sol, [1 / 3])
