"""Time a batch of lassos, minimise ½‖Dx − b‖² + w‖x‖₁, beside OSQP and SCS on one core.

Every solver gets the loosest tolerance at which all of its answers are within `--accuracy` of the
exact solutions. OSQP and SCS are called directly, in the faster of two formulations, with their
sparse matrices built beforehand; where the batch shares D they factor once and only update the
vectors. OSQP is tried with and without polishing. almjax's time includes forming DᵀD but not
compilation, which is shown apart.

    python benchmarks/admm_lasso.py [--batch 256] [--rows 200] [--columns 100]
"""

import argparse
import functools
import os
import time

if hasattr(os, "sched_setaffinity"):  # Before any library starts its threads.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numpy as np
import osqp
import scs
from scipy import sparse

from almjax import admm

TOLERANCES = 10.0 ** -np.arange(2, 10.5, 0.5)


def random_batch(size, rows, columns, shared):
    rng = np.random.default_rng(0)
    D = rng.normal(size=(1 if shared else size, rows, columns)) / np.sqrt(rows)
    truth = rng.normal(size=(size, columns, 1)) * (rng.random((size, columns, 1)) < 0.1)
    b = (D @ truth)[..., 0] + 0.05 * rng.normal(size=(size, rows))
    return D, b, 0.1 * abs(b[:, None] @ D).max(axis=(1, 2))


def exact_solution(D, b, weight, guess):
    """The solution with the signs of `guess`, proved by the optimality conditions."""
    signs, x = np.sign(guess), np.zeros_like(guess)
    used = D[:, signs != 0]
    x[signs != 0] = np.linalg.solve(used.T @ used, used.T @ b - weight * signs[signs != 0])
    assert (np.sign(x) == signs).all() and abs(D.T @ (D @ x - b)).max() <= weight * (1 + 1e-9)
    return x


def lasso(D, b, weight, tol):
    f, g = admm.Quadratic(D.T @ D, -D.T @ b), admm.Prox(admm.prox_l1, weight)
    return admm.solve(f, g, jnp.zeros(D.shape[1]), tol=tol).y


@jax.jit
def batched(D, b, weight, tol):
    if len(D) == 1:
        return jax.vmap(lasso, (None, 0, 0, None))(D[0], b, weight, tol)
    return jax.vmap(lasso, (0, 0, 0, None))(D, b, weight, tol)


@jax.jit
def one_by_one(D, b, weight, tol):
    return jax.lax.map(lambda member: lasso(*member, tol), (D, b, weight))


class QuadraticProgram:
    """The lasso in (x, t) with −t ≤ x ≤ t, and with r = Dx − b too unless DᵀD is formed.

    The rows are A z ≤ h, of which the first `equalities` are equalities.
    """

    def __init__(self, D, gram):
        m, n = D.shape
        eye = sparse.eye(n)
        self.D, self.gram, self.equalities = D, gram, 0 if gram else m
        if gram:
            P = sparse.block_diag([np.triu(D.T @ D), sparse.csc_matrix((n, n))])
            A = sparse.bmat([[eye, -eye], [-eye, -eye]])
        else:
            P = sparse.block_diag([sparse.csc_matrix((2 * n, 2 * n)), sparse.eye(m)])
            A = sparse.bmat([[D, None, -sparse.eye(m)], [eye, -eye, None], [-eye, -eye, None]])
        self.P, self.A = sparse.csc_matrix(P), sparse.csc_matrix(A)
        self.P.eliminate_zeros()

    def vectors(self, b, weight):
        m, n = self.D.shape
        if self.gram:
            return np.concatenate([-self.D.T @ b, np.full(n, weight)]), np.zeros(2 * n)
        cost = np.concatenate([np.zeros(n), np.full(n, weight), np.zeros(m)])
        return cost, np.concatenate([b, np.zeros(2 * n)])


