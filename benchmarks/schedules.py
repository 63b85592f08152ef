"""Count the Newton steps of every schedule with MALM, ALM and Penalty, on small problems.

python benchmarks/schedules.py [mine.py:Geometric ...]
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from profiles import performance_profile
from schedule_choice import QUICK, Choice, make_schedule, markdown
from tqdm import tqdm

import almjax
from almjax import schedules

jax.config.update("jax_enable_x64", True)

METHODS = [almjax.MALM, almjax.ALM, almjax.Penalty]
OMEGAS = [1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12]
STARTS = [1.0, 1e-2, 1e-4, 1e-6]
WEIGHTS = [1, 10, 100]  # The exercise's c₀ = 1/ω̃₀.
MAX_STEPS = 500
ACCURACY = 1e-6


class Problem(NamedTuple):
    name: str
    consistent: bool
    x0: tuple[float, ...]
    f: Callable[[Any], Any]
    c: Callable[[Any], list[Any]]


def circles(gap: float) -> Problem:
    rows = lambda x: [(x[0] + shift) ** 2 + x[1] ** 2 - 2 for shift in (gap, -gap)]
    return Problem(f"two circles, gap {gap:g}", gap == 0, (2.0, 1.0), lambda x: -x[0] - x[1], rows)


def ranges(x: Any) -> list[Any]:
    """Squared distances to four beacons, measured with an error."""
    beacons = [(0, 0, 2.01), (3, 0, 4.98), (0, 2, 2.02), (3, 3, 7.99)]
    return [(x[0] - a) ** 2 + (x[1] - b) ** 2 - measured for a, b, measured in beacons]


EXERCISE = Problem(
    "exercise",
    True,
    (2.0, 2.0),
    lambda x: jnp.log(1 + x[0] ** 2) - x[1],
    lambda x: [(1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4],
)
PROBLEMS = [
    EXERCISE,
    circles(0),
    Problem(
        "Hock-Schittkowski 39",
        True,
        (2.0, 2.0, 2.0, 2.0),
        lambda x: -x[0],
        lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2],
    ),
    Problem(
        "Rosenbrock on a circle",
        True,
        (-1.2, 1.0),
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        lambda x: [x[0] ** 2 + x[1] ** 2 - 1],
    ),
    Problem(
        "halfway round an ellipse",
        True,
        (2.0, 0.5),
        lambda x: x[0] + x[1],
        lambda x: [x[0] ** 2 + 4 * x[1] ** 2 - 5],
    ),
    circles(1e-2),
    circles(1e-4),
    circles(1e-6),
    Problem("four ranges", False, (3.0, -1.0), lambda x: x[0] + x[1], ranges),
]
CONSISTENT = np.array([problem.consistent for problem in PROBLEMS])
KINDS = {"consistent": CONSISTENT, "inconsistent": ~CONSISTENT}


# To compile few times, the problems are padded to one size and chosen by a traced index.
SIZE = 4


def padded_f(x: Any, index: Any) -> Any:
    pad = lambda p: lambda x: p.f(x) + jnp.sum(x[len(p.x0) :] ** 2) / 2
    return jax.lax.switch(index, [pad(problem) for problem in PROBLEMS], x)


def padded_c(x: Any, index: Any) -> Any:
    pad = lambda p: lambda x: jnp.array((p.c(x) + [0.0] * SIZE)[:SIZE])
    return jax.lax.switch(index, [pad(problem) for problem in PROBLEMS], x)


@functools.partial(jax.jit, static_argnames=("method", "scale"), compiler_options=QUICK)
def solve_padded(
    schedule: schedules.Schedule, x0: Any, index: int, omega: float, method: type, scale: bool
) -> almjax.Solution:
    options: Any = {"method": method(schedule, scale), "max_steps": MAX_STEPS, "history": MAX_STEPS}
    return almjax.solve(padded_f, padded_c, x0, (index,), omega=omega, **options)


@functools.cache
def optimality_system(problem: Problem) -> Callable[..., Any]:
    """The gradient and Hessian of f − yᵀc − ω|y|²/2 in (x, y)."""

    def lagrangian(xy: Any, omega: Any) -> Any:
        x, y = jnp.split(xy, [len(problem.x0)])
        return problem.f(x) - y @ jnp.array(problem.c(x)) - omega * y @ y / 2

    derivatives = lambda *at: (jax.grad(lagrangian)(*at), jax.hessian(lagrangian)(*at))
    return jax.jit(derivatives, compiler_options=QUICK)


def is_minimiser(problem: Problem, omega: float, x: Any, y: Any) -> bool:
    """Whether plain Newton steps from (x, y) end at a local minimiser within `ACCURACY` of x."""
    n, m = len(problem.x0), len(problem.c(np.array(problem.x0)))
    xy = np.r_[x[:n], y[:m]]
    for _ in range(8):
        gradient, hessian = map(np.asarray, optimality_system(problem)(xy, omega))
        try:
            step = np.linalg.solve(hessian, -gradient)
        except np.linalg.LinAlgError:
            return False
        xy = xy + step
    if not (abs(step[:n]).max() <= ACCURACY / 100 and abs(xy[:n] - x[:n]).max() <= ACCURACY):
        return False
    jacobian = hessian[n:, :n]
    condensed = hessian[:n, :n] + jacobian.T @ jacobian / max(omega, 1e-12)
    return bool(np.linalg.eigvalsh(condensed)[0] > 0)


class Outcome(NamedTuple):
    steps: float
    """inf unless the answer is right, whatever the status says."""
    false_success: bool
    errors: np.ndarray


def run(method: almjax.MALM, problem: Problem, omega: float) -> Outcome:
    x0 = np.pad(problem.x0, (0, SIZE - len(problem.x0)))
    sol = jax.device_get(
        solve_padded(
            method.schedule, x0, PROBLEMS.index(problem), omega, type(method), method.scale
        )
    )
    right = is_minimiser(problem, omega, sol.x, sol.multipliers.eq)
    errors = np.maximum(sol.history.stationarity, sol.history.feasibility)
    return Outcome(float(sol.steps) if right else np.inf, bool(sol.success) and not right, errors)


class Results(NamedTuple):
    """One method with one schedule."""

    sweep: Outcome
    """Arrays over problem, ω and start."""
    exercise: Outcome
    """Arrays over c₀, with ω = 0 and no scaling."""


def measure(method: type, kind: type) -> Results:
    def stacked(outcomes: list[Outcome], *shape: int) -> Outcome:
        fields = map(np.array, zip(*outcomes, strict=True))
        return Outcome(*(field.reshape(shape + field.shape[1:]) for field in fields))

    cases = itertools.product(PROBLEMS, OMEGAS, STARTS)
    sweep = [run(method(make_schedule(kind, start)), p, omega) for p, omega, start in cases]
    unscaled = [method(make_schedule(kind, 1 / weight), scale=False) for weight in WEIGHTS]
    return Results(
        stacked(sweep, len(PROBLEMS), len(OMEGAS), len(STARTS)),
        stacked([run(one, EXERCISE, 0.0) for one in unscaled], len(WEIGHTS)),
    )


Everything = dict[tuple[str, str], Results]


def table(results: Everything) -> str:
    count = lambda steps: f"{steps:.0f}" if steps < np.inf else "–"
    lines = [
        ["Method", "Schedule"]
        + [f"{kind.capitalize()}: {what}" for kind in KINDS for what in ("solved", "steps")]
        + ["Exercise: steps for c₀ = " + ", ".join(map(str, WEIGHTS)), "Wrong successes"]
    ]
    for names, (sweep, exercise) in results.items():
        line = list(names)
        for members in KINDS.values():
            steps = sweep.steps[members]
            line += [f"{np.isfinite(steps).sum()}/{steps.size}", count(np.median(steps))]
        wrong = sweep.false_success.sum() + exercise.false_success.sum()
        lines.append([*line, ", ".join(map(count, exercise.steps)), str(wrong)])
    return markdown(lines[0], lines[1:])


def names_in(results: Everything) -> list[str]:
    return list(dict.fromkeys(schedule for _, schedule in results))


def panels(rows: int, columns: int, lines: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, 0.6 + 3 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for ax in axes.flat:  # Ever thinner, so that lines that coincide all show.
        widths = np.linspace(4, 1.3, lines)
        ax.set_prop_cycle(color=colormaps["tab10"](range(lines)), linewidth=widths)
    return figure, axes


def plot_steps(results: Everything, values: list[float], label: str, other_axis: int) -> Figure:
    """Median steps against ω or the first ω̃, over the problems and the other of the two."""
    figure, axes = panels(len(KINDS), len(METHODS), len(names_in(results)))
    failed = 2 * MAX_STEPS
    for row, (kind, members) in zip(axes, KINDS.items(), strict=True):
        for ax, method in zip(row, METHODS, strict=True):
            for schedule in names_in(results):
                steps = results[method.__name__, schedule].sweep.steps[members]
                median = np.median(steps, axis=(0, other_axis))
                ax.loglog(values, np.minimum(median, failed))
            ax.set(title=f"{method.__name__}, {kind} rows", xlabel=label)
            ax.set_yticks([10, 30, 100, 300, failed], ["10", "30", "100", "300", "failed"])
            ax.invert_xaxis()
            ax.grid(alpha=0.3)
        row[0].set_ylabel("median Newton steps")
    return figure


def plot_convergence(results: Everything) -> Figure:
    figure, axes = panels(1, 3, len(names_in(results)))
    names = [problem.name for problem in PROBLEMS]
    at = lambda gap: (names.index(circles(gap).name), OMEGAS.index(1e-8), STARTS.index(1e-2))
    cases = {
        "exercise, $c_0$ = 10": lambda r: r.exercise.errors[WEIGHTS.index(10)],
        "two equal circles, ω = 1e-8": lambda r: r.sweep.errors[at(0)],
        "two circles, gap 1e-4, ω = 1e-8": lambda r: r.sweep.errors[at(1e-4)],
    }
    for ax, (title, errors) in zip(axes[0], cases.items(), strict=True):
        for schedule in names_in(results):
            ax.semilogy(np.maximum(errors(results["MALM", schedule])[:60], 1e-12))
        ax.set(title=title, xlabel="Newton steps")
        ax.locator_params("x", integer=True)
        ax.grid(alpha=0.3)
    axes[0, 0].set_ylabel("error in the optimality conditions")
    return figure


def plot_profile(results: Everything) -> Figure:
    figure, axes = panels(1, len(METHODS), len(names_in(results)))
    costs = {" ".join(names): result.sweep.steps for names, result in results.items()}
    for ax, method in zip(axes[0], METHODS, strict=True):
        own = [f"{method.__name__} {schedule}" for schedule in names_in(results)]
        performance_profile(ax, costs, own, "steps", limit=32)
        ax.set_title(method.__name__)
        ax.label_outer()
    return figure


def main() -> None:
    choice = Choice.from_command_line(__doc__)
    pairs = tqdm(list(itertools.product(METHODS, choice.kinds)), "methods × schedules")
    results = {(method.__name__, kind.__name__): measure(method, kind) for method, kind in pairs}
    print(table(results))
    figures = {
        "omega": plot_steps(results, OMEGAS, "ω", other_axis=2),
        "start": plot_steps(results, STARTS, r"first $\tilde\omega$", other_axis=1),
        "convergence": plot_convergence(results),
        "profile": plot_profile(results),
    }
    names = names_in(results)
    for name, figure in figures.items():
        figure.legend(figure.axes[0].lines, names, loc="outside lower center", ncols=len(names))
        choice.save(name, figure)


if __name__ == "__main__":
    main()
