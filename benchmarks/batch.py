"""Many small problems, and one, on one core. Peers run live and every answer is verified.

python benchmarks/batch.py                # everything but `devices`
python benchmarks/batch.py arm mpc        # some parts
python benchmarks/batch.py devices        # a million problems on one and on two CPU devices
"""

import functools
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

if hasattr(os, "sched_setaffinity") and "devices" not in sys.argv:  # Before JAX counts the cores.
    cores = int(os.environ.get("BENCHMARK_CORES", 1))
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from compiled_casadi import compiled
from small_problems import Arm, Oscillator

import almjax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(os.environ.get("BENCHMARK_CORES", 1)))

PEER_BATCH = 256


def timed(run: Callable[[], Any], repeats: int = 3) -> tuple[Any, float, float]:
    """The result, the best time after the first call, and what the first took beyond that."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        seconds.append(time.perf_counter() - start)
    return result, min(seconds[1:]), seconds[0] - min(seconds[1:])


def compare(family: Any, count: int) -> None:
    data = family.draw(count)
    verify = jax.jit(jax.vmap(family.verify))
    solve = jax.jit(jax.vmap(family.solve))
    sol, seconds, setup = timed(lambda: solve(data))
    ours, share = seconds / count, verify(sol.x, data).mean()
    print(
        f"{family}: almjax {ours * 1e6:.1f} µs a solve, {share:.2%} verified, "
        f"{sol.steps.mean():.1f} steps, {setup:.1f} s to compile"
    )
    nlp, peers, call = family.peers()
    some = data[:PEER_BATCH]
    for name, options in peers.items():
        solver = casadi.nlpsol(name, name, nlp, options)
        if name == "ipopt":  # Its time is not spent in CasADi's interpreter.
            mapped = solver.map(PEER_BATCH)
            peer = lambda rows, mapped=mapped: np.array(mapped(p=rows.T, **call)["x"]).T
        else:
            peer = compiled(solver, call, PEER_BATCH)
        x, seconds, _ = timed(functools.partial(peer, some), 2)
        each, share = seconds / PEER_BATCH, verify(x, some).mean()
        print(
            f"  {name} {each * 1e6:.1f} µs, {share:.2%} verified: {each / ours:.1f} times as long"
        )


def arm() -> None:
    compare(Arm(7), 16384)


def limited_arm() -> None:
    compare(Arm(7, limited=True), 16384)


def long_arm() -> None:
    compare(Arm(30), 4096)


def mpc() -> None:
    compare(Oscillator(), 2048)


def stragglers() -> None:
    """1% of the targets are out of reach. Does a step cost more than in a batch without them?"""
    family, solve = Arm(7), jax.jit(jax.vmap(Arm(7).solve))
    targets = family.draw(16384)
    spoiled = np.where(np.arange(len(targets))[:, None] % 100 == 0, 3 * targets, targets)
    rates = []
    for data in (targets, spoiled):
        sol, seconds, _ = timed(lambda data=data: solve(data))
        rates.append(seconds / sol.steps.sum())
    failed = ~sol.success
    print(
        f"{failed.mean():.1%} out of reach, {sol.steps[failed].mean():.0f} steps each: the batch "
        f"takes {rates[1] / rates[0]:.2f} times the sum of its members' steps"
    )


def scaling() -> None:
    solve, data = jax.jit(jax.vmap(Arm(7).solve)), Arm(7).draw(100_000)
    small, large = (timed(lambda part=part: solve(part))[1] for part in (data[:10_000], data))
    print(f"10 times the batch takes {large / small:.1f} times as long")


def gradient() -> None:
    family = Arm(7)
    data = family.draw(16384)
    loss = lambda targets: jnp.sum(jax.vmap(family.solve)(targets).x ** 2)
    forward, both = jax.jit(loss), jax.jit(jax.grad(loss))
    _, plain, plain_setup = timed(lambda: forward(data))
    slopes, seconds, setup = timed(lambda: both(data))
    nudge = np.zeros_like(data)
    nudge[:100] = 1e-5
    differences = (forward(data + nudge) - forward(data - nudge)) / 2e-5
    error = abs(slopes[:100].sum() / differences - 1)
    print(
        f"A gradient adds {seconds / plain - 1:.2f} of a solve's time and "
        f"{setup / plain_setup - 1:.2f} of its compiling; relative error {error:.0e}"
    )


def precision() -> None:
    """What float64 costs a caller in float32, beside a caller in float64 and a solve in float32."""
    for family, count in (Arm(7), 16384), (Oscillator(), 2048):
        data, cells = family.draw(count), []
        for x64, asked in (True, None), (False, None), (False, jnp.float32):
            solve = jax.jit(jax.vmap(functools.partial(family.solve, precision=asked)))
            with jax.enable_x64(x64):
                sol, seconds, setup = timed(functools.partial(solve, data), 10)
                solved = sol.success.mean()
            cells.append(f"{seconds / count * 1e6:.1f} µs; {setup:.0f} s; {solved:.1%}")
        print(f"| {family} | {' | '.join(cells)} |")


def single() -> None:
    """One problem from Python, with no outer `jit`. SLSQP gets exact derivatives in NumPy."""
    family = Arm(7)
    (target,), rest = family.draw(1), family.x0

    def normals(q: np.ndarray) -> np.ndarray:
        heading = np.cumsum(q)
        return np.cumsum(np.array([-np.sin(heading), np.cos(heading)])[:, ::-1], 1)[:, ::-1] / 7

    def miss(q: np.ndarray) -> np.ndarray:
        heading = np.cumsum(q)
        return np.array([np.cos(heading).sum(), np.sin(heading).sum()]) / 7 - target

    def slsqp() -> np.ndarray:
        return scipy.optimize.minimize(
            lambda q: (q - rest) @ (q - rest) / 2,
            rest,
            jac=lambda q: q - rest,
            constraints={"type": "eq", "fun": miss, "jac": normals},
            method="SLSQP",
            tol=1e-14,
        ).x

    jnp.zeros(1).block_until_ready()  # Start the backend, which is no part of a solve.
    x, ours, setup = timed(lambda: family.solve(target).x, 200)
    peer_x, peer, _ = timed(slsqp, 200)
    verified = bool(family.verify(x, target) & family.verify(peer_x, target))
    print(
        f"One solve: almjax {ours * 1e6:.0f} µs after {setup:.1f} s for the first call, "
        f"SLSQP {peer * 1e6:.0f} µs; both verified: {verified}"
    )


def million() -> None:
    family = Arm(7)
    data = family.draw(1_000_000)
    solve = lambda: almjax.solve_batch(family.cost, family.miss, family.x0, (data,))
    sol, seconds, _ = timed(solve, 1)
    share = jax.vmap(family.verify)(sol.x[::100], data[::100]).mean()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(
        f"{jax.device_count()} device(s): {len(data) / seconds:,.0f} solves a second, "
        f"{share:.2%} of a sample verified, peak memory {peak:.2f} GB"
    )


def devices() -> None:
    for cores in "12":
        environment = os.environ | {"BENCHMARK_CORES": cores}
        subprocess.run([sys.executable, __file__, "million"], env=environment, check=True)


PARTS = [single, arm, limited_arm, long_arm, mpc, stragglers, scaling, gradient, precision]

if __name__ == "__main__":
    known = {part.__name__: part for part in [*PARTS, million, devices]}
    if not set(sys.argv[1:]) <= set(known):
        sys.exit(f"{__doc__}\nThe parts are: {', '.join(known)}")
    for part in [known[name] for name in sys.argv[1:]] or PARTS:
        part()
