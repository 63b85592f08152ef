"""almjax beside Ipopt and SciPy's SLSQP on the small constrained CUTEst problems of sif2jax.

    python benchmarks/cutest.py                        # the default method, in every variant
    python benchmarks/cutest.py --methods all          # and the other methods, on the plain one
    python benchmarks/cutest.py --only HS71 HS106

A run counts if the solver reports success and `Checker` confirms it. Problems on which no run
counts are left out: most of them are unbounded as shipped. Steps are counted, not seconds.
"""

import argparse
import json
import multiprocessing
import os
import warnings
import zlib
from pathlib import Path

# Nearly all the time goes into compiling, and nothing here is timed.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import cutest_problems
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from ipopt_peer import solve_with_ipopt
from matplotlib.figure import Figure
from profiles import performance_profile
from tqdm import tqdm

import almjax

HERE = Path(__file__).parent
VARIANTS = ("plain", "far", "scaled")
METHODS = ("BoundConstrained", "ShiftedPenalty", "LinearlyConstrained", "ExactPenalty")


class Checker:
    """Judges a point in the original problem's units, with multipliers of its own fitting."""

    def __init__(self, p: cutest_problems.Problem) -> None:
        stacked = lambda x: jnp.concatenate([p.f(x)[None], p.eq(x), p.ineq(x)])
        self.p, self.n_eq = p, p.n_eq
        self.derivatives = jax.jit(lambda x: (stacked(x), jax.jacfwd(stacked)(x)))

    def __call__(self, x: np.ndarray) -> dict:
        x = np.asarray(x, float)
        values, jacobian = map(np.asarray, self.derivatives(x))
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            return {"f": np.inf, "feasible": False, "stationary": False}
        # Every constraint as a one-sided row, scaled so that its value is about a distance.
        eq, rows = slice(1, 1 + self.n_eq), slice(1, None)
        normals = np.vstack([jacobian[rows], -jacobian[eq], np.eye(x.size), -np.eye(x.size)])
        size = np.maximum(abs(x), 1)
        gaps = np.r_[
            values[rows], -values[eq], (x - self.p.lower) / size, (self.p.upper - x) / size
        ]
        lengths = np.maximum(abs(normals).max(axis=1), 1)
        normals, gaps = normals / lengths[:, None], gaps / lengths
        near = gaps < 1
        gaps_near = np.where(gaps[near] > 1e-6, gaps[near], 0)
        system = np.vstack([normals[near].T, np.diag(gaps_near)])
        target = np.r_[jacobian[0] / max(abs(jacobian[0]).max(), 1), np.zeros(near.sum())]
        fit = scipy.optimize.nnls(system, target, maxiter=50 * len(target))[0] if near.any() else []
        return {
            "f": float(values[0]),
            "feasible": bool(gaps.min() >= -1e-6),
            "stationary": bool(abs(target - system @ fit).max() <= 1e-5),
        }


def variant_of(p: cutest_problems.Problem, variant: str) -> tuple[np.ndarray, np.ndarray]:
    """The starting point, and the units of f and of each row."""
    rng = np.random.default_rng(zlib.crc32(f"{p.name} {variant}".encode()))
    x0, units = p.x0, np.ones(1 + p.n_eq + p.n_ineq)
    if variant == "far":
        x0 = np.clip(x0 + rng.uniform(-5, 5, x0.size) * np.maximum(abs(x0), 1), p.lower, p.upper)
    if variant == "scaled":
        units = 10 ** np.r_[rng.choice([-4, 4]), rng.uniform(-3, 3, units.size - 1)]
    return x0, units


def for_scipy(check: Checker, x0: np.ndarray, units: np.ndarray) -> dict:
    """The problem as arguments of `minimize`, with functions and first derivatives in NumPy."""

    def part(rows: slice | int) -> dict:
        return {
            "fun": lambda x: (units * np.asarray(check.derivatives(x)[0]))[rows],
            "jac": lambda x: (units[:, None] * np.asarray(check.derivatives(x)[1]))[rows],
        }

    split = 1 + check.n_eq
    kinds = {"eq": slice(1, split), "ineq": slice(split, None)}
    return part(0) | {
        "x0": x0,
        "bounds": scipy.optimize.Bounds(check.p.lower, check.p.upper),
        "constraints": [{"type": k, **part(rows)} for k, rows in kinds.items() if units[rows].size],
    }


def slsqp(problem: dict) -> scipy.optimize.OptimizeResult:
    options = {"ftol": 1e-10, "maxiter": 1000}
    with warnings.catch_warnings(action="ignore"):
        return scipy.optimize.minimize(**problem, method="SLSQP", options=options)


