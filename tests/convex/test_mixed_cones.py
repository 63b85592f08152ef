"""Random quadratic programs on all four cones, each built around a known answer or proof."""

from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import traced
from numpy.testing import assert_allclose

from almjax import Status
from almjax.convex import Exponential, Nonnegative, SecondOrder, Semidefinite, conic

CONES = Nonnegative(), SecondOrder(), Semidefinite(), Exponential()
CONE_SIZES = [1] * 8 + [4, 4, 9, 3, 3]
ROWS, VARIABLES, EQUALITIES = sum(CONE_SIZES), 14, 3
ORIGIN = np.zeros(VARIABLES)
SEEDS = range(20)


class Program(NamedTuple):
    """Minimise xᵀPx/2 + qᵀx subject to A x = b and G x + h in the cones."""

    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    G: np.ndarray
    h: np.ndarray

    def objective(self, x):
        return x @ self.P @ x / 2 + self.q @ x


def blocks(s):
    return s[:8], s[8:16].reshape(2, 4), s[16:25].reshape(3, 3), s[25:].reshape(2, 3)


def solve_program(p, x0, warm_start=None):
    c, g = lambda x: p.A @ x - p.b, lambda x: blocks(p.G @ x + p.h)
    return conic(p.objective, c, x0, cones=CONES, ineq=g, warm_start=warm_start)


@pytest.fixture(scope="module")
def solve(warm_start_with):
    compiled = jax.jit(solve_program)

    def solve(p, earlier=None, x0=ORIGIN):
        if earlier is None:
            return compiled(p, x0, warm_start_with(blocks(np.full(ROWS, np.nan))))
        return compiled(p, earlier.x, warm_start_with(earlier.multipliers.ineq))

    return solve


def complementary_pair(rng, weak=0.0):
    """s and z with sᵀz = 0. A share `weak` of the pairs has both at 0."""

    def scalars(count):
        active, size = rng.random(count) < 0.4, rng.uniform(0.2, 2, count)
        size *= rng.random(count) >= weak
        return np.stack([size * ~active, size * active])

    basis = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    rays = [np.array([[*u, 1], [*-u, 1]]) for u in basis[:2]]
    parts = [scalars(8), *(scalars(2) @ ray for ray in rays)]
    parts.append(np.einsum("ik,jk,ck->cij", basis, basis, scalars(3)).reshape(2, 9))
    parts += [np.array([[t, 1, np.exp(t)], [-1, t - 1, np.exp(-t)]]) for t in rng.normal(size=2)]
    return np.hstack(parts)


def random_program(seed, kind=""):
    """A program and its optimal value."""
    rng = np.random.default_rng(seed)
    s, z = complementary_pair(rng, 0.3 * ("weak" in kind))
    draw = lambda *shape: (
        rng.normal(size=shape) * (rng.random(shape) < 0.3 + ("sparse" not in kind))
    )
    G, A, F = draw(ROWS, VARIABLES), draw(EQUALITIES, VARIABLES), draw(5, VARIABLES)
    G[[19, 22, 23]] = G[[17, 18, 21]]
    x, y, F = rng.normal(size=VARIABLES), rng.normal(size=EQUALITIES), F * ("linear" not in kind)
    if "redundant" in kind:
        A[2] = A[0] - 2 * A[1]
    if "thin" in kind:
        G[1], s[:2] = -G[0], 0
    if "padded" in kind:  # A row 0 ≥ 0, and a variable that appears nowhere.
        G[2], s[2], G[:, 0], A[:, 0], F[:, 0] = 0, 0, 0, 0, 0
    if "distant" in kind:
        s[:2], z[:2] = 1e15, 0
    ray, (ray_rows, proof) = rng.normal(size=VARIABLES), complementary_pair(rng)
    ray_rows[0], proof[0] = 0, 1
    if "unbounded" in kind:
        bent = lambda M, image: M + np.outer(image - M @ ray, ray) / (ray @ ray)
        G, A, F = bent(G, ray_rows), bent(A, 0), bent(F, 0)
    if "infeasible" in kind:
        G[0] -= proof @ G
    P, h = F.T @ F, s - G @ x
    q = z @ G + y @ A - P @ x
    if "unbounded" in kind:
        q -= ray * (q @ ray + 1) / (ray @ ray)
    if "infeasible" in kind:
        h[0] -= proof @ h + (1e-3 if "barely" in kind else 1)
    program = Program(P, q, A, A @ x, G, h)
    return program, program.objective(x)