def with_osqp(programs, b, weight, tol, polishing):
    answers = []
    for k in range(len(b)):
        qp = programs[k % len(programs)]
        q, upper = qp.vectors(b[k], weight[k])
        lower = np.where(np.arange(len(upper)) < qp.equalities, upper, -np.inf)
        if k < len(programs):
            solver = osqp.OSQP()
            settings = {"eps_abs": tol, "eps_rel": tol, "polishing": polishing, "verbose": False}
            solver.setup(qp.P, q, qp.A, lower, upper, **settings)
        else:
            solver.update(q=q, l=lower, u=upper)
        answers.append(solver.solve(raise_error=False).x[: qp.D.shape[1]].copy())
    return answers


def with_scs(programs, b, weight, tol):
    answers = []
    for k in range(len(b)):
        qp = programs[k % len(programs)]
        q, upper = qp.vectors(b[k], weight[k])
        if k < len(programs):
            data = {"P": qp.P, "A": qp.A, "b": upper, "c": q}
            cone = {"z": qp.equalities, "l": len(upper) - qp.equalities}
            solver = scs.SCS(data, cone, eps_abs=tol, eps_rel=tol, verbose=False)
        else:
            solver.update(b=upper, c=q)
        answers.append(solver.solve()["x"][: qp.D.shape[1]].copy())
    return answers


def timed(solve, tol):
    start = time.perf_counter()
    answers = np.asarray(solve(tol))
    return time.perf_counter() - start, answers


def at_equal_accuracy(solve, exact, options):
    """The best time, the tolerance and the error, at the loosest tolerance that is accurate."""
    for tol in map(float, TOLERANCES):
        error = abs(timed(solve, tol)[1] - exact).max()
        if error <= options.accuracy:
            return min(timed(solve, tol)[0] for _ in range(options.repeats)), tol, error
    return np.inf, tol, error


def compare(options, shared):
    D, b, weight = random_batch(options.batch, options.rows, options.columns, shared)
    on_device = jax.device_put((D, b, weight))
    ours = {"almjax, vmap": functools.partial(batched, *on_device)}
    if not shared:
        ours["almjax, lax.map"] = functools.partial(one_by_one, *on_device)
    first_calls = {name: timed(solve, 1e-12) for name, solve in ours.items()}
    guesses = first_calls["almjax, vmap"][1]
    exact = [exact_solution(D[k % len(D)], b[k], weight[k], x) for k, x in enumerate(guesses)]

    peers = {}
    for form, gram in ("DᵀD", True), ("residual", False):
        data = [QuadraticProgram(matrix, gram) for matrix in D], b, weight
        peers[f"OSQP, {form}"] = functools.partial(with_osqp, *data, polishing=False)
        peers[f"OSQP, {form}, polished"] = functools.partial(with_osqp, *data, polishing=True)
        peers[f"SCS, {form}"] = functools.partial(with_scs, *data)

    results = {name: at_equal_accuracy(s, exact, options) for name, s in (ours | peers).items()}
    print(f"\n{len(b)} lassos, {options.rows} × {options.columns},", end=" ")
    print("one D for all" if shared else "each with its own D", end="\n\n")
    print("| Solver | ms a lasso | Tolerance | Largest error | First call, s |")
    print("|---|---|---|---|---|")
    for name, (seconds, tol, error) in results.items():
        first = f"{first_calls[name][0]:.1f}" if name in ours else ""
        print(f"| {name} | {1e3 * seconds / len(b):.3f} | {tol:.0e} | {error:.0e} | {first} |")
    best = lambda names: min(results[name][0] for name in names)
    print(f"\nThe fastest peer takes {best(peers) / best(ours):.1f} times as long as almjax.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument("--rows", type=int, default=200)
    parser.add_argument("--columns", type=int, default=100)
    parser.add_argument("--accuracy", type=float, default=1e-5)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for shared in True, False:
        compare(options, shared)


if __name__ == "__main__":
    main()