def run_problem(job: tuple[str, list[str], list[str]]) -> list[dict]:
    name, variants, methods = job
    p = cutest_problems.load(name)
    check, split, runs = Checker(p), 1 + p.n_eq, []
    f = lambda x, units: units[0] * p.f(x)
    eq = lambda x, units: units[1:split] * p.eq(x)
    ineq = lambda x, units: units[split:] * p.ineq(x)

    def ours(method: str, x0: np.ndarray, units: np.ndarray) -> tuple:
        chosen = getattr(almjax, method)()
        sol = almjax.solve(f, eq, x0, (units,), ineq=ineq, bounds=p.bounds, method=chosen)
        return sol.x, sol.success, sol.steps

    def note(solver: str, variant: str, x: np.ndarray, claimed: bool, steps: int) -> None:
        labels = {"name": name, "solver": solver, "variant": variant}
        runs.append(labels | check(x) | {"claimed": bool(claimed), "steps": int(steps)})

    for variant in variants:
        x0, units = variant_of(p, variant)
        fixed = [jax.tree_util.Partial(function, units=units) for function in (f, eq, ineq)]
        note("almjax", variant, *ours("MALM", x0, units))
        note("Ipopt", variant, *solve_with_ipopt(*fixed, x0, p.lower, p.upper, max_iter=1000)[:3])
        peer = slsqp(for_scipy(check, x0, units))
        note("SLSQP", variant, peer.x, peer.success, peer.get("nit", 0))
    if any(run["claimed"] and run["feasible"] and run["stationary"] for run in runs):
        for method in methods:
            note(method, "plain", *ours(method, *variant_of(p, "plain")))
    jax.clear_caches()
    return runs


def judged(runs: list[dict]) -> list[dict]:
    """Mark each run right if it is feasible, and stationary or as low as a stationary point."""
    best: dict[str, float] = {}
    for run in runs:
        if run["claimed"] and run["feasible"] and run["stationary"]:
            best[run["name"]] = min(run["f"], best.get(run["name"], np.inf))
    runs = [run for run in runs if run["name"] in best]
    for run in runs:
        level = best[run["name"]] + 1e-5 * max(abs(best[run["name"]]), 1)
        run["right"] = run["feasible"] and (run["stationary"] or run["f"] <= level)
    return runs


def report(runs: list[dict], plot: Path | None) -> None:
    costs: dict[str, dict[str, list[float]]] = {}
    false: dict[tuple[str, str], int] = {}
    for run in sorted(runs, key=lambda run: run["name"]):
        cost = run["steps"] + 1 if run["claimed"] and run["right"] else np.inf
        costs.setdefault(run["variant"], {}).setdefault(run["solver"], []).append(cost)
        key = run["variant"], run["solver"]
        false[key] = false.get(key, 0) + (run["claimed"] and not run["right"])

    print("| Variant | Solver | Solved | False successes | Steps, relative to Ipopt |")
    print("|---|---|--:|--:|--:|")
    for variant, solvers in costs.items():
        for solver, cost in solvers.items():
            both = np.isfinite(cost) & np.isfinite(solvers["Ipopt"])
            ratio = np.exp(np.log(np.array(cost)[both] / np.array(solvers["Ipopt"])[both]).mean())
            solved = f"{np.isfinite(cost).sum()} of {len(cost)}"
            print(f"| {variant} | {solver} | {solved} | {false[variant, solver]} | {ratio:.2f} |")
    missed = [
        f"{r['name']} ({r['variant']})"
        for r in runs
        if r["solver"] == "almjax" and not (r["claimed"] and r["right"])
    ]
    print(f"\nalmjax missed: {', '.join(missed) or 'none'}")

    if plot:
        figure = Figure(figsize=(3.6 * len(costs), 3.3), layout="constrained")
        axes = figure.subplots(1, len(costs), sharey=True, squeeze=False)[0]
        for ax, (variant, solvers) in zip(axes, costs.items(), strict=True):
            main = {solver: solvers[solver] for solver in ("almjax", "Ipopt", "SLSQP")}
            performance_profile(ax, main, cost_name="steps", limit=32)
            ax.set_title(variant)
            ax.label_outer()
        axes[0].legend(loc="lower right", frameon=False)
        figure.savefig(plot, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=VARIANTS)
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, "all"], default=[])
    parser.add_argument("--sample", type=int, metavar="COUNT", help="a fixed random subset")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--plot", type=Path, metavar="PATH")
    options = parser.parse_args()
    methods = METHODS if "all" in options.methods else options.methods
    names = options.only or cutest_problems.small(
        r"\._(constrained_min|quadratic)", 200, 1000, options.sample
    )
    jobs = [(name, options.variants, methods) for name in names]
    (HERE / "results").mkdir(exist_ok=True)
    runs = []
    with multiprocessing.get_context("spawn").Pool(options.jobs, maxtasksperchild=15) as pool:
        for finished in tqdm(pool.imap_unordered(run_problem, jobs), total=len(jobs)):
            runs += finished
            (HERE / "results" / "cutest.json").write_text(json.dumps(runs))
    report(judged(runs), options.plot)


if __name__ == "__main__":
    main()