def in_other_units(p, seed, decades):
    """The same program with every variable, row and cone rescaled, and the units of x."""
    rng = np.random.default_rng(seed)
    draw = lambda *shape: 10 ** rng.uniform(-decades, decades, shape)
    u, cost, eq, rows = draw(VARIABLES), draw(), draw(EQUALITIES), draw(len(CONE_SIZES))
    rows = np.repeat(rows, CONE_SIZES)
    P, A, G = cost * np.outer(u, u) * p.P, np.outer(eq, u) * p.A, np.outer(rows, u) * p.G
    return Program(P, cost * u * p.q, A, eq * p.b, G, rows * p.h), u


def depth(s, dual=False):
    """Negative by about as much as s lies outside the cones, or their duals."""
    orthant, cones, matrix, (x, y, z) = *blocks(s)[:3], blocks(s)[3].T
    x, y = (x - y, -x) if dual else (x, y)
    room = np.minimum(y * np.log(abs(z / y)) - x, np.minimum(y, z))
    radii = cones[:, -1] - np.linalg.norm(cones[:, :-1], axis=1)
    return min(*orthant, *radii, *np.linalg.eigvalsh(matrix + matrix.T) / 2, *room)


def flat_multipliers(sol):
    return np.asarray(sol.multipliers.eq), np.concatenate([*map(np.ravel, sol.multipliers.ineq)])


def assert_solves(x, p, optimum, tolerance):
    assert abs(p.objective(x) - optimum) < tolerance * max(1, abs(optimum))
    assert abs(p.A @ x - p.b).max() < tolerance and depth(p.G @ x + p.h) > -tolerance


SOLVABLE = ["", "linear", "sparse", "weak", "redundant", "thin", "padded", "distant"]
SOLVABLE += ["linear sparse weak redundant padded"]


@pytest.mark.parametrize("kind", SOLVABLE)
def test_solution_and_its_dual(solve, kind):
    for seed in SEEDS:
        p, optimum = random_program(seed, kind)
        sol = solve(p)
        assert sol.success and sol.steps <= 25, (seed, sol)
        x, (eq, ineq) = np.asarray(sol.x), flat_multipliers(sol)
        assert_solves(x, p, optimum, 1e-7)
        assert depth(ineq, dual=True) > -1e-9 and sol.fun - optimum <= sol.gap + 1e-8
        stationary = p.P @ x + p.q - eq @ p.A - ineq @ p.G
        assert max(abs(stationary).max(), sol.dual_residual, sol.primal_residual) < 1e-6


@pytest.mark.parametrize("kind", SOLVABLE)
def test_units_do_not_matter(solve, kind):
    for seed in SEEDS:
        p, optimum = random_program(seed, kind)
        scaled, units = in_other_units(p, seed, decades=8)
        sol = solve(scaled)
        assert sol.success and sol.steps <= 30, (seed, sol)
        assert_solves(np.asarray(sol.x) * units, p, optimum, 1e-6)


