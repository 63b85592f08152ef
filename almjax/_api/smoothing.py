"""The smoothed derivative: that of the minimiser of f − μ Σ log(gap), found by a second solve."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.checks import tolerance
from .._core.loops import select
from .._engine.box import Box, inward, joined, on_rows
from .._linear.auto import for_derived_problem
from .._linear.interface import Backend
from .._methods.presets import MALM
from .._problem import Answer, Problem, Settings, Start
from .._status import Status
from .._transforms.batching import memberwise
from .._transforms.derivative import Convention, Motion, searched, with_derivative
from .._transforms.implicit import Changes, Data, Pose, implicit_changes

_MOST_STEPS = 200


def smoothed_changes(pose: Pose, n: int, exact: Changes) -> Changes:
    """Where the barrier problem has no solution, as without an interior, `exact` stands in."""
    backends: list[Backend] = []

    def barrier_problem(data: Data) -> Problem:
        return pose(data).derived(lambda problem: with_barrier(problem, data.smoothing))

    def with_barrier(problem: Problem, mu: Array) -> Problem:
        """Over x and the slacks, so that every gap is that of a bound."""
        box = Box.of(problem, n)
        smoothed = _smoothed(problem, box, n)

        def model(v: Array) -> tuple[Array, Array]:
            f, rows = problem.model(v[:n])
            logs = jnp.log(jnp.where(smoothed, box.gaps(v), 1))
            return f - mu * logs.sum(), rows - on_rows(v[n:], problem)

        solver = for_derived_problem(problem.linear_solver)
        if not backends:
            like = jax.ShapeDtypeStruct(box.edges.shape[1:], box.edges.dtype)
            backends.append(solver.prepare(model, like))
        bounds = box.edges[0], box.edges[1]
        return Problem(model, problem.omega, problem.omega.size, bounds, solver, backends[0])

    def search(data: Data, answer: Answer) -> Answer:
        start = Start(_estimate(pose(data), data.smoothing, answer), answer.y, answer.omega_tilde)
        steps = jnp.where(data.smoothing > 0, jnp.int32(_MOST_STEPS), 0)
        settings = Settings(tolerance(None, answer.x.dtype), steps)
        return MALM()._run(barrier_problem(data), start, settings)

    find, of_barrier = memberwise(search, diverging=True), implicit_changes(barrier_problem)

    def changes(motion: Motion, answer: Answer) -> dict[str, Array]:
        def smooth(data: Data) -> tuple[dict[str, Array], Array]:
            found = with_derivative(
                searched(find, data, answer), data, of_barrier, Convention(skip_failures=True)
            )
            problem = pose(data)
            x, box = found.x[:n], Box.of(problem, n)
            z = (found.z + box.net(data.smoothing / box.gaps(found.x)))[:n]
            f, rows = problem.model(x)
            # Without an interior, slacks within the tolerance of 0 could pass for one.
            drift = abs(joined(x, rows[problem.n_eq :]) - found.x)
            inside = (~_smoothed(problem, box, n) | (drift < box.gaps(found.x) / 100)).all()
            solved = (found.status == Status.SUCCESS) & inside & (data.smoothing > 0)
            return {"x": x, "y": found.y, "z": z, "f": f}, solved

        (_, solved), (smoothed, _) = motion.jvp(smooth)
        return select(solved, smoothed, exact(motion, answer))

    return changes


def _smoothed(problem: Problem, box: Box, n: int) -> Array:
    """The gaps of the bounds and of the hard inequalities."""
    return box.exists & joined(jnp.ones(n, bool), problem.hard[problem.n_eq :])


def _estimate(problem: Problem, mu: Array, answer: Answer) -> Array:
    """A start: each gap as if it were alone, with its multiplier and a typical curvature."""
    n, n_eq, units = answer.x.size, problem.n_eq, answer.units
    box, rows = Box.of(problem, n), problem.model(answer.x)[1]
    v = box.clip(joined(answer.x, rows[n_eq:]))
    curvature = units.objective / joined(units.x, units.rows[n_eq:]) ** 2
    multiplier = jnp.maximum(inward(joined(answer.z, answer.y[n_eq:])), 0)
    gap = 2 * mu / (multiplier + jnp.sqrt(multiplier**2 + 4 * curvature * mu))
    gap = jnp.minimum(gap, (box.edges[1] - box.edges[0]) / 2)
    gap = jnp.where(_smoothed(problem, box, n), gap, 0)
    return jnp.clip(v, box.edges[0] + gap[0], box.edges[1] - gap[1])
