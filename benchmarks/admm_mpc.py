"""Count the steps of `admm.solve` beside OSQP's on a double integrator's MPC, on one core.

The controls are the variables, and box limits on acceleration, speed and position act through A.
Both solvers start cold, test every 10 steps and stop at 1e-8. An answer counts if its solver
reports success and it is feasible and as low as Clarabel's, both to 1e-6. Times include the
factorisations, but not almjax's compilation.

    python benchmarks/admm_mpc.py [--problems 50] [--horizon 40]
"""

import argparse
import os
import time
from typing import NamedTuple

if hasattr(os, "sched_setaffinity"):  # Before any library starts its threads.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import osqp
from optax import projections
from scipy import sparse

from almjax import admm

TOLERANCE, ACCURACY, MAX_STEPS = 1e-8, 1e-6, 10_000


class Program(NamedTuple):
    """Minimise ½uᵀPu + qᵀu subject to |Au| ≤ limits."""

    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    limits: np.ndarray


class Run(NamedTuple):
    u: np.ndarray
    success: bool
    steps: int
    seconds: float


def approach(horizon, dt, weights, acceleration, speed, distance):
    """From rest, stop at a wall at `distance`. The `weights` are on position and effort."""
    k = np.arange(horizon)
    travel = dt**2 * np.tril(k[:, None] - k + 0.5)
    return Program(
        P=weights[0] * travel.T @ travel + weights[1] * np.eye(horizon),
        q=-weights[0] * distance * travel.sum(axis=0),
        A=np.vstack([np.eye(horizon), dt * np.tri(horizon), travel]),
        limits=np.repeat([acceleration, speed, distance], horizon),
    )


def random_approach(rng, horizon, weights):
    """The limits are such that each kind is active in many of the problems."""
    dt, acceleration = 10 ** rng.uniform(-1.7, -0.3), 10 ** rng.uniform(-0.5, 0.5)
    speed = acceleration * horizon * dt * rng.uniform(0.05, 0.4)
    distance = speed * horizon * dt * rng.uniform(0.1, 1)
    return approach(horizon, dt, weights, acceleration, speed, distance)


@jax.jit
def solve(program):
    box = admm.Projection(projections.projection_box, -program.limits, program.limits)
    cost = admm.Quadratic(program.P, program.q)
    return admm.solve(cost, box, jnp.zeros_like(program.q), A=program.A)


def with_almjax(program):
    program = jax.device_put(program)
    start = time.perf_counter()
    sol = jax.block_until_ready(solve(program))
    seconds = time.perf_counter() - start
    return Run(np.asarray(sol.x), bool(sol.success), int(sol.steps), seconds)


def with_osqp(program):
    P, A = sparse.csc_matrix(np.triu(program.P)), sparse.csc_matrix(program.A)
    settings = {"eps_abs": TOLERANCE, "eps_rel": TOLERANCE, "max_iter": MAX_STEPS}
    solver, start = osqp.OSQP(), time.perf_counter()
    bounds = -program.limits, program.limits
    solver.setup(P, program.q, A, *bounds, check_termination=10, verbose=False, **settings)
    result = solver.solve(raise_error=False)
    seconds = time.perf_counter() - start
    return Run(result.x, result.info.status == "solved", result.info.iter, seconds)


def least_cost(program):
    u = cp.Variable(len(program.q))
    cost = cp.quad_form(u, cp.psd_wrap(program.P)) / 2 + program.q @ u
    problem = cp.Problem(cp.Minimize(cost), [cp.abs(program.A @ u) <= program.limits])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status == cp.OPTIMAL
    return problem.value


def is_right(program, u, least):
    feasible = (abs(program.A @ u) <= program.limits * (1 + ACCURACY)).all()
    return feasible and u @ program.P @ u / 2 + program.q @ u <= least + ACCURACY * abs(least)


def compare(weights, programs):
    costs = [least_cost(program) for program in programs]
    for name, solver in ("almjax", with_almjax), ("OSQP", with_osqp):
        solver(programs[0])  # Compiles.
        runs = [solver(program) for program in programs]
        right = [
            is_right(p, run.u, cost) for p, run, cost in zip(programs, runs, costs, strict=True)
        ]
        _, success, steps, seconds = zip(*runs, strict=True)
        solved = np.logical_and(success, right).sum()
        print(
            f"| {weights[0]:g}, {weights[1]:g} | {name} | {solved} of {len(runs)} "
            f"| {sum(success) - solved} | {np.median(steps):,.0f} | {max(steps):,} "
            f"| {1e3 * np.median(seconds):.1f} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=50)
    parser.add_argument("--horizon", type=int, default=40)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| Weights | Solver | Solved | False successes | Median steps | Most steps | Median ms |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for weights in (1.0, 1.0), (1e3, 1e-2), (1e4, 1e-4):
        rng = np.random.default_rng(0)
        programs = [random_approach(rng, options.horizon, weights) for _ in range(options.problems)]
        compare(weights, programs)


if __name__ == "__main__":
    main()
