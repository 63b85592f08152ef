"""Time `almjax.convex.conic` beside Clarabel on one core, on single problems and on batches.

Both solve to 1e-8. Clarabel's time is the one it reports, without CVXPY's modelling. almjax's is
that of a compiled call; the first call, which compiles, is shown apart. For a batch, Clarabel is
called directly in a loop, on sparse matrices that are built before the clock starts.

    python benchmarks/conic.py [--size 20] [--batch 1000] [--only single|batch]
"""

import argparse
import os
import time

if hasattr(os, "sched_setaffinity"):  # Before any library starts its threads.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import clarabel
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from almjax.convex import Exponential, Nonnegative, SecondOrder, Semidefinite, conic

# Each problem gives (data, a function of the data that solves it, the same problem for CVXPY).


def linear_program(rng, n):
    A = rng.normal(size=(2 * n, 5 * n))
    b, q = A @ rng.random(5 * n), A.T @ rng.normal(size=2 * n) + rng.random(5 * n)

    def solve(q, A, b):
        return conic(lambda x: q @ x, lambda x: A @ x - b, jnp.zeros(5 * n), cones=Nonnegative())

    x = cp.Variable(5 * n)
    return (q, A, b), solve, cp.Problem(cp.Minimize(q @ x), [A @ x == b, x >= 0])


def random_socp(rng, variables, cones, size):
    q, A = rng.normal(size=variables), rng.normal(size=(cones, size, variables))
    return q, A, np.column_stack([0.1 * rng.normal(size=(cones, size - 1)), np.ones(cones)])


def solve_socp(q, A, b):
    g = lambda x: A @ x + b
    return conic(lambda x: q @ x, None, jnp.ones_like(q), cones=SecondOrder(), ineq=g)


def second_order_program(rng, n):
    q, A, b = random_socp(rng, 2 * n, 2 * n, 5)
    x = cp.Variable(2 * n)
    rows = [Ai @ x + bi for Ai, bi in zip(A, b, strict=True)]
    constraints = [cp.SOC(s[-1], s[:-1]) for s in rows]
    return (q, A, b), solve_socp, cp.Problem(cp.Minimize(q @ x), constraints)


def cut_weights(rng, n):
    edges = np.triu(rng.random((n, n)) < 0.5, 1) * 1.0
    return (np.diag((edges + edges.T).sum(axis=1)) - edges - edges.T) / 4


def max_cut(rng, n):
    W = cut_weights(rng, n)

    def solve(W):
        f, c = lambda X: -jnp.sum(W * X), lambda X: jnp.diag(X) - 1
        return conic(f, c, jnp.zeros((n, n)), cones=Semidefinite())

    X = cp.Variable((n, n), PSD=True)
    return (W,), solve, cp.Problem(cp.Minimize(-cp.trace(W @ X)), [cp.diag(X) == 1])


def max_cut_dual(rng, n):
    W = cut_weights(rng, n)

    def solve(W):
        g = lambda y: jnp.diag(y) - W
        return conic(jnp.sum, None, jnp.zeros(n), cones=Semidefinite(), ineq=g)

    y = cp.Variable(n)
    return (W,), solve, cp.Problem(cp.Minimize(cp.sum(y)), [cp.diag(y) - W >> 0])


