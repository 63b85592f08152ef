"""Compare schedules on penalised differential equations: by mesh, linear solver and precision.

python benchmarks/schedules_meshes.py [mine.py:Geometric ...]
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from large_problems import Heating, SingularArc
from matplotlib.figure import Figure
from schedule_choice import Choice, make_schedule, markdown
from tqdm import tqdm

import almjax
from almjax import schedules
from almjax._core.loops import repeat
from almjax._linear import conjugate_gradients

jax.config.update("jax_enable_x64", True)

OMEGAS = [1e-2, 1e-4, 1e-6, 1e-8, 1e-10]
MODERATE = 1e-2  # The first ω̃ of every schedule but `Adaptive`, which keeps its default.
MAX_STEPS = 200


class Problem(NamedTuple):
    name: str
    f: Callable[[Any], Any]
    c: Callable[[Any], Any]
    size: int
    states: int
    """They come first in x, and are what is checked. A singular control is ill-conditioned."""


def arc(elements: int) -> Problem:
    model = SingularArc(elements)
    parts = lambda x: {"y": x[: elements + 1], "u": x[elements + 1 :].reshape(2, -1)}
    f, c = lambda x: model.cost(parts(x)), lambda x: jnp.append(*model.residuals(parts(x)))
    return Problem(f"arc, {elements} elements", f, c, 3 * elements + 1, elements + 1)


def heating(side: int) -> Problem:
    model = Heating(side)
    target, shape = np.asarray(model.target()), model.x0.shape
    f = lambda x: model.cost(x.reshape(shape), target)
    c = lambda x: model.equation(x.reshape(shape), target).ravel() / side  # |c|² is an integral.
    return Problem(f"heating, {side} × {side}", f, c, model.x0.size, side**2)


class Case(NamedTuple):
    problem: Problem
    kind: str = "direct"
    """Or "MatrixFree", or "float32"."""

    def __str__(self) -> str:
        return self.problem.name + ("" if self.kind == "direct" else f", {self.kind}")


def cases(meshes: list[Problem]) -> list[Case]:
    return [*map(Case, meshes), Case(meshes[1], "MatrixFree"), Case(meshes[1], "float32")]


def contestants(kinds: list[type]) -> dict[str, Any]:
    start = lambda kind: kind().start if kind is schedules.Adaptive else MODERATE
    return {
        **{kind.__name__: almjax.MALM(make_schedule(kind, start(kind))) for kind in kinds},
        "ALM": almjax.ALM(),
        "Penalty": almjax.Penalty(make_schedule(schedules.DifficultyDriven, MODERATE)),
    }


def minimisers(problem: Problem) -> list[np.ndarray]:
    """For each ω, where plain Newton steps on the optimality conditions end."""

    def lagrangian(xy: Any, omega: Any) -> Any:
        x, y = jnp.split(xy, [problem.size])
        return problem.f(x) - y @ problem.c(x) - omega * y @ y / 2

    gradient, hessian = jax.jit(jax.grad(lagrangian)), jax.jit(jax.hessian(lagrangian))
    found = []
    for omega in OMEGAS:
        sol = almjax.solve(problem.f, problem.c, np.zeros(problem.size), omega=omega)
        xy = np.r_[sol.x, sol.multipliers.eq]
        for _ in range(3):
            xy -= (step := np.linalg.solve(hessian(xy, omega), gradient(xy, omega)))
        assert abs(step[: problem.states]).max() < 1e-9, (problem.name, omega)
        found.append(xy[: problem.size])
    return found


inner_iterations: list[int] = []


def counted(advance: Any, state: Any, *, until: Any, most: Any) -> Any:
    """The loop of conjugate gradients, which now reports its length."""
    step = lambda carry: (carry[0] + 1, advance(carry[1]))
    count, last = repeat(step, (0, state), until=lambda carry: until(carry[1]), most=most)
    jax.debug.callback(lambda count: inner_iterations.append(int(count)), count)
    return last


class Outcome(NamedTuple):
    steps: float
    """inf unless the solve succeeds with the right answer."""
    inner: float
    excess: float
    """For a success without the right answer, how far its objective is above the least. Or NaN."""


def run(case: Case, method: Any, omega: float, answer: np.ndarray) -> Outcome:
    (_, f, c, size, states), single = case.problem, case.kind == "float32"
    solver = almjax.MatrixFree() if case.kind == "MatrixFree" else None
    options = {"omega": omega, "method": method, "linear_solver": solver, "max_steps": MAX_STEPS}
    options["precision"] = np.float32 if single else np.float64
    inner_iterations.clear()
    with jax.enable_x64(not single), mock.patch.object(conjugate_gradients, "repeat", counted):
        sol = jax.device_get(almjax.solve(f, c, np.zeros(size), **options))
    jax.effects_barrier()
    error = abs(sol.x - answer)[:states].max() / abs(answer[:states]).max()
    if sol.success and error <= (1e-3 if single else 1e-6):
        return Outcome(float(sol.steps), sum(inner_iterations), np.nan)
    total = lambda x: float(f(x) + c(x) @ c(x) / (2 * omega))
    excess = abs(total(sol.x.astype(float)) / total(answer) - 1) if sol.success else np.nan
    return Outcome(np.inf, np.inf, excess)


Results = dict[Case, dict[str, Outcome]]
"""Each outcome holds arrays over ω."""


def span(counts: np.ndarray) -> str:
    """The least and the most over ω, and the number of failures."""
    solved, failed = counts[counts < np.inf], np.isinf(counts).sum()
    ends = dict.fromkeys(f"{end(solved):,.0f}" for end in (min, max) if solved.size)
    return ("–".join(ends) + f" ({failed} failed)" * bool(failed)).strip()


def table(results: Results) -> str:
    rows = []
    for case, outcomes in results.items():
        rows.append([str(case), *(span(outcome.steps) for outcome in outcomes.values())])
        if case.kind == "MatrixFree":
            rows.append(["inner iterations", *(span(one.inner) for one in outcomes.values())])
    return markdown(["Problem", *outcomes], rows)


def plot(results: Results) -> Figure:
    figure = Figure(figsize=(13, 6.6), layout="constrained")
    for ax, (case, outcomes) in zip(figure.subplots(2, 5).flat, results.items(), strict=True):
        inner, widths = case.kind == "MatrixFree", np.linspace(4, 1.2, len(outcomes))
        for (name, outcome), width in zip(outcomes.items(), widths, strict=True):
            counts = outcome.inner if inner else outcome.steps
            ax.loglog(OMEGAS, counts, ".-", linewidth=width, markersize=3 * width, label=name)
        ax.set(xlabel="ω", ylabel="inner iterations" if inner else "Newton steps")
        ax.set(xlim=(3 * OMEGAS[0], OMEGAS[-1] / 3), xticks=OMEGAS[::2])
        if not inner:
            ax.set(ylim=(2, MAX_STEPS), yticks=[3, 10, 30, 100], yticklabels=[3, 10, 30, 100])
        ax.set_title(str(case), fontsize=10)
        ax.grid(alpha=0.3)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=9)
    return figure


def main() -> None:
    choice, results = Choice.from_command_line(__doc__), {}
    families = [arc(n) for n in (10, 40, 160)], [heating(n) for n in (6, 12, 24)]
    answers = functools.cache(minimisers)
    for case in tqdm(list(itertools.chain(*map(cases, families))), "problems"):
        results[case] = {}
        for name, method in contestants(choice.kinds).items():
            outcomes = map(functools.partial(run, case, method), OMEGAS, answers(case.problem))
            results[case][name] = Outcome(*map(np.array, zip(*outcomes, strict=True)))
        jax.clear_caches()
    print(table(results))
    for case, outcomes in results.items():
        for name, outcome in outcomes.items():
            for omega, excess in np.c_[OMEGAS, outcome.excess][~np.isnan(outcome.excess)]:
                print(f"Inexact success: {case}, {name}, ω = {omega:g}, objective {excess:.0e} off")
    choice.save("meshes", plot(results))


if __name__ == "__main__":
    main()
