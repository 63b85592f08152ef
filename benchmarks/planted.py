"""Small problems whose outcome is known by construction, for `ablation.py`.

Each takes a random generator, and returns a solution, the right status and whether x is right.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import almjax
from almjax import Status

jax.config.update("jax_enable_x64", True)
Outcome = tuple[almjax.Solution, Status, Any]
DRAWS = 8


def _projection(rng: Generator, x0: np.ndarray, origin: float = 0.0) -> Outcome:
    """On to a cone, from a target made of its point and its normals. One active row has y = 0."""
    normals, point = rng.normal(size=(6, 5)), rng.normal(size=5)
    limits = normals @ point - np.array([0, 0, 0, 1, 1, 1])
    target = point - np.r_[rng.uniform(0.5, 2, 2), np.zeros(4)] @ normals
    f, rows = (lambda x: jnp.sum((x - origin - target) ** 2)), (lambda x: normals @ (x - origin))
    sol = almjax.solve(f, x0=x0 + origin, ineq=lambda x: rows(x) - limits)
    return sol, Status.SUCCESS, np.allclose(sol.x - origin, point, atol=1e-5, rtol=0)


def tiny_start(rng: Generator) -> Outcome:
    return _projection(rng, rng.normal(size=5) * 10.0 ** rng.choice([-16, -9, 0], 5))


def offset(rng: Generator) -> Outcome:
    return _projection(rng, rng.normal(size=5), 10 ** rng.uniform(5, 9))


def far_plane(rng: Generator) -> Outcome:
    normal, level = rng.normal(size=3), 10 ** rng.uniform(6, 14)
    sol = almjax.solve(lambda x: x @ x, lambda x: normal @ x - level, np.ones(3))
    return sol, Status.SUCCESS, np.allclose(sol.x, level * normal / (normal @ normal))


def saddle(rng: Generator) -> Outcome:
    """The least eigenvalue, from the eigenvector of another."""
    values = np.sort(rng.normal(size=4))
    sol = almjax.solve(lambda x: values @ x**2, lambda x: x @ x - 1, np.eye(4)[rng.integers(1, 4)])
    return sol, Status.SUCCESS, np.isclose(sol.fun, values[0])


def disjoint_balls(rng: Generator) -> Outcome:
    slope, x0, way = rng.normal(size=(3, 4))
    centres = np.outer([1, -1], way / np.linalg.norm(way)) * (1 + 10 ** rng.uniform(-3, 0))
    sol = almjax.solve(lambda x: slope @ x, x0=x0, ineq=lambda x: 1 - ((x - centres) ** 2).sum(1))
    return sol, Status.INFEASIBLE, True


def narrow_contradiction(rng: Generator) -> Outcome:
    """The gap between two planes is small beside the start's distance from them."""
    normal, gap = rng.normal(size=3), 10 ** rng.uniform(-4, -2)
    planes = lambda x: normal @ x + np.array([1 - gap, 1 + gap])
    sol = almjax.solve(lambda x: jnp.sum((x - 1e5) ** 2), planes, 1e6 * rng.normal(size=3))
    return sol, Status.INFEASIBLE, True


def unbounded(rng: Generator) -> Outcome:
    ray, x0, *normals = rng.normal(size=(6, 4))
    normals = normals * np.sign(normals @ ray)[:, None]
    sol = almjax.solve(lambda x: -ray @ x, x0=x0, ineq=lambda x: normals @ x + 1)
    return sol, Status.UNBOUNDED, True


def open_face(rng: Generator) -> Outcome:
    """A linear program whose solutions form a ray, along which a barrier pushes."""
    matrix, prices = rng.normal(size=(4, 8)), np.r_[rng.uniform(1, 2, 6), 0, 0]
    matrix[:, 7] = -matrix[:, 6]
    sums = matrix @ rng.uniform(1, 2, 8)
    sol = almjax.solve(
        lambda x: prices @ x, lambda x: matrix @ x - sums, np.ones(8), bounds=(0, None)
    )
    return sol, Status.SUCCESS, np.allclose(matrix @ sol.x, sums, atol=1e-6)


def plateau(rng: Generator) -> Outcome:
    """Two decays, from rates at which they have died out. Any stationary point is right."""
    unit = 10.0 ** rng.choice([0, -5])
    t = np.arange(30) * 10 / unit
    model = lambda p: p[0] + p[1] * jnp.exp(-p[3] * t) + p[2] * jnp.exp(-p[4] * t)
    rows = lambda p: model(p) - model(np.array([0.4, 2, -1.5, 0.01 * unit, 0.03 * unit]))
    x0 = np.array([50, 150, -100, unit, 2 * unit]) * rng.uniform(0.9, 1.1, 5)
    sol = almjax.solve(lambda p: 0.0, rows, x0, omega=1.0)
    return sol, Status.SUCCESS, abs(rows(sol.x).mean()) < 1e-2


def folded_arm(rng: Generator) -> Outcome:
    """An arm with limited joints reaches a point that it is known to reach."""
    tip = lambda q: jnp.stack([jnp.cos(jnp.cumsum(q)).sum(), jnp.sin(jnp.cumsum(q)).sum()])
    pose, x0 = rng.uniform(-2, 2, (2, 3))
    sol = almjax.solve(lambda q: q @ q, lambda q: tip(q) - tip(pose), x0, bounds=(-2, 2))
    # A local minimum of the violation is an honest answer, though not the one wanted.
    return sol, Status.SUCCESS, np.allclose(tip(sol.x), tip(pose), atol=1e-6)


def far_valley(rng: Generator) -> Outcome:
    """A narrow parabolic valley, entered thousands of its widths from its end."""
    steepness, end = 10 ** rng.uniform(1, 3), rng.uniform(0.5, 2)
    f = lambda x: steepness * (x[1] - x[0] ** 2) ** 2 + (x[0] - end) ** 2
    sol = almjax.solve(f, x0=1e4 * rng.normal(size=2), max_steps=300)
    return sol, Status.SUCCESS, np.allclose(sol.x, [end, end**2], rtol=1e-5)


def huge_term(rng: Generator) -> Outcome:
    """One variable runs to its bound and makes f huge. The others have minima of their own."""
    price = 10 ** rng.uniform(10, 14)
    f = lambda x: jnp.sum((x[1:] ** 2 - 1) ** 2) - price * x[0]
    sol = almjax.solve(f, lambda x: x[1] - x[2], rng.uniform(0.05, 0.3, 4), bounds=(-9, 9))
    return sol, Status.SUCCESS, np.allclose(abs(sol.x), [9, 1, 1, 1], atol=1e-5)


def kink(rng: Generator) -> Outcome:
    """The minimum is at a kink, which the solve should give up on soon."""
    corner = rng.uniform(1, 3, 3)
    sol = almjax.solve(lambda x: abs(x - corner).sum() + x @ x / 10, x0=np.zeros(3), max_steps=300)
    return sol, Status.STALLED, True


FAMILIES = (
    *(tiny_start, offset, far_plane, saddle, disjoint_balls),
    *(narrow_contradiction, unbounded, open_face, plateau, folded_arm),
    *(far_valley, huge_term, kink),
)


def runs() -> Iterator[dict]:
    for family in FAMILIES:
        for draw in range(DRAWS):
            with jax.disable_jit():
                sol, status, is_right = family(np.random.default_rng(draw))
            yield {
                "name": family.__name__,
                "run": draw,
                "steps": int(sol.steps),
                "claimed": bool(sol.status == status or sol.success),
                "right": bool(sol.status == status and is_right),
            }
