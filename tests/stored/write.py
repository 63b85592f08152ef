"""Writes the files that every later version must open. Never write them again.

    python tests/stored/write.py tests/stored/version-4

Version 1 comes from commit 4881c30 and version 2 from commit cb84cf5, both with JAX 0.10.2.
Version 3 comes from commit 7f997dd, with JAX 0.12.2.
`seen.json` holds what that version read from each file, and for a training state where it went
from there. The tests share the problems below.
"""

import json
import pickle
import sys
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax

import almjax

GOAL = np.array([3.0, -0.2, -2.0])
LEVELS = np.array([1.0, 1.5, -1.0])  # The last is infeasible.
POINTS = np.array([[1.0, 0], [0, 2], [2, 1], [3, -1]], np.float32)
TRAINING = {
    "plain": {},
    "smoothing": {"smoothing": 0.9},
    "examples": {"examples": 4},
    "injected": {},
    "injected-smoothing": {"smoothing": 0.9},
}
_COMMON = "x status steps success multipliers"
FIELDS = {
    "solve": f"{_COMMON} fun residuals history aux",
    "admm": f"{_COMMON} y primal_residual dual_residual rho",
    "convex": f"{_COMMON} fun gap primal_residual dual_residual strictly_feasible",
}


def solve(level, x0=None, **options):
    """The point nearest to GOAL with v₀² ≤ level, v₁ = s = 1/2 and v₂ ≥ −1."""
    return almjax.solve(
        lambda x, level: (jnp.sum((x["v"] - GOAL) ** 2) / 2, {"sum": x["v"].sum()}),
        lambda x, level: {"tie": x["v"][1] - x["s"], "pin": x["s"][None] - 0.5},
        {"v": np.full(3, 0.5), "s": np.zeros(())} if x0 is None else x0,
        (level,),
        ineq=lambda x, level: {"disc": level - x["v"][0] ** 2},
        bounds=(-1.0, 5.0),
        has_aux=True,
        history=4,
        **options,
    )


def admm(x0=(0.0, 0.0, 0.0), **options):
    """Shrinks each entry of GOAL by 1."""
    square, norm = almjax.admm.Quadratic(np.eye(3), -GOAL), almjax.admm.Prox(almjax.admm.prox_l1)
    return almjax.admm.solve(square, norm, jnp.array(x0), **options)


def convex(x0=(1.0, 1.0, 1.0), **options):
    """Projects GOAL onto the simplex."""
    f, c = lambda x: jnp.sum((x - GOAL) ** 2) / 2, lambda x: x.sum() - 1
    return almjax.convex.barrier(f, c, jnp.array(x0), ineq=lambda x: x, **options)


def optimizer(kind):
    injected = optax.inject_hyperparams(almjax.optax_malm, static_args=("c", "ineq"))
    malm = (injected if "injected" in kind else almjax.optax_malm)(
        lambda w, batch: {"fit": batch @ w - 1},
        (POINTS[:2],),
        omega=0.5,
        ineq=lambda w, batch: batch[:, 0] * w[1] - 1,
        rate=0.1,
        period=4,
        **TRAINING[kind],
    )
    return optax.chain(malm, optax.adam(0.01))


def train(update, w, state, steps):
    for k in steps:
        indices = np.array([k % 4, (k + 1) % 4])
        updates, state = update(w, state, w, args=(POINTS[indices],), indices=indices)
        w = optax.apply_updates(w, updates)
    return w, state


def numbers(tree):
    return [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(tree)]


def write(folder):
    jax.config.update("jax_enable_x64", True)
    solutions = {
        "solve-single": solve(1.0),
        "solve-unfinished": solve(1.0, max_steps=2),
        "solve-infeasible": solve(-1.0),
        "solve-batched": jax.vmap(solve)(LEVELS),
        "admm-unfinished": admm(max_steps=3),
        "admm-single": admm(),
        "convex-single": convex(),
    }
    seen = {}
    for name, solution in solutions.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(solution, protocol=4))
        fields = FIELDS[name.partition("-")[0]].split()
        seen[name] = {field: numbers(getattr(solution, field)) for field in fields}
    for kind in TRAINING:
        w, update = jnp.zeros(2, jnp.float32), optimizer(kind).update
        saved = train(update, w, optimizer(kind).init(w), range(10))
        (folder / f"training-{kind}.pickle").write_bytes(pickle.dumps(saved, protocol=4))
        (folder / f"training-{kind}.msgpack").write_bytes(flax.serialization.to_bytes(saved))
        seen[kind] = {
            "saved": numbers(saved),
            "resumed": numbers(train(update, *saved, range(10, 20))),
        }
    lines = (f"{json.dumps(name)}: {json.dumps(values)}" for name, values in seen.items())
    (folder / "seen.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
