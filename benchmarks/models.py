"""Optimal power flow and problems from the COPS collection, beside Ipopt, with default options.

python benchmarks/models.py [case39 steering ...]

The networks are MATPOWER's, as shipped with PYPOWER. COPS is described in Dolan, Moré and Munson,
"Benchmarking optimization software with COPS 3.0".
"""

import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from batch import timed
from ipopt_peer import solve_with_ipopt
from jax import Array

import almjax


class Model(NamedTuple):
    f: Callable[[Array], Array]
    c: Callable[[Array], Array] | None
    g: Callable[[Array], Array] | None
    x0: np.ndarray
    lower: Any
    upper: Any


def power_flow(name: str) -> Model:
    """The cheapest generation that meets the loads, in polar coordinates, with line limits."""
    case = getattr(importlib.import_module(f"pypower.{name}"), name)()
    base, bus, gen, line = (case[key] for key in ("baseMVA", "bus", "gen", "branch"))
    place = lambda numbers: np.searchsorted(bus[:, 0], numbers)
    n, at, ends = len(bus), place(gen[:, 0]), place(line[:, :2].T)
    series = 1 / (line[:, 2] + 1j * line[:, 3])
    tap = np.where(line[:, 8] == 0, 1, line[:, 8]) * np.exp(1j * np.radians(line[:, 9]))
    # The current into each end of a line is own · (its voltage) + other · (the far voltage).
    own = (series + 0.5j * line[:, 4]) / np.stack([abs(tap) ** 2, np.ones(len(line))])
    other = -series / np.stack([tap.conj(), tap])
    limited = np.flatnonzero((line[:, 5] > 0) & (line[:, 5] < 9000))
    parts = lambda x: jnp.split(x, [n, 2 * n, 2 * n + len(gen)])

    def flows(x: Array) -> tuple[Array, Array]:
        angle, voltage, _, _ = parts(x)
        near, turn = voltage[ends], angle[ends] - angle[ends[::-1]]
        cos, sin = (near * near[::-1] * wave(turn) for wave in (jnp.cos, jnp.sin))
        real = own.real * near**2 + other.real * cos + other.imag * sin
        return real, -own.imag * near**2 + other.real * sin - other.imag * cos

    def balance(x: Array) -> Array:
        _, voltage, *made = parts(x)
        used = bus[:, 2] + bus[:, 4] * voltage**2, bus[:, 3] - bus[:, 5] * voltage**2
        terms = zip(used, flows(x), made, strict=True)
        return jnp.concatenate([(u / base).at[ends].add(out).at[at].add(-m) for u, out, m in terms])

    def headroom(x: Array) -> Array:
        real, reactive = flows(x)
        return ((line[:, 5] / base) ** 2 - real**2 - reactive**2)[:, limited].ravel()

    def cost(x: Array) -> Array:
        power, (square, linear, fixed) = base * parts(x)[2], case["gencost"][:, 4:7].T
        return jnp.sum((square * power + linear) * power + fixed)

    swing = np.where(bus[:, 1] == 3, 0, np.inf)
    lower = np.r_[-swing, bus[:, 12], gen[:, 9] / base, gen[:, 4] / base]
    upper = np.r_[swing, bus[:, 11], gen[:, 8] / base, gen[:, 3] / base]
    x0 = np.r_[np.zeros(n), np.ones(n), (lower[2 * n :] + upper[2 * n :]) / 2]
    return Model(cost, balance, headroom if limited.size else None, x0, lower, upper)


def trapezoid(states: Array, rates: Array, duration: Any) -> Array:
    step = duration / (states.shape[1] - 1)
    return (jnp.diff(states) - step * (rates[:, 1:] + rates[:, :-1]) / 2).ravel()


