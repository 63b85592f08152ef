"""Switch each safeguard of the engine off, and count the runs lost and the operations saved.

    python benchmarks/ablation.py [--sample 20] [--only restarts]

The runs are a sample of CUTEst in the variants of `cutest.py`, and `planted.py`'s problems. Each
switch gets a process of its own, in which nothing is compiled.
"""

import argparse
import multiprocessing
import os
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import cutest
import cutest_problems
import jax
import jax.numpy as jnp
import numpy as np
import planted

import almjax
from almjax._core.internals import without_dead_code
from almjax._core.jaxprs import constants_as_arguments, equations

# What stands in for each safeguard. Paths are within `almjax._engine`.
SWITCHES: dict[str, dict[str, Any]] = {
    "nothing": {},
    "the opening": {"opening.suits": lambda *_: False},
    "second-order corrections": {"line_search._corrected": lambda d, v, y, *_: (v + jnp.inf, y)},
    "the limit on a step": {"constants.REACH": np.inf},
    "damping after a short step": {"loop.next_damping": lambda last, *_: last.damping},
    "damping of the multipliers": {"loop._damped_multipliers": lambda it, step, v, y, _: y},
    "the watchdog": {"constants.WATCHDOG_PATIENCE": 2**30},
    "the floor on δ where slopes are small": {"system._share": lambda _: 1.0},
    "the push off a saddle": {"direction._perturbation": lambda it, _: jnp.zeros_like(it.here.x)},
    "revisions of the active set": {"constants.GUESSES": 1},
    "crossover": {"bounds.hybrid.tries_crossover": lambda _: jnp.bool_(False)},
    "recentring": {"bounds.barrier.recentring": lambda *_: 0.0},
    "the barrier's linear term": {"bounds.barrier._damping_slope": lambda it: jnp.zeros_like(it.v)},
    "the moves that a start needs": {"scaling._needed_moves": lambda *_: 0.0},
    "the limit on a held variable's slope": {"constants.DWARFING": np.inf},
    "the test for conflicting rows": {"status.rows_conflict": lambda *_: jnp.bool_(False)},
    "no progress by damped steps": {"constants.HEAVY_DAMPING": np.inf},
    "early restoration": {"status._seems_infeasible": lambda *_: jnp.bool_(False)},
    "the second start": {"restart._second_start": lambda it, first: first.v},
    "restarts": {"constants.RESTARTS": 0, "loop.restart": lambda user, it, v, state, _: state},
}


def operations() -> int:
    """In the solver for a small problem with an equality, an inequality and bounds."""
    solve = lambda x: almjax.solve(jnp.sum, lambda x: x @ x - 9, x, ineq=jnp.prod, bounds=(0, 5))
    return operations_in(solve, np.ones(4))


def operations_in(function: Callable, *arguments: Any) -> int:
    program = constants_as_arguments(jax.make_jaxpr(function)(*arguments))
    return sum(1 for _ in equations(without_dead_code(program)[0]))


def cutest_runs(name: str) -> Iterator[dict]:
    p = cutest_problems.load(name)
    check, split = cutest.Checker(p), 1 + p.n_eq
    f = lambda x, units: units[0] * p.f(x)
    eq = lambda x, units: units[1:split] * p.eq(x)
    ineq = lambda x, units: units[split:] * p.ineq(x)
    for variant in cutest.VARIANTS:
        x0, units = cutest.variant_of(p, variant)
        with jax.disable_jit():
            sol = almjax.solve(f, eq, x0, (units,), ineq=ineq, bounds=p.bounds, max_steps=300)
        labels = {"name": name, "run": variant, "steps": int(sol.steps)}
        yield labels | check(sol.x) | {"claimed": bool(sol.success)}


def measure(job: tuple[str, list[str]]) -> tuple[int, list[dict], list[dict]]:
    switch, names = job
    for path, stand_in in SWITCHES[switch].items():
        mock.patch(f"almjax._engine.{path}", stand_in).start()
    return operations(), [run for name in names for run in cutest_runs(name)], list(planted.runs())


def by_run(from_cutest: list[dict], from_planted: list[dict]) -> dict[tuple, dict]:
    runs = [*cutest.judged(from_cutest), *from_planted]
    return {(run["name"], run["run"]): run for run in runs}


def row(switch: str, saved: int, runs: dict[tuple, dict], base: dict[tuple, dict]) -> str:
    solved = lambda runs: {key for key, run in runs.items() if run["claimed"] and run["right"]}
    lost, won = solved(base) - solved(runs), solved(runs) - solved(base)
    false = sum(run["claimed"] and not run["right"] for run in runs.values())
    both = solved(base) & solved(runs)
    steps = sum(runs[key]["steps"] for key in both) / sum(base[key]["steps"] for key in both)
    problems = sorted({name for name, _ in lost})
    cells = len(lost), len(problems), len(won), false, f"{steps:.2f}", saved, ", ".join(problems)
    return f"| {switch} | " + " | ".join(map(str, cells)) + " |"


def report(switches: list[str], results: Iterator[tuple[int, dict[tuple, dict]]]) -> None:
    """The first switch changes nothing."""
    print("| Without | Runs lost | Problems | Runs won | False | Steps | Operations saved | Lost |")
    print("|---|--:|--:|--:|--:|--:|--:|---|")
    whole, base = next(results)
    for switch, (count, runs) in zip(switches[1:], results, strict=True):
        print(row(switch, whole - count, runs, base), flush=True)
    right = sum(run["claimed"] and run["right"] for run in base.values())
    print(f"\nWith everything: {right} of {len(base)} runs right, and {whole} operations.\n")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--sample", type=int, default=20, metavar="COUNT")
    parser.add_argument("--only", nargs="+", choices=SWITCHES, metavar="SWITCH")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    names = cutest_problems.small(r"\._(constrained_min|quadratic)", 12, 30, options.sample)
    switches = ["nothing", *options.only] if options.only else list(SWITCHES)

    with multiprocessing.get_context("spawn").Pool(options.jobs, maxtasksperchild=1) as pool:
        results = pool.imap(measure, [(switch, names) for switch in switches])
        report(switches, ((count, by_run(*found)) for count, *found in results))


if __name__ == "__main__":
    main()
