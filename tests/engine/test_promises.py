"""What each status promises, whatever the origins, the starts and the constants."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import almjax
from almjax import Status

TARGET = np.array([1.0, -2.0, 3.0])
PROJECTED = np.array([0.0, 0.0, 2.0])  # Of TARGET, on to x ≥ 0 with a sum of 2.


def projection(x0, origin=0.0, constant=0.0, target=TARGET, **options):
    f = lambda x: jnp.sum((x - origin - target) ** 2) + constant
    c = lambda x: jnp.sum(x - origin) - 2
    return almjax.solve(f, c, x0 + origin, ineq=lambda x: x - origin, **options)


@pytest.mark.parametrize("origin", [1e3, 1e6, -1.7e9])
def test_an_offset_in_x_changes_only_the_rounding(origin):
    sol = projection(np.ones(3), origin)
    assert sol.success, sol.message
    assert_allclose(sol.x - origin, PROJECTED, atol=1e-7 + 1e-14 * abs(origin))


@pytest.mark.parametrize("time", [0.0, 1e6, 1.7e9])
def test_an_offset_does_not_hide_a_contradiction(time):
    rows = lambda x: jnp.concatenate([x - time - 10, time - x])
    sol = almjax.solve(lambda x: jnp.sum(x - time), x0=np.array([time + 3]), ineq=rows)
    assert sol.status == Status.INFEASIBLE and sol.steps <= 60


@pytest.mark.parametrize("start", [0.0, 1e-16, -1e-13, 1e-8])
@pytest.mark.parametrize("constant", [0.0, 1e12])
def test_neither_a_start_near_zero_nor_a_constant_in_f_matters(start, constant):
    sol = projection(np.array([start, 1, start]), constant=constant)
    assert sol.success, sol.message
    assert_allclose(sol.x, PROJECTED, atol=1e-7)


@pytest.mark.parametrize("total", [1e4, 1e7, 1e10, 1e16])
def test_a_far_feasible_set_is_reached(total):
    """The start of about 1 says nothing about the answer's size."""
    line = almjax.solve(lambda x: x @ x, lambda x: x.sum() - total, np.array([1.0, 2]))
    curve = almjax.solve(jnp.sum, lambda x: x.prod() - total, np.ones(2), bounds=(0, None))
    assert line.success and curve.success and max(line.steps, curve.steps) <= 20
    assert_allclose(line.x, total / 2, rtol=1e-7)
    assert_allclose(curve.x, total**0.5, rtol=1e-7)


@pytest.mark.parametrize("unit", [1.0, 1e-5])
def test_a_start_on_a_plateau_does_not_hide_the_other_variables(unit):
    """At the start the rates have next to no effect, which must not make their units huge."""
    t = np.arange(30) * 10 / unit
    model = lambda p: p[0] + p[1] * jnp.exp(-p[3] * t) + p[2] * jnp.exp(-p[4] * t)
    rows = lambda p: model(p) - model(np.array([0.4, 2, -1.5, 0.01 * unit, 0.03 * unit]))
    run = jax.jit(lambda x0: almjax.solve(lambda p: 0.0, rows, x0, omega=1.0))
    slopes = []  # Those in p[0], at each success.
    for seed in range(30):
        wobble = np.random.default_rng(seed).uniform(0.9, 1.1, 5)
        sol = run(np.array([50, 150, -100, unit, 2 * unit]) * wobble)
        slopes += [abs(rows(sol.x).mean())] if sol.success else []
    assert len(slopes) >= 15 and max(slopes) < 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_an_unbounded_program_is_named_soon(seed):
    rng = np.random.default_rng(seed)
    ray, normals, x0 = rng.normal(size=4), rng.normal(size=(3, 4)), rng.normal(size=4)
    normals *= np.sign(normals @ ray)[:, None]
    sol = almjax.solve(lambda x: -ray @ x, x0=x0, ineq=lambda x: normals @ x + 1)
    assert sol.status == Status.UNBOUNDED and sol.steps <= 60


@pytest.mark.parametrize("seed", range(4))
def test_a_quadratic_that_falls_along_its_flat_direction_is_unbounded(seed):
    """Whole numbers, so that the curvature and the equality vanish exactly along x = (t, …, t)."""
    rng = np.random.default_rng(seed)
    root, row = rng.integers(-3, 4, (4, 4)), rng.integers(1, 4, 4)
    normals, x0 = abs(rng.normal(size=(6, 5))), rng.normal(size=5)
    f = lambda x: jnp.sum((root @ jnp.diff(x)) ** 2) - x.mean() / 10
    sol = almjax.solve(f, lambda x: row @ jnp.diff(x) - 1, x0, ineq=lambda x: normals @ x + 1)
    assert sol.status == Status.UNBOUNDED and sol.steps <= 60


@pytest.mark.parametrize("seed", range(8))
def test_parallel_planes_stay_infeasible_though_f_falls_along_them(seed):
    normal, slope, x0 = np.random.default_rng(seed).normal(size=(3, 4))
    planes = lambda x: normal @ x + np.array([-1, 1])
    sol = almjax.solve(lambda x: slope @ x - x @ x, planes, x0)
    assert sol.status == Status.INFEASIBLE
    assert abs(normal @ sol.x) < 1


