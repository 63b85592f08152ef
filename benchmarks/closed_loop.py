"""Predictive control in closed loop: one solve a sample, warm against cold, beside Fatrop.

python benchmarks/closed_loop.py
"""

import itertools
import time
from collections.abc import Callable
from typing import Any

import batch  # noqa: F401  Pins the process to one core and turns on float64.
import casadi
import jax
import numpy as np
from small_problems import Oscillator

SAMPLES, KICK_EVERY, REPEATS = 200, 40, 3
POSITIONS = [(0.6, 1.0), (0.8, 1.2)]  # After a kick. The second range comes near the limits.
PLANT = Oscillator(horizon=20, dt=0.1)

Controller = Callable[[np.ndarray, Any], tuple[np.ndarray, Callable[[], int], Any]]
"""(state, memory) ↦ (plan, a way to read its steps, memory). The first memory is None."""


def almjax_controllers() -> dict[str, Controller]:
    solve = jax.jit(PLANT.solve)
    resume = jax.jit(lambda state, last: PLANT.solve(state, last.x, warm_start=last))

    def control(state: np.ndarray, last: Any, warm: bool) -> Any:
        sol = resume(state, last) if warm and last is not None else solve(state)
        return np.asarray(sol.x), lambda: int(sol.steps), sol

    return {
        "almjax, cold": lambda state, last: control(state, last, False),
        "almjax, warm": lambda state, last: control(state, last, True),
    }


def fatrop_controllers() -> dict[str, Controller]:
    nlp, options, call = PLANT.peers()
    solver = casadi.nlpsol("fatrop", "fatrop", nlp, options["fatrop"])
    call = {name: casadi.DM(value) for name, value in call.items()}

    def control(state: np.ndarray, last: Any, warm: bool) -> Any:
        start = {"x0": last} if warm and last is not None else {}
        plan = solver(p=state, **call | start)["x"]
        return plan.full().ravel(), lambda: solver.stats()["fatrop"]["iterations_count"], plan

    return {
        "Fatrop, cold": lambda state, last: control(state, last, False),
        "Fatrop, from the last plan": lambda state, last: control(state, last, True),
    }


def drive(controller: Controller, nearest: float, furthest: float) -> tuple[np.ndarray, ...]:
    """The states, plans, steps and seconds of one run, with noise and a few large kicks."""
    rng, memory, records = np.random.default_rng(0), None, []
    for sample in range(SAMPLES):
        if sample % KICK_EVERY == 0:
            state = rng.uniform([nearest, -0.3], [furthest, 0.3]) * rng.choice([-1, 1])
        start = time.perf_counter()
        plan, steps, memory = controller(state, memory)
        seconds = time.perf_counter() - start
        records.append((state, plan, steps(), seconds))
        state = np.array(PLANT.stepped(*state, plan[2])) + rng.normal(0, 1e-3, 2)
    return tuple(map(np.array, zip(*records, strict=True)))


def infeasible(states: np.ndarray) -> int:
    """From how many of them Ipopt finds that no plan keeps the limits."""
    nlp, options, call = PLANT.peers()
    solver, statuses = casadi.nlpsol("ipopt", "ipopt", nlp, options["ipopt"]), []
    for state in states:
        solver(p=state, **call)
        statuses.append(solver.stats()["return_status"])
    return statuses.count("Infeasible_Problem_Detected")


def main() -> None:
    verify = jax.jit(jax.vmap(PLANT.verify))
    controllers = almjax_controllers() | fatrop_controllers()
    print("| Positions | Solver | Verified | Infeasible | Steps | Time | If not: steps | Time |")
    print("|---|---|" + "--:|" * 6)
    for positions, (name, controller) in itertools.product(POSITIONS, controllers.items()):
        runs = [drive(controller, *positions) for _ in range(1 + REPEATS)][1:]
        states, plans, steps, _ = runs[0]
        milliseconds = 1e3 * np.min([run[3] for run in runs], axis=0)
        right = np.asarray(verify(plans, states))
        cost = lambda which, k=steps, t=milliseconds: (
            f"{k[which].mean():.1f} | {t[which].mean():.2f} ms" if which.any() else "– | –"
        )
        print(
            "| {} to {} ".format(*positions),
            f"| {name} | {right.sum()} | {infeasible(states[~right])} ",
            f"| {cost(right)} | {cost(~right)} |",
            sep="",
        )


if __name__ == "__main__":
    main()
