"""Discretised differential equations, whose rows are ill-conditioned or nearly dependent."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import almjax

POINTS = np.array([[0.1], [0.5], [0.9]])


@functools.cache
def arc(n):
    """Minimise ∫ y² + u cos t with y' = y²/2 + u, at three points of each of n elements."""
    h = np.pi / 2 / n
    weights = np.cos(h * (np.arange(n) + POINTS))
    between = lambda left, right: (1 - POINTS) * left + POINTS * right
    y, u = lambda x: between(x[:n], x[1 : n + 1]), lambda x: between(*x[n + 1 :].reshape(2, n))
    f = lambda x: h / 3 * jnp.sum(y(x) ** 2 + u(x) * weights)
    defect = lambda x: jnp.diff(x[: n + 1]) / h - y(x) ** 2 / 2 - u(x)
    return f, lambda x: jnp.append((h / 3) ** 0.5 * defect(x), x[0])


@functools.cache
def optimality_conditions(n):
    (f, c), size = arc(n), 3 * n + 1
    lagrangian = lambda z, omega: f(z[:size]) - z[size:] @ (c(z[:size]) + omega / 2 * z[size:])
    return jax.jit(jax.grad(lagrangian)), jax.jit(jax.hessian(lagrangian))


def assert_states_are_the_minimisers(sol, n, omega, atol):
    """Plain Newton steps in float64, with no condensed matrix, must leave them in place."""
    gradient, hessian = optimality_conditions(n)
    z = np.r_[sol.x, sol.multipliers.eq].astype(float)
    for _ in range(4):
        z -= np.linalg.solve(hessian(z, omega), gradient(z, omega))
    assert_allclose(sol.x[: n + 1], z[: n + 1], rtol=0, atol=atol)


@pytest.mark.parametrize("omega", [1e-2, 1e-4, 1e-6, 1e-8])
def test_nearly_dependent_soft_rows_give_the_true_minimiser_in_few_steps(omega):
    sol = almjax.solve(*arc(160), np.zeros(481), omega=omega)
    assert sol.success and sol.steps <= 10
    assert_states_are_the_minimisers(sol, 160, omega, 1e-7)


@pytest.mark.parametrize("omega", [1e-10, 1e-12])
def test_steps_stay_few_where_the_penalty_begins_to_lock_the_mesh(omega):
    sol = almjax.solve(*arc(160), np.zeros(481), omega=omega)
    assert sol.success and sol.steps <= 30
    assert_states_are_the_minimisers(sol, 160, omega, 1e-6)


@pytest.mark.parametrize("omega", [1e-2, 1e-4])
def test_float32_resolves_the_arc_for_a_moderate_omega(omega):
    with jax.enable_x64(False):
        sol = jax.device_get(
            almjax.solve(*arc(40), np.zeros(121), omega=omega, precision=np.float32)
        )
    assert sol.success, sol.message
    assert_states_are_the_minimisers(sol, 40, omega, 1e-3)


@pytest.mark.parametrize("omega", [1e-8, 1e-9, 1e-10])
def test_no_success_where_a_clash_of_the_soft_rows_hides_in_their_rounding(omega):
    with jax.enable_x64(False):
        sol = almjax.solve(
            *arc(120), np.zeros(361), omega=omega, max_steps=100, precision=np.float32
        )
    assert not sol.success and "float32" in sol.message


def test_a_fine_mesh_of_hard_rows_takes_few_steps():
    """Control −Δy + y³ = u on a square, towards a target that makes a chosen y optimal."""
    side, price = 50, 1e-3

    def source(y):
        z = jnp.pad(y, 1)
        return (4 * y - z[2:, 1:-1] - z[:-2, 1:-1] - z[1:-1, 2:] - z[1:-1, :-2]) * side**2 + y**3

    bump = np.sin(np.pi * np.arange(1, side + 1) / (side + 1)) ** 4
    y = 2 * np.outer(bump, bump)
    target = y + price * jax.grad(lambda y: jnp.sum(source(y) ** 2) / 2)(y)
    f = lambda x: jnp.mean((x[0] - target) ** 2 + price * x[1] ** 2)
    sol = almjax.solve(f, lambda x: source(x[0]) - x[1], np.zeros((2, side, side)))
    assert sol.success and sol.steps <= 8
    assert_allclose(sol.x[0], y, atol=1e-7)


def test_bilinear_rows_do_not_make_a_vertex_look_like_a_saddle():
    """Second differences are nearly dependent rows, and their Hessian has an empty diagonal.

    With u = 1/r the rows are linear, u'' ≥ −0.5, and the greatest r is known in closed form.
    """
    n = 60
    k, bend = np.arange(1, n + 1), 0.5 / n**2

    def rows(r):
        r = jnp.concatenate([jnp.ones(2), r])
        before, here, after = r[:-2], r[1:-1], r[2:]
        return here * (before + after) - before * after * (2 - bend * here)

    sol = almjax.solve(lambda r: -r.mean(), None, np.full(n, 1.5), ineq=rows, bounds=(0.5, 2))
    assert sol.success and sol.steps < 60
    assert_allclose(1 / sol.x, 1 - bend * k * (k + 1) / 2, atol=1e-7)


@pytest.mark.parametrize(("n", "omega"), [(10, 1e-11), (20, 1e-10), (40, 1e-9), (40, 1e-10)])
def test_a_step_that_only_regularisation_keeps_short_is_no_success(n, omega):
    truth = almjax.solve(*arc(n), np.zeros(3 * n + 1), omega=omega)
    with jax.enable_x64(False):
        sol = jax.device_get(almjax.solve(*arc(n), np.zeros(3 * n + 1), omega=omega, max_steps=100))
    assert truth.success
    assert not sol.success or abs(sol.x - truth.x)[: n + 1].max() < 2e-2
