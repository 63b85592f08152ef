"""Implicit derivatives, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import traced
from problems import M_EQ, M_INEQ, N, c, f, g, padded, planted, quadratics

import almjax


def outputs(inputs, x0):
    data, omega, ineq_omega, lower = inputs
    sol = almjax.solve(
        f,
        c,
        x0,
        (data,),
        omega=omega,
        ineq=g,
        ineq_omega=ineq_omega,
        bounds=(lower, None),
        tol=1e-11,
    )
    found = sol.multipliers
    return jnp.concatenate([sol.x, sol.fun[None], found.eq, found.ineq, found.lower])


value = traced(outputs)
forward = traced(lambda inputs, x0, d: jax.jvp(lambda i: outputs(i, x0), (inputs,), (d,))[1])
reverse = traced(lambda inputs, x0, w: jax.grad(lambda i: outputs(i, x0) @ w)(inputs))


def inputs_of(data, omega=0.0, lower=()):
    return data, np.full(M_EQ, omega), np.zeros(M_INEQ), padded(lower, fill=-np.inf)


def direction(inputs, **entries):
    d = jax.tree.map(np.zeros_like, inputs)
    for field, index in entries.items():
        getattr(d[0], field)[index] = 1
    return d


@pytest.mark.parametrize("seed", range(12))
def test_both_modes_against_finite_differences(seed):
    rng = np.random.default_rng(seed)
    data, lower, (x, *_) = planted(seed)
    inputs = (
        data,
        np.r_[0.01 * (seed % 2), np.ones(M_EQ - 1)],
        np.full(M_INEQ, 0.02 * (seed % 3)),
        lower,
    )
    d = jax.tree.map(lambda v: rng.normal(size=v.shape), inputs)
    d = d[0], d[1] * inputs[1], d[2] * inputs[2], d[3]
    moved = lambda h: value(jax.tree.map(lambda v, dv: v + h * dv, inputs, d), x)
    tangent = forward(inputs, x, d)
    np.testing.assert_allclose(tangent, (moved(1e-5) - moved(-1e-5)) / 2e-5, rtol=1e-4, atol=1e-5)
    w = rng.normal(size=tangent.size)
    pulled = jax.tree.map(np.vdot, reverse(inputs, x, w), d)
    np.testing.assert_allclose(sum(jax.tree.leaves(pulled)), tangent @ w, rtol=1e-7)


@pytest.mark.parametrize("omega", [1.0, 1e-6, 1e-12])
def test_more_rows_than_variables_and_inconsistent(omega):
    rng = np.random.default_rng(0)
    J, b = rng.normal(size=(M_EQ, N)), 1e-3 * rng.normal(size=M_EQ)
    inputs = inputs_of(
        quadratics((1, np.zeros(N), 0), [(0, *row) for row in zip(J, b, strict=True)]), omega
    )
    wanted = -np.linalg.solve(omega * np.eye(N) + J.T @ J, J[0])
    np.testing.assert_allclose(
        forward(inputs, np.ones(N), direction(inputs, b=1))[:N], wanted, atol=1e-8
    )


@pytest.mark.parametrize("omega", [0.0, 1e-12])
def test_repeated_rows(omega):
    inputs = inputs_of(quadratics((0, [1, 1], 0), [(2, [0, 0], -2)] * 3), omega)
    tangent = forward(inputs, padded([-2, 0.5]), direction(inputs, b=slice(1, 4)))
    np.testing.assert_allclose(tangent[:2], 0.25, atol=1e-8)
    np.testing.assert_allclose(tangent[N + 1 : N + 4].sum(), -0.125, atol=1e-6)


def test_nearly_dependent_rows():
    J = np.array([[1, 1], [1, 1 + 1e-5]])
    inputs = inputs_of(quadratics((1, [0, 0], 0), [(0, row, -1) for row in J]))
    tangent = forward(inputs, np.zeros(N), direction(inputs, b=1))
    np.testing.assert_allclose(tangent[:2], -np.linalg.inv(J)[:, 0], rtol=1e-6)


@pytest.mark.parametrize("pull, slope", [(1.0, 0), (1e-3, 0), (0.0, -1), (-1e-3, -1)])
@pytest.mark.parametrize("as_bound", [True, False])
def test_a_weakly_active_constraint_counts_as_inactive(pull, slope, as_bound):
    data = quadratics((1, [pull], 0), ineq=[] if as_bound else [(0, [1], 0)])
    inputs = inputs_of(data, lower=[0] * as_bound)
    np.testing.assert_allclose(
        forward(inputs, np.ones(N), direction(inputs, a=(0, 0)))[0], slope, atol=1e-8
    )


def test_second_order_through_a_closure_and_a_bound():
    """x₀ = p is on its bound, and x₁ = √(p³ − p²)."""

    def solution(p):
        objective = lambda x, count: x[0] - x[1] / count
        circle = lambda x, count: x @ x - p**3
        return almjax.solve(
            objective, circle, jnp.array([3.0, 3.0]), (2,), bounds=(jnp.stack([p, 0]), None)
        ).x

    truth = lambda p: jnp.stack([p, jnp.sqrt(p**3 - p**2)])
    np.testing.assert_allclose(
        traced(jax.hessian(solution))(2.0), jax.hessian(truth)(2.0), atol=1e-6
    )


def test_masked_failures_add_nothing_under_vmap_and_scan():
    def loss(scale):
        def solve(r):
            return almjax.solve(jnp.sum, lambda x: x @ x - scale * r, jnp.array([-2.0, 0.5]))

        def add(total, radii):
            sol = jax.vmap(solve)(radii)
            return total + jnp.where(sol.success, sol.x[:, 0], 0).sum(), None

        return jax.lax.scan(add, 0.0, jnp.array([[2.0, -1.0], [jnp.nan, 8.0]]))[0]

    np.testing.assert_allclose(jax.jit(jax.grad(loss))(1.0), -1.5, atol=1e-7)


def test_the_gradient_stores_nothing_for_each_step():
    data, lower, (x, *_) = planted(0)
    fun = lambda data, limit: almjax.solve(f, c, x, (data,), max_steps=limit).fun
    shapes = jax.eval_shape(lambda data: jax.vjp(lambda d: fun(d, 100_000), data)[1], data)
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) < 2000