def moments(rng, n):
    A = np.vstack([np.ones(3 * n), rng.normal(size=(n // 2, 3 * n))])
    b, p = A @ rng.dirichlet(np.ones(3 * n)), cp.Variable(3 * n)
    return (A, b), cp.Problem(cp.Minimize(-cp.sum(cp.entr(p))), [A @ p == b])


def entropy_by_cones(rng, n):
    def solve(A, b):
        f, c = lambda v: -v[0].sum(), lambda v: A @ v[1] - b
        g = lambda v: jnp.stack([v[0], v[1], jnp.ones(3 * n)], axis=-1)
        return conic(f, c, jnp.zeros((2, 3 * n)), cones=Exponential(), ineq=g)

    data, problem = moments(rng, n)
    return data, solve, problem


def entropy_as_objective(rng, n):
    def solve(A, b):
        f, c = lambda p: p @ jnp.log(p), lambda p: A @ p - b
        return conic(f, c, jnp.zeros(3 * n), cones=Nonnegative())

    data, problem = moments(rng, n)
    return data, solve, problem


def all_four_cones(rng, n):
    """A portfolio with a bound on its risk, a matrix inequality and a reward for entropy."""
    q, B, F = rng.normal(size=n), rng.normal(size=(n // 2, n)), rng.normal(size=(n, 6, 6))
    F = F + F.mT
    cones = Nonnegative(), SecondOrder(), Semidefinite(), Exponential()

    def solve(q, B, F):
        def g(v):
            p, h = v
            entropy = jnp.stack([h, p, jnp.ones(n)], axis=-1)
            return 3 / n - p, jnp.append(B @ p, 1), 1.5 * jnp.eye(6) + F.T @ p, entropy

        f, c = lambda v: q @ v[0] - 0.1 * v[1].sum(), lambda v: v[0].sum() - 1
        return conic(f, c, jnp.zeros((2, n)), cones=cones, ineq=g)

    p = cp.Variable(n)
    matrix = 1.5 * np.eye(6) + sum(p[i] * F[i] for i in range(n))
    constraints = [cp.sum(p) == 1, p <= 3 / n, cp.norm(B @ p) <= 1, matrix >> 0]
    objective = q @ p - 0.1 * cp.sum(cp.entr(p))
    return (q, B, F), solve, cp.Problem(cp.Minimize(objective), constraints)


PROBLEMS = [
    linear_program,
    second_order_program,
    max_cut,
    max_cut_dual,
    entropy_by_cones,
    entropy_as_objective,
    all_four_cones,
]
BATCHES = [(4, 6, 3), (10, 10, 4), (20, 15, 5)]  # Variables, cones, and the size of each.


def timed(solve, data):
    start = time.perf_counter()
    sol = jax.block_until_ready(solve(*data))
    return time.perf_counter() - start, sol


def clarabel_time(problem):
    problem.solve(cp.CLARABEL, warm_start=False)
    return problem.solver_stats.solve_time


def clarabel_loop(members):
    """A function that solves them all, and returns its time and Clarabel's solutions."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False

    def arguments(q, A, b):
        (cones, size, n), radius_first = A.shape, lambda v: np.roll(v, 1, axis=1)
        rows, kinds = -radius_first(A).reshape(-1, n), [clarabel.SecondOrderConeT(size)] * cones
        return sp.csc_matrix((n, n)), q, sp.csc_matrix(rows), radius_first(b).ravel(), kinds

    prepared = [arguments(*member) for member in members]

    def loop():
        start = time.perf_counter()
        solutions = [clarabel.DefaultSolver(*each, settings).solve() for each in prepared]
        return time.perf_counter() - start, solutions

    return loop


def print_header(columns):
    print(f"\n| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")


def single_problems(size, repeats):
    columns = "Problem, Variables, Status, Steps, ms, First call (s), Clarabel steps, Clarabel ms"
    print_header([*columns.split(", "), "Objectives differ by"])
    for build in PROBLEMS:
        data, solve, problem = build(np.random.default_rng(0), size)
        solve, data = jax.jit(solve), jax.device_put(data)
        first, sol = timed(solve, data)
        ours = min(timed(solve, data)[0] for _ in range(repeats))
        theirs = min(clarabel_time(problem) for _ in range(repeats))
        difference = abs(sol.fun - problem.value) / max(1, abs(problem.value))
        print(
            f"| {build.__name__.replace('_', ' ')} | {sol.x.size} | {sol.status_name} "
            f"| {sol.steps} | {1e3 * ours:.1f} | {first:.1f} | {problem.solver_stats.num_iters} "
            f"| {1e3 * theirs:.1f} | {difference:.0e} |"
        )


def batches(count, repeats):
    columns = "Variables, Cones, Solved, Steps, µs each, First call (s), Clarabel solved"
    columns += ", Clarabel steps, Clarabel µs, Speed-up, Objectives differ by"
    print_header(columns.split(", "))
    for variables, cones, size in BATCHES:
        rng = np.random.default_rng(0)
        members = [random_socp(rng, variables, cones, size) for _ in range(count)]
        data = jax.device_put([np.stack(part) for part in zip(*members, strict=True)])
        solve, loop = jax.jit(jax.vmap(solve_socp)), clarabel_loop(members)
        (first, sol), (_, peers) = timed(solve, data), loop()
        ours, theirs = np.min([(timed(solve, data)[0], loop()[0]) for _ in range(repeats)], axis=0)

        # A few random members are unbounded, and neither solver counts them as solved.
        solved = np.array([str(peer.status) == "Solved" for peer in peers])
        values = np.array([peer.obj_val for peer in peers])
        difference = (abs(sol.fun - values) / np.maximum(1, abs(values)))[solved & sol.success]
        print(
            f"| {variables} | {cones} of size {size} | {sol.success.sum()} "
            f"| {sol.steps.mean():.1f} | {1e6 * ours / count:.0f} | {first:.1f} | {solved.sum()} "
            f"| {np.mean([peer.iterations for peer in peers]):.1f} | {1e6 * theirs / count:.0f} "
            f"| {theirs / ours:.1f} | {difference.max():.0e} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=20)
    parser.add_argument("--batch", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", choices=["single", "batch"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.only != "batch":
        single_problems(options.size, options.repeats)
    if options.only != "single":
        batches(options.batch, options.repeats)


if __name__ == "__main__":
    main()
