"""Switch off each addition to the textbook methods of `admm` and `convex`, and count what is lost.

    python benchmarks/convex_ablation.py [admm | conic | barrier]

Every problem has a planted solution, or is built to have none or many. A run is right if it
succeeds with x near that solution, or ends as it should. Each runs in float64 and in float32.
"""

import argparse
import functools
import itertools
import multiprocessing
import operator
import os
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import ablation
import jax
import jax.numpy as jnp
import numpy as np
import optax

from almjax import Status, admm, convex
from almjax.admm._groups import Groups

N, M, DRAWS = 12, 18, 10
OUTCOME = operator.attrgetter("x", "status", "steps")
FINDINGS = Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED
WITHOUT_ONE_SOLUTION = {"infeasible": Status.INFEASIBLE, "unbounded": Status.UNBOUNDED}
WITHOUT_ONE_SOLUTION |= dict.fromkeys(["optimal face", "optimal ray"], Status.SUCCESS)
ACCURACY = {np.float64: 1e-4, np.float32: 3e-2}

# What stands in for each addition. Paths are within the package.
SHARED: dict[str, dict[str, Any]] = {
    "units for the variables": {"_problem.variable_units": lambda a, *_: jnp.ones_like(a[0])},
    "projecting on to Ax = b again": {"_problem.Problem.without_drift": lambda _, x: x},
    "Householder's QR": {"_newton._SKEW": np.inf},
}
SWITCHES: dict[str, dict[str, dict[str, Any]]] = {
    "admm": {
        "nothing": {},
        "reading separability": {
            "_staging.find_groups": lambda _, v: Groups(np.zeros(v.size, int))
        },
        "equilibration": {"_equilibration._row_weights": lambda p, _: jnp.ones_like(p.c)},
        "adapting ρ": {"_penalty._adapt_rho": lambda _, penalty, __: penalty},
        "a ρ for each row": {"_penalty._MOST_ROUNDS_BY_ROW": 0},
        "Anderson acceleration": {
            "_anderson.Memory.extrapolate": lambda memory, _, image, *__: (memory, image)
        },
        "measuring curvature again": {"_two_blocks.SmoothTerm": type(None)},
        "trying x = 0 and λ = 0": {
            "_status.Candidates": lambda iterate, **_: [iterate, *[jnp.bool_(False)] * 3]
        },
    },
    "conic": {
        "nothing": {},
        **SHARED,
        "the second corrector": {"_primal_dual.step._PASSES": 2},
        "centring at the end": {"_primal_dual.loop._MOST_CENTRINGS": 0},
        "ignoring rounding in g": {"_primal_dual.move._IGNORED": 0},
        "a proximal term for rounding": {"_newton._PROXIMAL": 0},
        "the rows' second-order term": {"_primal_dual.move._bend": lambda p, x, _: 0 * p.g(x)},
    },
    "barrier": {
        "nothing": {},
        **SHARED,
        "the path's tangent": {"_barrier.newton.Newton.towards": lambda newton, _: newton.step},
        "repeating phase I": {"_barrier.phase_one._MOST_RESCALINGS": 1},
    },
}


def curvature(rng: np.random.Generator) -> np.ndarray:
    root = rng.normal(size=(N, N))
    return root @ root.T / N + 0.01 * np.eye(N)