def test_steps_and_objective_beside_clarabel(solve):
    ours = theirs = 0
    for seed in SEEDS:
        (p, _), x = random_program(seed), cp.Variable(VARIABLES)
        s = p.G @ x + p.h
        constraints = [p.A @ x == p.b, s[:8] >= 0, cp.reshape(s[16:25], (3, 3), order="C") >> 0]
        constraints += [cp.SOC(s[k + 3], s[k : k + 3]) for k in (8, 12)]
        constraints += [cp.ExpCone(s[k], s[k + 1], s[k + 2]) for k in (25, 28)]
        objective = cp.quad_form(x, cp.psd_wrap(p.P)) / 2 + p.q @ x
        reference, sol = cp.Problem(cp.Minimize(objective), constraints), solve(p)
        assert_allclose(sol.fun, reference.solve(cp.CLARABEL), rtol=1e-6, atol=1e-6)
        ours, theirs = ours + sol.steps, theirs + reference.solver_stats.num_iters
    assert ours <= 1.5 * theirs


@pytest.mark.parametrize("kind", ["", "linear", "barely", "linear unbounded"])
def test_infeasibility_comes_with_a_proof(solve, kind):
    for seed in SEEDS:
        p, _ = random_program(seed, kind + " infeasible")
        sol = solve(p)
        assert sol.status == solve(in_other_units(p, seed, 8)[0]).status == Status.INFEASIBLE
        eq, ineq = flat_multipliers(sol)
        assert depth(ineq, dual=True) > -1e-12 and not sol.strictly_feasible
        assert eq @ p.b - ineq @ p.h > 100 * abs(eq @ p.A + ineq @ p.G).max()


@pytest.mark.parametrize("kind", ["", "linear"])
def test_unboundedness_comes_with_a_ray(solve, kind):
    for seed in SEEDS:
        p, _ = random_program(seed, kind + " unbounded")
        x0 = np.linalg.lstsq(p.A, p.b)[0]
        sol = solve(p, x0=x0)
        assert sol.status == solve(in_other_units(p, seed, 8)[0]).status == Status.UNBOUNDED
        ray = np.asarray((sol.x - x0) / abs(sol.x - x0).max())
        assert p.q @ ray < 0 and ray @ p.P @ ray < 1e-12 and abs(p.A @ ray).max() < 1e-9
        assert depth(p.G @ ray) > -1e-6


def test_warm_start(solve):
    saved = 0
    for seed in SEEDS:
        p, optimum = random_program(seed)
        cold, other = solve(p), solve(random_program(seed + 1, "infeasible" * (seed % 2))[0])
        assert solve(p, cold).steps < cold.steps
        misled = solve(p, other)
        assert misled.success
        assert_solves(np.asarray(misled.x), p, optimum, 1e-7)
        nearby = p._replace(q=p.q + 1e-3)
        warm, cold = solve(nearby, cold), solve(nearby)
        assert_allclose(warm.fun, cold.fun, rtol=1e-7, atol=1e-7)
        saved += cold.steps - warm.steps
    assert saved > len(SEEDS)


def test_float32_batch_keeps_bad_members_apart():
    good = [
        random_program(seed, kind) for seed in range(10) for kind in ("", "linear", "redundant")
    ]
    scaled, units = zip(*(in_other_units(p, k, 3) for k, (p, _) in enumerate(good)), strict=True)
    bad = [random_program(0, kind)[0] for kind in ("infeasible", "linear unbounded")]
    bad.append(scaled[0]._replace(q=scaled[0].q * np.nan))
    batch = jax.tree.map(lambda *parts: np.stack(parts).astype(np.float32), *scaled, *bad)
    sol = traced(jax.vmap(solve_program))(batch, np.zeros_like(batch.q))
    assert sol.x.dtype == sol.gap.dtype == jnp.float32 and np.isfinite(sol.x).all()
    assert list(sol.status_name) == ["SUCCESS"] * 30 + ["INFEASIBLE", "UNBOUNDED", "NONFINITE"]
    for x, unit, (p, optimum) in zip(np.asarray(sol.x), units, good, strict=False):
        assert_solves(x * unit, p, optimum, 1e-3)
    assert "1 of 33: Infeasible: no point" in sol.message
