"""First derivatives only: almjax's BFGS beside SLSQP and Ipopt's limited-memory mode, on CUTEst.

    python benchmarks/quasi_newton.py [--sample 40]

The problems, and the rule for a solved run, are those of `cutest.py`'s plain variant. almjax and
SLSQP get the same NumPy functions, and count the gradients that they ask for. Ipopt takes one at
each iterate.
"""

import argparse
import json
import multiprocessing
import os
import warnings

import cutest
import cutest_problems
import jax
import numpy as np
from ipopt_peer import solve_with_ipopt
from tqdm import tqdm

import almjax


def run_problem(name: str) -> list[dict]:
    p = cutest_problems.load(name)
    check = cutest.Checker(p)
    problem = cutest.for_scipy(check, *cutest.variant_of(p, "plain"))
    with warnings.catch_warnings(action="ignore"):
        ours, slsqp = almjax.minimize(**problem), cutest.slsqp(problem)
    options = {"hessian_approximation": "limited-memory", "max_iter": 1000}
    ipopt = solve_with_ipopt(p.f, p.eq, p.ineq, p.x0, p.lower, p.upper, **options)
    found = {
        "almjax": (ours.x, ours.success, ours.njev),
        "SLSQP": (slsqp.x, slsqp.success, slsqp.get("njev", 1)),
        "Ipopt, limited memory": (ipopt.x, ipopt.success, ipopt.iterations + 1),
    }
    runs = [
        check(x) | {"name": name, "solver": solver, "claimed": bool(claimed), "cost": int(cost)}
        for solver, (x, claimed, cost) in found.items()
    ]
    jax.clear_caches()
    return runs


def report(runs: list[dict]) -> None:
    solved: dict[str, dict[str, int]] = {run["solver"]: {} for run in runs}
    for run in runs:
        if run["claimed"] and run["right"]:
            solved[run["solver"]][run["name"]] = run["cost"]
    names, peer = {run["name"] for run in runs}, solved["SLSQP"]
    print("| Solver | Solved | False successes | Gradients, relative to SLSQP |\n|---|--:|--:|--:|")
    for solver, costs in solved.items():
        false = sum(r["solver"] == solver and r["claimed"] and not r["right"] for r in runs)
        ratio = np.exp(np.mean([np.log(costs[k] / peer[k]) for k in costs.keys() & peer.keys()]))
        print(f"| {solver} | {len(costs)} of {len(names)} | {false} | {ratio:.2f} |")
    print(f"\nalmjax missed: {', '.join(sorted(names - solved['almjax'].keys())) or 'none'}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--sample", type=int, metavar="COUNT", help="a fixed random subset")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    names = cutest_problems.small(r"\._(constrained_min|quadratic)", 200, 1000, options.sample)
    with multiprocessing.get_context("spawn").Pool(options.jobs, maxtasksperchild=15) as pool:
        finished = tqdm(pool.imap_unordered(run_problem, names), total=len(names))
        runs = [run for of_problem in finished for run in of_problem]
    (cutest.HERE / "results").mkdir(exist_ok=True)
    (cutest.HERE / "results" / "quasi_newton.json").write_text(json.dumps(runs))
    report(cutest.judged(runs))


if __name__ == "__main__":
    main()