def program(rng: np.random.Generator, kind: str) -> tuple:
    """Minimise ½xᵀPx + qᵀx subject to Ax ≥ b. Also x or a status, and each variable's unit."""
    P, A, x = curvature(rng), rng.normal(size=(M, N)), rng.normal(size=N)
    active = np.arange(M) < {"linear": N, "inactive": 1}.get(kind, N // 2)
    z, s = rng.uniform(0.1, 1, (2, M)) * [active, ~active]
    P, x = P * (kind not in ("linear", "optimal face")), x * (kind != "origin")
    if kind == "no interior":
        A[-2:], s[-2:] = -A[:2], 0
    if kind == "second-order":  # Three cones, each with s and z on opposite sides.
        u = rng.normal(size=(3, M // 3 - 1))
        s, z = (np.c_[sign * u, np.linalg.norm(u, axis=1)].ravel() for sign in (1, -1))
    if kind in ("unbounded", "optimal ray"):  # x[0] has no curvature, and only loosens rows.
        P[0], P[:, 0], A[:, 0] = 0, 0, abs(A[:, 0]) * ~active
    unit, rows = (10 ** rng.uniform(-5, 5, k) if kind == "scaled" else np.ones(k) for k in (N, M))
    x += 1e6 * (kind == "offset")
    q, b = A.T @ z - P @ x, A @ x - s
    q[0] -= kind == "unbounded"
    if kind == "infeasible":
        A[-1], b[-1] = -A[1:4].sum(0), 0.1 - b[1:4].sum()
    x0 = rng.normal(size=N) * {"tiny start": 1e-16, "far start": 1e6}.get(kind, 0)
    data = P / np.outer(unit, unit), q / unit, A * np.outer(rows, 1 / unit), rows * b, x0
    return data, WITHOUT_ONE_SOLUTION.get(kind, x), unit


def by_admm(P, q, A, b, x0):
    return admm.solve(
        admm.Quadratic(P, q), admm.Projection(jnp.maximum, b), x0, A=A, precision=q.dtype
    )


def by_interior_points(solve: Callable, P, q, A, b, x0):
    """The first row is active, so it can be an equality."""
    f = lambda x: x @ P @ x / 2 + q @ x
    return solve(
        f, lambda x: A[0] @ x - b[0], x0, ineq=lambda x: A[1:] @ x - b[1:], precision=q.dtype
    )


def in_cones(P, q, A, b, x0):
    f, g = lambda x: x @ P @ x / 2 + q @ x, lambda x: (A @ x - b).reshape(3, -1)
    return convex.conic(f, None, x0, ineq=g, cones=convex.SecondOrder(), precision=q.dtype)


def by_groups(v, step, weights):
    return jax.vmap(admm.prox_l2, (0, None, 0))(v.reshape(-1, 3), step, weights[::3]).ravel()


def low_rank(v, step, weights):
    return admm.prox_nuclear(v.reshape(3, -1), step).ravel()


def on_simplex(v, step, weights):
    return optax.projections.projection_simplex(v, 5.0)


def in_ball(v, step, weights):
    return v / jnp.maximum(jnp.linalg.norm(v), 1)


def regularised(
    rng: np.random.Generator, prox: Callable, smooth: bool, digits: float = 0, size: float = 1.5
) -> tuple:
    """A loss plus a term with this operator, in units that span twice these digits.

    At a small `size`, a norm makes x zero, and a ball makes λ zero.
    """
    unit = np.repeat(10 ** rng.uniform(-digits, digits, N // 3), 3)
    P, v = curvature(rng) / np.outer(unit, unit), size * rng.normal(size=N) * unit
    steps = unit**2 if prox in (admm.prox_l1, by_groups) else np.ones(N)
    x = np.asarray(prox(v, 1.0, unit))
    slope = (v - x) / steps
    return (P, -jax.grad(loss)(x, P, 0 * x, smooth) - slope, 1 / unit), x / unit, unit


def loss(x, P, q, smooth):
    return x @ P @ x / 2 + q @ x + smooth * jnp.sum(jnp.diag(P) ** 2 * x**4)


def by_prox(prox: Callable, smooth: bool, P, q, weights):
    if smooth:  # From far out, where the curvature is no guide to that at the solution.
        return admm.solve(
            lambda x: loss(x, P, q, True), admm.Prox(prox, weights), 100 + 0 * q, precision=q.dtype
        )
    return admm.solve(admm.Quadratic(P, q), admm.Prox(prox, weights), 0 * q, precision=q.dtype)


def curved(rng: np.random.Generator, distance: float) -> tuple:
    """A sum of exponentials within three balls, on a plane, from a start at this distance."""
    x, normals, a = rng.normal(size=N), rng.normal(size=(3, N)), rng.normal(size=N)
    q = rng.normal() * a + rng.uniform(0.1, 1, 3) @ normals - np.exp(x)
    return (q, a, a @ x, x + normals, (normals**2).sum(1), distance * rng.normal(size=N)), x, 1


def in_balls(solve: Callable, q, a, b, centres, squares, x0):
    f, g = lambda x: jnp.exp(x).sum() + q @ x, lambda x: squares - ((x - centres) ** 2).sum(1)
    return solve(f, lambda x: a @ x - b, x0, ineq=g, precision=q.dtype)


def families(method: str) -> Iterator[tuple[Callable, dict[str, Callable]]]:
    """Each solver, with the families that share it."""
    bind = functools.partial
    kinds = "plain", "scaled", "linear", "inactive", "origin", "no interior", "offset"
    kinds += "tiny start", "far start", *WITHOUT_ONE_SOLUTION
    programs = {f"{kind} program": bind(program, kind=kind) for kind in kinds}
    if method != "admm":
        conic = bind(convex.conic, cones=convex.Nonnegative())
        solve = conic if method == "conic" else convex.barrier
        balls = {f"balls at {d:g}": bind(curved, distance=d) for d in (1, 1e2, 1e6, 1e12)}
        yield bind(by_interior_points, solve), programs
        yield bind(in_balls, solve), balls
        if method == "conic":
            yield in_cones, {"second-order program": bind(program, kind="second-order")}
        return
    yield by_admm, programs
    terms = {"lasso": admm.prox_l1, "group lasso": by_groups, "quartic": admm.prox_l1}
    terms |= {"ball": in_ball, "simplex": on_simplex, "nuclear norm": low_rank}
    for name, prox in terms.items():
        draw = bind(regularised, prox=prox, smooth=name == "quartic")
        scales = {name: draw, f"scaled {name}": bind(draw, digits=1.5)}
        scales[f"small {name}"] = bind(draw, size=0.1)
        yield bind(by_prox, prox, name == "quartic"), scales


def measure(job: tuple[str, str]) -> tuple[int, dict[tuple, dict]]:
    method, switch = job
    for path, stand_in in SWITCHES[method][switch].items():
        mock.patch(f"almjax.{'admm' if method == 'admm' else 'convex'}.{path}", stand_in).start()
    runs, count = {}, 0
    for place, (solve, draws) in enumerate(families(method)):
        # Without `differentiable`, which would take longer to compile than the solve.
        found = lambda *data, solve=solve: OUTCOME(solve(*data))
        compiled = jax.jit(found)
        for (name, draw), dtype, seed in itertools.product(draws.items(), ACCURACY, range(DRAWS)):
            if name.startswith("offset") and dtype is np.float32:  # Its data would round away.
                continue
            data, truth, unit = draw(np.random.default_rng(seed))
            x, status, steps = jax.device_get(compiled(*map(dtype, data)))
            if isinstance(truth, Status):
                right = status == truth
            else:
                right = status == Status.SUCCESS and abs(x / unit - truth).max() < ACCURACY[dtype]
            run = {"claimed": status in FINDINGS, "right": bool(right), "steps": int(steps)}
            runs[name, (place, dtype.__name__, seed)] = run
        count = count or ablation.operations_in(found, *data)
    return count, runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("methods", nargs="*", default=list(SWITCHES))
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(options.jobs, maxtasksperchild=1) as pool:
        for method in options.methods:
            jobs = [(method, switch) for switch in SWITCHES[method]]
            ablation.report(list(SWITCHES[method]), pool.imap(measure, jobs))


if __name__ == "__main__":
    main()
