"""x lies exactly on its active bounds, and its derivative uses that same set."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import traced
from numpy.testing import assert_allclose
from planted_programs import planted

import almjax

N, MEMBERS = 5, 200
CLEAR = {np.float32: 1e-3, np.float64: 1e-6}


def closed_form(H, p):
    """Minimise x'Hx/2 − p'x on the simplex: x, dx/dp, and how clear the active set is."""
    for free in map(np.array, itertools.product([True, False], repeat=N)):
        E = np.vstack([np.ones(N), np.eye(N)[~free]])
        inverse = np.linalg.pinv(np.block([[H, -E.T], [E, np.zeros((len(E), len(E)))]]))
        x, forces = np.split(inverse @ np.r_[p, 1, np.zeros(len(E) - 1)], [N])
        if (margin := np.r_[x[free], forces[1:]].min()) >= 0:
            return np.where(free, x, 0), inverse[:N, :N], margin
    raise AssertionError("a strictly convex program has a solution")


@pytest.mark.parametrize(
    "dtype, walls, solver, mode",
    [
        (np.float32, "bounds", almjax.Dense(), jax.jacrev),
        (np.float64, "ineq", almjax.Sparse(), jax.jacfwd),
    ],
)
def test_projections_and_convex_programs_on_a_simplex(dtype, walls, solver, mode):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(MEMBERS, N, N)) * (np.arange(MEMBERS) % 2)[:, None, None]
    H, p = (np.eye(N) + roots @ roots.mT).astype(dtype), rng.normal(size=(MEMBERS, N)).astype(dtype)
    options = {"bounds": (0, None)} if walls == "bounds" else {"ineq": lambda x: x}

    def solve(p, H):
        f, c = lambda x: x @ H @ x / 2 - p @ x, lambda x: x.sum() - 1
        sol = almjax.solve(f, c, jnp.full(N, 1 / N, dtype), linear_solver=solver, **options)
        return sol.x, sol

    jacobians, sol = jax.jit(jax.vmap(mode(solve, has_aux=True)))(p, H)
    x, truth, margin = map(np.array, zip(*map(closed_form, H.astype(float), p), strict=True))
    clear = margin > CLEAR[dtype]
    assert sol.success.all() and clear.mean() > 0.9
    assert_allclose(jacobians[clear], truth[clear], atol=CLEAR[dtype])
    forces = sol.multipliers.lower if walls == "bounds" else sol.multipliers.ineq
    np.testing.assert_array_equal((forces == 0)[clear], (x > 0)[clear])
    if walls == "bounds":
        np.testing.assert_array_equal((sol.x == 0)[clear], (x == 0)[clear])


@pytest.mark.parametrize("dtype", CLEAR)
def test_projection_onto_a_ball(dtype):
    def project(p):
        f = lambda x: jnp.sum((x - p) ** 2)
        return almjax.solve(f, None, jnp.zeros(3, dtype), ineq=lambda x: 1 - x @ x).x

    rng = np.random.default_rng(0)
    p = rng.normal(size=(MEMBERS, 3))
    radii = 1 + rng.choice([-0.9, 3], MEMBERS) * (2 * CLEAR[dtype]) ** rng.uniform(size=MEMBERS)
    p = (p * (radii / np.linalg.norm(p, axis=1))[:, None]).astype(dtype)
    truth = jax.vmap(jax.jacfwd(lambda p: p / jnp.maximum(jnp.linalg.norm(p), 1)))(p)
    assert_allclose(jax.jit(jax.vmap(jax.jacrev(project)))(p), truth, atol=CLEAR[dtype])


@pytest.mark.parametrize("solver", [almjax.Dense(), almjax.MatrixFree()], ids=repr)
def test_every_product_of_a_gradient_asks_for_full_precision_under_strict_modes(solver):
    def loss(A):
        c = lambda x: A @ x**2 - 1
        return almjax.solve(
            jnp.sum, c, jnp.ones(4, A.dtype), bounds=(0, 2), linear_solver=solver
        ).fun

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        traced = jax.jit(jax.grad(loss)).trace(np.ones((2, 4), np.float32))
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("opens", [False, True])
def test_a_solve_that_ends_in_the_barrier_reports_its_active_bounds(opens):
    """Many constraints nearly meet at one vertex of this polytope, where a crossover may fail."""
    rng = np.random.default_rng(0)
    p, G, w = rng.normal(size=(4096, 6)), rng.normal(size=(3, 6)), np.arange(6.0)
    rows = lambda x: G @ (x - 1 / 6) + 0.2
    # A floor on ω̃ leaves the solve to the engine. The opening finds every set exactly.
    method = almjax.MALM(almjax.schedules.Adaptive(start=1e-8 if opens else 1e-7))

    def layer(p):
        f, c = lambda x: jnp.sum((x - p) ** 2), lambda x: x.sum() - 1
        sol = almjax.solve(f, c, jnp.full(6, 1 / 6), ineq=rows, bounds=(0, 0.6), method=method)
        return sol.x @ w, sol

    slopes, sol = jax.jit(jax.vmap(jax.grad(layer, has_aux=True)))(p)
    x, m = np.asarray(sol.x), sol.multipliers
    assert sol.differentiable.all() and ((x > 0) & (x < 1e-7)).any() != opens
    assert_allclose(2 * (x - p), m.eq[:, None] + m.ineq @ G + m.lower - m.upper, atol=1e-6)
    normals = np.vstack([np.ones(6), G, np.eye(6), np.eye(6)])
    gaps = np.c_[np.zeros(len(x)), jax.vmap(rows)(x), x, 0.6 - x]
    active = normals * (gaps < 1e-7)[:, :, None]
    assert_allclose(slopes, w - np.linalg.pinv(active) @ active @ w, atol=1e-5)


def test_a_vertex_does_not_move_with_the_costs_in_float32():
    def total(q, A, b):
        sol = almjax.solve(lambda x: q @ x, None, 0 * q, ineq=lambda x: A @ x - b)
        return sol.x.sum(), sol.differentiable

    gradient = traced(jax.grad(total, has_aux=True))
    for seed in range(10):
        slopes, differentiable = gradient(*map(np.float32, planted(seed, "vertex")[1:4]))
        assert differentiable and abs(slopes).max() < 1e-3
