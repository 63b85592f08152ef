"""Large problems. Each answer is checked without reference to the solver's own status.

    python benchmarks/large.py control [--elements 10000] [--plot docs/img/control.png]
    python benchmarks/large.py cutest [NAME ...]
    python benchmarks/large.py pde [--side 200] [--paths sparse matrix-free]

Runs on one core where the system allows. Exits with 1 if a check fails.
"""

import argparse
import os
import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

if hasattr(os, "sched_setaffinity"):  # Before JAX counts the cores.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import cutest_problems
import jax
import jax.numpy as jnp
import numpy as np
from large_problems import Heating, SingularArc

import almjax

jax.config.update("jax_enable_x64", True)

CUTEST = [
    *("DTOC1L", "DTOC1NA", "DTOC2", "DTOC4", "HAGER1", "HAGER2", "HAGER4"),
    *("OPTCDEG2", "OPTCTRL3", "ORTHREGC", "ORTHREGD", "READING1", "TRAINF"),
]


class Run(NamedTuple):
    solution: Any
    seconds: float
    setup_seconds: float

    def __str__(self) -> str:
        status = almjax.Status(int(self.solution.status)).name
        return (
            f"{status} in {self.solution.steps} steps, {self.seconds:.3f} s a solve, "
            f"{self.setup_seconds:.1f} s set-up and compilation"
        )


def run(solve: Callable[..., Any], *data: Any, repeats: int) -> Run:
    solve, data, seconds = jax.jit(solve), jax.device_put(data), []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        solution = jax.block_until_ready(solve(*data))
        seconds.append(time.perf_counter() - start)
    return Run(solution, min(seconds[1:]), seconds[0] - min(seconds[1:]))


def peak_gigabytes() -> float:
    """Of the whole process so far, the compiler included."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def control(options: argparse.Namespace) -> bool:
    problem = SingularArc(options.elements)
    f, c, x0 = problem.cost, problem.residuals, problem.x0
    result = run(
        lambda x0: almjax.solve(f, c, x0, omega=options.omega), x0, repeats=options.repeats
    )
    error = np.abs(result.solution.x["y"] - problem.exact(problem.nodes)[0]).max()
    print(f"n = {3 * options.elements + 1:,}, m = {4 * options.elements + 1:,}: {result}")
    print(f"error in y {error:.1e}, peak memory {peak_gigabytes():.2f} GB")
    if options.plot:
        plot_control(problem, result.solution.x, options.plot)
    # The penalty, the mesh and the penalty on the mesh's residual each move the exact arc.
    h, omega = problem.nodes[1], options.omega
    return bool(error < 10 * (omega + h**2) + h**4 / omega)


def plot_control(problem: SingularArc, x: dict, path: str) -> None:
    from matplotlib.figure import Figure

    t, middles = problem.nodes, problem.nodes[1:] - problem.nodes[1] / 2
    samples = np.linspace(0, np.pi / 2, 13)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    curves, errors = figure.subplots(1, 2)
    curves.plot(t, x["y"], label="state y")
    curves.plot(middles, x["u"].mean(0), label="control u")
    exact = np.concatenate(problem.exact(samples))
    curves.plot(np.tile(samples, 2), exact, "k.", label="exact")
    curves.set(xlabel="t", title=f"{problem.elements:,} elements")
    curves.legend(frameon=False)
    errors.plot(t, x["y"] - problem.exact(t)[0])
    errors.set(xlabel="t", title="Error in y")
    figure.savefig(path, dpi=120)


def cutest(options: argparse.Namespace) -> bool:
    """An answer counts if it is feasible and its objective is as low as the other solver's."""
    from ipopt_peer import solve_with_ipopt

    print("| Problem | n | Solver | Steps | Seconds | Objective | Violation | Solved |")
    print("|---|--:|---|--:|--:|--:|--:|---|")
    leads, missed = [], []
    for name in options.names or CUTEST:
        p = cutest_problems.load(name)
        ours = solve_cutest(p, options.repeats)
        peer = solve_with_ipopt(
            p.f, p.eq, p.ineq, p.x0, p.lower, p.upper, options.repeats, bound_relax_factor=0.0
        )
        results = {
            "almjax": (ours.solution.steps, ours.seconds, *measure(p, ours.solution.x)),
            "Ipopt": (peer.iterations, peer.seconds, *measure(p, peer.x)),
        }
        feasible = {who: f for who, (_, _, f, violation) in results.items() if violation <= 1e-6}
        best = min(feasible.values(), default=np.inf)
        solved = {who for who, f in feasible.items() if f <= best + 1e-5 * max(1, abs(best))}
        for who, (steps, seconds, f, violation) in results.items():
            cells = name, p.x0.size, who, steps, f"{seconds:.4f}", f"{f:.8g}", f"{violation:.0e}"
            print("|", " | ".join(map(str, cells)), "| yes |" if who in solved else "| no |")
        if len(solved) == 2:
            leads.append(peer.seconds / ours.seconds)
        elif "Ipopt" in solved:
            missed.append(name)
        sys.stdout.flush()
    lead = np.exp(np.mean(np.log(leads))) if leads else np.nan
    print(
        f"\n{lead:.1f} times as fast as Ipopt, in geometric mean over the {len(leads)} both solve."
    )
    print("Ipopt's times leave out its function evaluations; almjax's include them.")
    print(f"Solved by Ipopt alone: {', '.join(missed) or 'none'}.")
    return not missed and bool(lead > 1)


