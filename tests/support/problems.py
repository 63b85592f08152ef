"""Problem families that many tests share, so that each solver is compiled once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import almjax

N, M_EQ, M_INEQ = 4, 5, 3


class Quadratics(NamedTuple):
    """f and each row are x'Qx/2 + a'x + b. Rows that are all zero are as good as absent."""

    Q: np.ndarray
    a: np.ndarray
    b: np.ndarray


def values(x, data):
    return (data.Q @ x / 2 + data.a) @ x + data.b


def f(x, data):
    return values(x, data)[0]


def c(x, data):
    return values(x, data)[1 : 1 + M_EQ]


def g(x, data):
    return values(x, data)[1 + M_EQ :]


def quadratics(objective, eq=(), ineq=()):
    """From (Q, a, b) triples over the first variables. The others get the objective x²/2."""
    size = 1 + M_EQ + M_INEQ
    data = Quadratics(np.zeros((size, N, N)), np.zeros((size, N)), np.zeros(size))
    data.Q[0], data.b[1 + M_EQ :] = np.eye(N), 1
    rows = {0: objective} | dict(enumerate(eq, 1)) | dict(enumerate(ineq, 1 + M_EQ))
    for k, (Q, a, b) in rows.items():
        n = len(a)
        data.Q[k, :n, :n] = Q if np.ndim(Q) == 2 else Q * np.eye(n)
        data.a[k, :n], data.b[k] = a, b
    return data


def padded(v, size=N, fill=0.0):
    return np.r_[np.asarray(v, float), np.full(size - len(v), fill)]


def solve_eq(data, x0, omega=0.0, **options):
    omega = np.full(M_EQ, omega, float) if np.ndim(omega) == 0 else padded(omega, M_EQ)
    return almjax.solve(f, c, padded(x0), (data,), omega=omega, **options)


def solve_all(data, x0, lower=(), upper=(), omega=0.0, ineq_omega=(), **options):
    bounds = padded(lower, fill=-np.inf), padded(upper, fill=np.inf)
    soft = padded(ineq_omega, M_INEQ)
    return solve_eq(data, x0, omega, ineq=g, ineq_omega=soft, bounds=bounds, **options)


def planted(seed, n_eq=1):
    """A random problem around a known strict minimiser, with one active inequality and bound.

    Returns the data, the lower bounds, and the true x and multipliers. It is convex if n_eq = 0.
    """
    rng = np.random.default_rng(seed)
    x = rng.normal(size=N)

    def row(Q, value):
        a = rng.normal(size=N)
        return Q, a, value - (Q @ x / 2 + a) @ x

    symmetric = lambda A: (A + A.T) / 10
    eq = [row(symmetric(rng.normal(size=(N, N))), 0) for _ in range(n_eq)]
    ineq = [row(-0.2 * np.eye(N), value) for value in (0, 0.5, 2)]
    lam, mu, z = rng.normal(size=n_eq), np.array([rng.uniform(0.5, 2), 0, 0]), np.zeros(N)
    z[0] = rng.uniform(0.5, 2)
    force = z + sum(y * (Q @ x + a) for y, (Q, a, _) in zip([*lam, *mu], eq + ineq, strict=True))
    A = rng.normal(size=(N, N))
    H = A @ A.T + 4 * np.eye(N)
    data = quadratics((H, force - H @ x, 0), eq, ineq)
    return data, x - np.array([0, 3, 3, np.inf]), (x, padded(lam, M_EQ), mu, z)


def assert_solves(sol, x, atol=1e-6):
    assert sol.success, sol.message
    np.testing.assert_allclose(sol.x[: len(x)], x, atol=atol, rtol=0)


def stack(trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


CIRCLE = quadratics((0, [1, 1], 0), [(2, [0, 0], -2)])


def two_circles(gap):
    circles = [(2, [2 * sign * gap, 0], gap**2 - 2) for sign in (1, -1)]
    return quadratics((0, [-1, -1], 0), circles)


def two_circles_solution(gap, omega):
    """With s = c₁ + c₂ and d = c₁ − c₂ = 4·gap·x₀, the conditions reduce to one equation in x₁."""
    from scipy.optimize import brentq

    first = lambda x1: 1 / (1 / x1 + 8 * gap**2 / omega)
    x1 = brentq(
        lambda x1: first(x1) ** 2 + x1**2 + gap**2 - 2 - omega / (4 * x1), 0.1, 3, xtol=1e-15
    )
    return [first(x1), x1]
