"""sif2jax's small systems of nonlinear equations, many overdetermined, beside SciPy.

    python benchmarks/equations.py [--only NAME ...]

almjax solves each as the penalty problem |c|²/(2ω) with f = 0, at ω = 1 and at ω = 1e-10, and by
`least_squares`. A run is right if its sum of squares is as low as any other's, or if it is
stationary: no column of the Jacobian has a cosine above 1e-5 with the residual.
"""

import argparse
import multiprocessing
import os
import warnings

os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")  # Nothing is timed.

import cutest_problems
import jax
import numpy as np
import scipy.optimize
from tqdm import tqdm

import almjax


def run_problem(name: str) -> dict[str, dict]:
    p = cutest_problems.load(name)
    residuals, jacobian = jax.jit(p.eq), jax.jit(jax.jacfwd(p.eq))
    if p.n_ineq or (p.lower == p.upper).any() or not np.isfinite(jacobian(p.x0)).all():
        return {}  # SciPy cannot start on these.

    def measure(x: np.ndarray, claimed: bool, steps: int) -> dict:
        r, columns = np.asarray(residuals(x)), np.asarray(jacobian(x))
        gradient = r @ columns
        free = np.where(gradient > 0, x - p.lower, p.upper - x) > 1e-6 * np.maximum(abs(x), 1)
        limit = 1e-5 * np.linalg.norm(r) * np.maximum(np.linalg.norm(columns, axis=0), 1e-3)
        stationary = (abs(gradient) <= limit)[free].all()
        return {
            "cost": r @ r,
            "stationary": stationary,
            "claimed": bool(claimed),
            "steps": int(steps),
        }

    nothing = lambda x: 0.0
    solutions = {
        "solve, ω = 1": almjax.solve(nothing, p.eq, p.x0, omega=1, bounds=p.bounds),
        "solve, ω = 1e-10": almjax.solve(nothing, p.eq, p.x0, omega=1e-10, bounds=p.bounds),
        "least_squares": almjax.least_squares(p.eq, None, p.x0, bounds=p.bounds),
    }
    runs = {key: measure(sol.x, sol.success, sol.steps) for key, sol in solutions.items()}
    with warnings.catch_warnings(action="ignore"):
        peer = scipy.optimize.least_squares(
            lambda x: np.array(residuals(x)),
            np.clip(p.x0, p.lower, p.upper),
            lambda x: np.array(jacobian(x)),
            (p.lower, p.upper),
            max_nfev=2000,
        )
    runs["SciPy least_squares"] = measure(peer.x, peer.success, peer.njev)
    least = np.nanmin([run["cost"] for run in runs.values()])
    for run in runs.values():
        run["least"] = run["cost"] <= least * (1 + 1e-6) + 1e-12
        run["name"] = name
    jax.clear_caches()
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--sample", type=int, metavar="COUNT", help="a fixed random subset")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    names = options.only or cutest_problems.small(
        r"\._nonlinear_equations", 10, 100, options.sample
    )
    with multiprocessing.get_context("spawn").Pool(options.jobs, maxtasksperchild=20) as pool:
        results = [runs for runs in tqdm(pool.imap(run_problem, names), total=len(names)) if runs]

    print("| Solver | Solved | To the least sum found | False successes | Median steps |")
    print("|---|--:|--:|--:|--:|")
    notes = []
    for solver in results[0]:
        runs = [runs[solver] for runs in results]
        solved = [run for run in runs if run["claimed"] and (run["least"] or run["stationary"])]
        false = [run["name"] for run in runs if run["claimed"] and run not in solved]
        failed = [run["name"] for run in runs if not run["claimed"]]
        least, steps = sum(run["least"] for run in solved), np.median([r["steps"] for r in solved])
        print(f"| {solver} | {len(solved)} of {len(runs)} | {least} | {len(false)} | {steps:.0f} |")
        notes.append(
            f"{solver}: false {' '.join(false) or 'none'}; failed {' '.join(failed) or 'none'}"
        )
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