def solve_cutest(p: cutest_problems.Problem, repeats: int) -> Run:
    ineq = p.ineq if p.n_ineq else None
    solve = lambda x0: almjax.solve(p.f, p.eq, x0, ineq=ineq, bounds=p.bounds)
    return run(solve, p.x0, repeats=repeats)


def measure(p: cutest_problems.Problem, x: Any) -> tuple[float, float]:
    """The objective and the largest violation."""
    f, eq, ineq = jax.jit(lambda x: (p.f(x), p.eq(x), p.ineq(x)))(x)
    return float(f), np.concatenate([np.abs(eq), -ineq, p.lower - x, x - p.upper, [0]]).max()


def pde(options: argparse.Namespace) -> bool:
    problem = Heating(options.side)
    f, c, x0, args = problem.cost, problem.equation, problem.x0, (problem.target(),)
    solvers = {"sparse": almjax.Sparse(), "matrix-free": almjax.MatrixFree(problem.preconditioner)}
    print(f"n = {x0.size:,}, m = {x0.size // 2:,}")

    def check(path: str) -> bool:
        solve = lambda x0, args: almjax.solve(f, c, x0, args, linear_solver=solvers[path])
        result, exact = run(solve, x0, args, repeats=options.repeats), problem.exact()
        errors = abs(result.solution.x - exact).max((1, 2)) / abs(exact).max((1, 2))
        print(f"{path}: {result}")
        print(f"  relative error {errors[0]:.1e} in y and {errors[1]:.1e} in u", end=", ")
        print(f"peak memory so far {peak_gigabytes():.2f} GB", flush=True)
        return bool(jnp.all(errors < 1e-5))

    passed = [check(path) for path in options.paths]
    return all(passed)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    commands = parser.add_subparsers(required=True)

    def command(function: Callable[[argparse.Namespace], bool]) -> argparse.ArgumentParser:
        subparser = commands.add_parser(function.__name__)
        subparser.add_argument(
            "--repeats", type=int, default=2, help="timed solves after the first"
        )
        subparser.set_defaults(function=function)
        return subparser

    arc = command(control)
    arc.add_argument("--elements", type=int, default=10_000)
    arc.add_argument("--omega", type=float, default=1e-8)
    arc.add_argument("--plot", metavar="PATH")
    command(cutest).add_argument("names", nargs="*", metavar="NAME")
    mesh, paths = command(pde), ["matrix-free", "sparse"]
    mesh.add_argument("--side", type=int, default=200)
    mesh.add_argument("--paths", nargs="+", choices=paths, default=paths)
    options = parser.parse_args()
    sys.exit(0 if options.function(options) else 1)


if __name__ == "__main__":
    main()