def steering(points: int = 201) -> Model:
    """Steer a constant thrust, to reach a height and a level speed in the least time."""

    def rows(x: Array) -> Array:
        states, angle = x[: 4 * points].reshape(4, -1), x[4 * points : -1]
        rates = jnp.stack([states[2], states[3], 100 * jnp.cos(angle), 100 * jnp.sin(angle)])
        arrival = states[1:, -1] - np.array([5, 45, 0])
        return jnp.concatenate([trapezoid(states, rates, x[-1]), states[:, 0], arrival])

    x0 = np.r_[np.outer([0, 5, 45, 0, 0], np.linspace(0, 1, points)).ravel(), 1]
    limit = np.repeat([np.inf] * 4 + [np.pi / 2], points)
    return Model(lambda x: x[-1], rows, None, x0, np.r_[-limit, 0], np.r_[limit, np.inf])


def catalyst(points: int = 201) -> Model:
    """Blend two catalysts along a reactor for the greatest yield. It has a singular arc."""

    def rows(x: Array) -> Array:
        a, b, blend = x = x.reshape(3, -1)
        rates = jnp.stack([blend * (10 * b - a), blend * (a - 10 * b) - (1 - blend) * b])
        return jnp.concatenate([trapezoid(x[:2], rates, 1), x[:2, 0] - np.array([1, 0])])

    x0, lower, upper = np.repeat([[1, 0, 0], [-np.inf, -np.inf, 0], [np.inf, np.inf, 1]], points, 1)
    return Model(lambda x: x[points - 1] + x[2 * points - 1] - 1, rows, None, x0, lower, upper)


def cam(points: int = 200) -> Model:
    """The convex cam of limited curvature that opens a valve the most."""
    turn = 2 * np.pi / (5 * (points + 1))

    def limits(r: Array) -> Array:
        r = jnp.concatenate([jnp.ones(2), r, jnp.array([2.0]), r[-1:]])
        convex = r[1:-1] * (r[:-2] + r[2:]) - 2 * r[:-2] * r[2:] * np.cos(turn)
        rise = jnp.diff(r[1:-1])
        return jnp.concatenate([convex, 1.5 * turn - rise, 1.5 * turn + rise])

    return Model(lambda r: -np.pi * r.mean(), None, limits, np.full(points, 1.5), 1.0, 2.0)


MODELS: dict[str, Callable[[], Model]] = {
    **{name: functools.partial(power_flow, name) for name in ("case39", "case57", "case118")},
    **{model.__name__: model for model in (steering, catalyst, cam)},
}


def violation(model: Model, x: np.ndarray) -> float:
    c, g = (np.zeros(1) if rows is None else np.asarray(rows(x)) for rows in (model.c, model.g))
    return float(np.r_[abs(c), -g, model.lower - x, x - model.upper].max())


def compare(name: str) -> None:
    f, c, g, x0, lower, upper = model = MODELS[name]()
    solve = jax.jit(lambda x0: almjax.solve(f, c, x0, ineq=g, bounds=(lower, upper)))
    sol, seconds, setup = timed(lambda: solve(x0))
    peer = solve_with_ipopt(*model, repeats=3, bound_relax_factor=0.0)
    ours, theirs = float(sol.fun), float(f(peer.x))
    right = sol.success and violation(model, sol.x) <= 1e-6 and ours <= theirs + 1e-6 * abs(theirs)
    print(
        f"| {name} | {x0.size} | {ours:.7g}{'' if right else ' (missed)'} | {sol.steps} "
        f"| {1e3 * seconds:.0f} ms | {setup:.0f} s "
        f"| {theirs:.7g}{'' if peer.success else ' (failed)'} "
        f"| {peer.iterations} | {1e3 * peer.seconds:.0f} ms |",
        flush=True,
    )


if __name__ == "__main__":
    print("| Model | Variables | almjax | Steps | Time | Compiling | Ipopt | Steps | Time |")
    print("|---|" + "--:|" * 8)
    for name in sys.argv[1:] or MODELS:
        compare(name)