@pytest.mark.parametrize("bend", [1e-3, 1e-2])
def test_a_warm_start_just_inside_its_bounds_keeps_them_active(bend):
    """As after a solve that ran out of steps in the barrier. The set is hard to find afresh."""
    t = np.arange(60)
    f = lambda x: jnp.sum(jnp.diff(x) ** 2) - bend * jnp.sum((x + 30 * np.sin(t / 7)) ** 2)
    solve = lambda x0, **options: almjax.solve(f, jnp.sum, x0, bounds=(-1, 1), **options)
    cold = solve(np.zeros(t.size))
    warm = solve(cold.x * (1 - 1e-6), warm_start=cold, max_steps=2)
    assert cold.success and warm.success and (abs(cold.x) == 1).sum() > 5
    assert_allclose(warm.x, cold.x, atol=1e-7)


def test_a_warm_start_keeps_what_it_knows():
    cold = projection(np.ones(3))
    again = projection(cold.x, warm_start=cold, max_steps=1)
    beside = projection(cold.x, target=TARGET + 1e-3 * np.array([0, 1, 2]), warm_start=cold)
    assert again.success and beside.success and beside.steps <= 3


def test_a_solve_can_go_on_three_steps_at_a_time():
    f = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    disc, x, sol = (lambda x: 1.5 - x @ x), np.array([-1.2, 1.0]), None
    whole = almjax.solve(f, x0=x, ineq=disc)
    for _ in range(30):
        sol = almjax.solve(f, x0=x, ineq=disc, warm_start=sol, max_steps=3)
        x = sol.x
    assert sol.success
    assert_allclose(x, whole.x, rtol=1e-6)


def test_a_kink_stalls_soon_and_the_message_says_how_to_restate_it():
    sol = almjax.solve(lambda x: abs(x - 1).sum() + x @ x / 10, x0=np.array([3.0, -2]))
    assert sol.status == Status.STALLED and sol.steps <= 200
    assert "may not be smooth" in sol.message and "inequalities" in sol.message


def test_indexing_is_not_taken_for_a_kink():
    f = lambda x, places: jnp.sum(jnp.cosh(x[places] - 1))
    sol = almjax.solve(f, None, np.full(2, 9.0), (np.array([-1, 0]),), max_steps=1)
    assert sol.status == Status.MAX_STEPS and "smooth" not in sol.message


@pytest.mark.parametrize("size", [1e4, 1e14, 1e20])
def test_a_huge_soft_row_is_neither_a_constant_nor_a_reason_to_stall(size):
    met = almjax.solve(lambda x: 0.0, lambda x: x - size, np.ones(1), omega=1e-6)
    unmet = almjax.solve(jnp.sum, lambda x: x @ x + size, np.array([1.0, -2]), omega=1e-6)
    assert met.success and unmet.success
    assert_allclose(met.x, size, rtol=1e-7)
    assert_allclose(unmet.x, -1e-6 / (2 * size), atol=1e-9)


@pytest.mark.parametrize("start", [60.0, 200.0, 500.0])
def test_a_long_fall_of_f_does_not_hide_the_slope_at_its_end(start):
    """Newton's method divides f by e at each step, and then meets negative curvature."""
    sol = almjax.solve(lambda x: jnp.exp(x) + jnp.cos(x / 3), x0=start)
    assert sol.success, sol.message
    assert abs(jnp.exp(sol.x) - jnp.sin(sol.x / 3) / 3) < 1e-7 and jnp.cos(sol.x / 3) < 0


KINKS = {
    "a maximum in a row": (lambda x: -x @ np.array([1.0, 2, 3]), lambda x: 5 - x.max()),
    "an absolute value in f": (lambda x: abs(x - TARGET).sum() + x @ x / 10, None),
    "a maximum in f": (lambda x: jnp.max((x - TARGET) ** 2) + x.sum() / 10, None),
}


@pytest.mark.parametrize("name", KINKS)
def test_a_zigzag_along_a_kink_ends_soon_and_is_named(name):
    f, rows = KINKS[name]
    sol = almjax.solve(f, x0=np.zeros(3), ineq=rows)
    assert sol.status == Status.STALLED and sol.steps <= 250 and "smooth" in sol.message


def test_warm_starts_stay_short_as_a_trajectory_dies_out():
    """Its far end is many orders below its start, and 1 − cos hides the gain of each step."""
    advance = lambda s, u: s + 0.2 * (jnp.sin(s) + u)
    f = lambda z, state: jnp.sum(1 - jnp.cos(z[0]) + z[1] ** 2 / 20)
    c = lambda z, state: z[0] - advance(jnp.append(state, z[0, :-1]), z[1])
    state, z, sol = 0.3, np.zeros((2, 12)), None
    for sample in range(25):
        sol = almjax.solve(f, c, z, (np.float64(state),), bounds=(-5, 5), warm_start=sol)
        assert sol.success and (sol.steps <= 5 or not sample), (sample, sol)
        state, z = advance(state, sol.x[1, 0]), np.c_[sol.x[:, 1:], sol.x[:, -1]]
    assert abs(state) < 1e-6


def test_narrow_contradictions_among_inequalities_are_named_at_an_offset():
    def contradiction(seed, gap):
        rng = np.random.default_rng(seed)
        G, h, origin = rng.normal(size=(8, 4)), -rng.uniform(0.5, 2, 8), rng.uniform(1e7, 1e8, 4)
        G[-1], h[-1] = -G[0] - G[1], gap - h[0] - h[1]
        f, g = lambda x: jnp.sum((x - origin - 1) ** 2), lambda x: G @ (x - origin) - h
        return almjax.solve(f, None, origin + 3 * rng.normal(size=4), ineq=g).status

    assert sum(contradiction(seed, 1e-2) == Status.INFEASIBLE for seed in range(20)) >= 17
    assert all(contradiction(seed, 1e-3) != Status.SUCCESS for seed in (3, 35))
