"""First derivatives only: almjax's BFGS beside SLSQP and Ipopt's limited-memory mode, on CUTEst.

    python benchmarks/quasi_newton.py [--sample 40]

The problems, and the rule for a solved run, are those of `cutest.py`'s plain variant. almjax and
SLSQP get the same NumPy functions, and count the gradients that they ask for. Ipopt takes one at
each iterate.
"""

import argparse
import contextlib
import json
import multiprocessing
import os
import warnings
from multiprocessing.connection import Connection
from multiprocessing.pool import ThreadPool

import cutest
import cutest_problems
import numpy as np
from ipopt_peer import solve_with_ipopt
from tqdm import tqdm

import almjax

SOLVERS = ("almjax", "SLSQP", "Ipopt, limited memory")
SECONDS = 300  # For one run, with the compiling of its model.
PROCESSES = multiprocessing.get_context("forkserver")


def send_runs(name: str, solvers: tuple[str, ...], sender: Connection) -> None:
    p = cutest_problems.load(name)
    check = cutest.Checker(p)
    problem = cutest.for_scipy(check, *cutest.variant_of(p, "plain"))
    warnings.simplefilter("ignore")
    for solver in solvers:
        if solver.startswith("Ipopt"):
            options = {"hessian_approximation": "limited-memory", "max_iter": 1000}
            found = solve_with_ipopt(p.f, p.eq, p.ineq, p.x0, p.lower, p.upper, **options)
            cost = found.iterations + 1
        else:
            found = almjax.minimize(**problem) if solver == "almjax" else cutest.slsqp(problem)
            cost = found.get("njev", 1)
        sender.send(check(found.x) | {"claimed": bool(found.success), "cost": int(cost)})


def run_problem(name: str) -> list[dict]:
    """Each solver's run, in a process that can be stopped. A run fails if it crashes or is late."""
    runs: list[dict] = []
    while left := SOLVERS[len(runs) :]:
        receiver, sender = PROCESSES.Pipe(duplex=False)
        process = PROCESSES.Process(target=send_runs, args=(name, left, sender))
        process.start()
        sender.close()
        with contextlib.suppress(EOFError):
            while len(runs) < len(SOLVERS) and receiver.poll(SECONDS):
                runs.append(receiver.recv())
        process.kill()
        if len(runs) < len(SOLVERS):
            runs.append({"claimed": False, "feasible": False, "cost": None})
    return [run | {"name": name, "solver": by} for run, by in zip(runs, SOLVERS, strict=True)]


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
    late = [f"{run['name']} ({run['solver']})" for run in runs if run["cost"] is None]
    print(f"\nCrashed or late: {', '.join(late) or 'none'}")
    print(f"almjax missed: {', '.join(sorted(names - solved['almjax'].keys())) or 'none'}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--sample", type=int, metavar="COUNT", help="a fixed random subset")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    family = r"\._(constrained_min|quadratic)"
    names = options.only or cutest_problems.small(family, 200, 1000, options.sample)
    PROCESSES.set_forkserver_preload(["cutest"])
    with ThreadPool(options.jobs) as pool:
        finished = tqdm(pool.imap_unordered(run_problem, names), total=len(names))
        runs = [run for of_problem in finished for run in of_problem]
    (cutest.HERE / "results").mkdir(exist_ok=True)
    (cutest.HERE / "results" / "quasi_newton.json").write_text(json.dumps(runs))
    report(cutest.judged(runs))


if __name__ == "__main__":
    main()
