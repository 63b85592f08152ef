"""The promises of the statuses, on random problems with known answers, from four kinds of start."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import almjax
from almjax import Status

N, DRAWS, T = 5, 40, np.linspace(0, 3, 24)
STARTS = {
    "zero": lambda truth, noise: 0 * noise,
    "tiny": lambda truth, noise: 1e-11 * noise,
    "huge": lambda truth, noise: 1e6 * noise,
    "exact": lambda truth, noise: truth,
}
# The dtypes of the data and the arithmetic, how near an answer must be, and the share to succeed.
PRECISIONS = {
    "float64": (np.float64, None, 1e-6, 1.0),
    "float32 data": (np.float32, None, 1e-4, 1.0),
    "float32": (np.float32, jnp.float32, 1e-2, 0.9),
}


def cost(x, d):
    z = x / d["size"]
    return d["weight"] * (z @ d["H"] @ z / 2 + d["q"] @ z + jnp.sqrt(1 + z @ z))


def convex_program(rng, constrained):
    """A strictly convex program whose linear cost makes a chosen point optimal."""
    z, root = rng.normal(size=N) * rng.integers(2, size=N), rng.normal(size=(N, N))
    z[0], H = rng.normal(), root @ root.T / N + 0.2 * np.eye(N)
    A, G = rng.normal(size=(1, N)), rng.normal(size=(3, N))
    force = rng.normal() * A[0] + rng.uniform(0.5, 2) * (G[0] - z / 5 + np.eye(N)[0])
    q = constrained * force - H @ z - z / np.sqrt(1 + z @ z)
    size, weight = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-6, 6)
    h, lower = G @ z - z @ z / 10 - [0, 1, 2], size * np.r_[z[0], np.full(N - 1, -np.inf)]
    data = {"H": H, "q": q, "A": A, "b": A @ z, "G": G, "h": h, "lower": lower}
    return data | {"size": size, "weight": weight}, size * z


def with_constraints(x0, d, precision):
    c = lambda x, d: d["A"] @ x / d["size"] - d["b"]
    g = lambda x, d: d["G"] @ x / d["size"] - x @ x / d["size"] ** 2 / 10 - d["h"]
    return almjax.solve(cost, c, x0, (d,), ineq=g, bounds=(d["lower"], None), precision=precision)


def misfit(x, d):
    z = d["basis"] @ x / d["size"]
    return d["weight"] * (z + jnp.arcsinh(z) - d["y"])


def regression(rng):
    """A monotone model, whose noise is none or orthogonal to its slopes at a chosen point."""
    basis = np.cos(np.outer(T, np.arange(N)) + rng.uniform(0, 0.3, N))
    x = np.r_[rng.normal(), rng.normal(size=N - 1) * rng.integers(2, size=N - 1)]
    z = basis @ x
    normals = np.linalg.qr((1 + (1 + z**2) ** -0.5)[:, None] * basis, "complete")[0][:, N:]
    y = z + np.arcsinh(z) + rng.choice([0, 0.05]) * normals @ rng.normal(size=T.size - N)
    size, weight = 10 ** rng.uniform(-3, 3, 2)
    return {"basis": basis, "y": y, "size": size, "weight": weight}, size * x


KINDS = {
    "constrained": (functools.partial(convex_program, constrained=True), with_constraints),
    "unconstrained": (
        functools.partial(convex_program, constrained=False),
        lambda x0, d, precision: almjax.solve(cost, None, x0, (d,), precision=precision),
    ),
    "fit": (
        regression,
        lambda x0, d, precision: almjax.least_squares(misfit, None, x0, (d,), precision=precision),
    ),
}


@functools.cache
def solver(kind, precision):
    return jax.jit(lambda *batch: jax.lax.map(lambda a: KINDS[kind][1](*a, precision), batch))


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_success_is_the_answer_and_stays(kind, precision, start):
    dtype, arithmetic, near, share = PRECISIONS[precision]
    rng = np.random.default_rng(0)
    data, truth = jax.tree.map(lambda *v: np.stack(v), *(KINDS[kind][0](rng) for _ in range(DRAWS)))
    size, x0 = data["size"][:, None], STARTS[start](truth, rng.normal(size=truth.shape))
    x0, data = jax.tree.map(dtype, (x0, data))
    with jax.enable_x64(dtype == np.float64):
        sol = jax.device_get(solver(kind, arithmetic)(x0, data))
        again = jax.device_get(solver(kind, arithmetic)(sol.x, data))

    assert not np.isin(sol.status, [Status.UNBOUNDED, Status.INFEASIBLE]).any()
    assert sol.success.mean() >= share
    assert (abs(sol.x - truth) / size)[sol.success].max() < near
    assert (abs(again.x - sol.x) / size)[sol.success].max() < near
    assert again.success[sol.success].mean() >= share


FAR = 10.0 ** np.array([3, 8, 14, 19, 30])
BOUNDED_BELOW = {
    "a far minimum": (lambda x, far: jnp.sum(x * (x - 2 * far)), lambda far: None),
    "a far bound": (lambda x, far: -x.sum(), lambda far: (None, far)),
    "a far bound on a concave f": (lambda x, far: -x @ x, lambda far: (-far, far)),
    "a far bend": (lambda x, far: jnp.sum((x / far) ** 4 / 4 - x / far), lambda far: None),
}


@pytest.mark.parametrize("name", BOUNDED_BELOW)
def test_a_function_that_is_bounded_below_is_never_unbounded(name):
    f, bounds = BOUNDED_BELOW[name]
    solve = jax.jit(lambda far: almjax.solve(f, None, np.ones(2), (far,), bounds=bounds(far)))
    for far in FAR if bounds(1) else FAR[:4]:  # Without a bound, 1e20 counts as infinity.
        sol = solve(far)
        assert sol.success, (far, sol)
        np.testing.assert_allclose(sol.x, far, rtol=1e-6)


@pytest.mark.parametrize(
    "f", [lambda x: 1 / x, lambda x: jnp.exp(-x) - 5, lambda x: -jnp.arctan(x)]
)
def test_an_infimum_that_is_not_attained_is_not_unbounded(f):
    sol = almjax.solve(f, x0=1.0)
    assert sol.status != Status.UNBOUNDED and sol.fun < f(1e9) + 1e-9


def test_a_convex_program_whose_feasible_set_is_far_away_is_not_infeasible():
    def solve(far):
        ball = lambda x: far**2 / 4 - jnp.sum((x - far * np.array([0.6, 0.8])) ** 2)
        return almjax.solve(lambda x: jnp.sum(x**4), None, np.array([1.0, -1]), ineq=ball)

    for sol in map(jax.jit(solve), FAR[:4]):
        assert sol.success, sol
