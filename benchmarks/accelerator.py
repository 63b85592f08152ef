"""Check a GPU against the CPU, and time it beside qpax, Optimistix and one core.

    python benchmarks/accelerator.py                 # every row, within nine and a half minutes
    python benchmarks/accelerator.py check           # the rows whose names hold one of these words
    python benchmarks/accelerator.py --tiny qp fit   # tiny sizes, on a CPU if there is no GPU

Each row has a process of its own, so a crash loses no other. The checks run and the timed programs
compile on all cores at once. Then the timed programs run one at a time, on a quiet machine. The
exit status is 1 if any row failed or ran out of time.
"""

import argparse
import functools
import multiprocessing
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

import accelerator_checks as checks
import accelerator_problems as problems
import jax
import jax.numpy as jnp
import numpy as np

import almjax
from almjax._transforms.executable import LOOPS_IN_GRAPHS

BATCHES = {
    "quadrotor": [2**10],
    "pendulum": [2**10, 2**14, 2**17],
    "qp": [2**10, 2**14, 2**20],
    "arm": [2**10, 2**14, 2**20],
    "fit": [2**10, 2**14, 2**20],
}
ONE_CORE_BATCHES = dict.fromkeys(BATCHES, 2**10) | {"quadrotor": 2**5}
MESH_SIDE, TINY_SIZE = 200, 4

_USUAL_TURN, _LONGEST_TURN = 4, 40  # Seconds for all calls of one timed program.
_SAMPLE = 2**10  # Every batch begins with the same members, so their objectives can be compared.
_LEAST_SOLVED = 0.9  # A time for a batch that solves a smaller share says nothing.

Run = Callable[[], str]


class Row(NamedTuple):
    """One line of the report."""

    name: str
    prepare: Callable[[], str | Run]
    """It returns the result, or else a function that gives it once the machine is quiet."""
    one_core: bool = False


def _check(name: str, precision: str) -> str:
    return f"agrees with the CPU to {checks.check(name, precision):.0e}"


def _measure(call: Callable[[], tuple[problems.Answer, Any]]) -> str:
    """Time a call that returns a batch of answers, and their gradients or None."""
    seconds: list[float] = []
    # The first call loads the kernels, so it counts only if it is too long to repeat.
    while len(seconds) < 6 and sum(seconds) < 2:
        start = time.perf_counter()
        answer, gradient = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    success, fun = np.ravel(answer.success), np.ravel(answer.fun)
    text = f"{min(seconds) * 1e3:.4g} ms, {min(seconds) / success.size * 1e6:.4g} µs each, "
    text += f"{success.mean():.2%} solved, median objective {np.median(fun[:_SAMPLE]):.6g}"
    if gradient is not None:
        text += f", {np.isfinite(gradient).all(axis=1).mean():.2%} of gradients finite"
    # In float32 a solve may fail on account of rounding, and that share is part of the result.
    if fun.dtype == np.float64 and success.mean() < _LEAST_SOLVED:
        raise AssertionError(f"Too few members were solved: {text}")
    return text


def _compiled(function: Callable[..., Any], data: np.ndarray) -> Run:
    program = jax.jit(function, compiler_options=LOOPS_IN_GRAPHS).lower(data).compile()
    return lambda: _measure(functools.partial(program, jax.device_put(data)))


def batch_program(family: str, solver: str, gradient: bool) -> Callable[..., Any]:
    """Return the function from a batch of data to its answers, and their gradients or None."""
    solve = problems.FAMILIES[family].solvers[solver]

    def loss(data: jax.Array) -> tuple[jax.Array, problems.Answer]:
        answer = solve(data)
        return jnp.sum(answer.x**2), answer

    if gradient:
        return jax.vmap(lambda data: jax.grad(loss, has_aux=True)(data)[::-1])
    return jax.vmap(lambda data: (solve(data), None))


def _batch(family: str, solver: str, gradient: bool, size: int, dtype: str) -> Run:
    jax.config.update("jax_enable_x64", dtype == "float64")
    data = problems.FAMILIES[family].draw(size).astype(dtype)
    return _compiled(batch_program(family, solver, gradient), data)


def _mesh(side: int) -> Run:
    jax.config.update("jax_enable_x64", True)
    target = np.asarray(problems.Heating(side).target())
    return _compiled(lambda target: (problems.heating(target), None), target)


def _solve_batch(size: int) -> Run:
    """The time includes the copies from the host and back."""
    jax.config.update("jax_enable_x64", True)
    model = problems.effort, problems.miss, problems.REST, (problems.FAMILIES["arm"].draw(size),)

    def call() -> tuple[problems.Answer, None]:
        sol = almjax.solve_batch(*model, bounds=problems.JOINT_LIMITS)
        return problems.Answer(sol.x, sol.fun, sol.success), None

    call()
    return functools.partial(_measure, call)


def _batch_rows(family: str, size: Callable[[int], int]) -> Iterator[Row]:
    def row(
        count: int,
        solver: str = "almjax",
        dtype: str = "float64",
        gradient: bool = True,
        one_core: bool = False,
    ) -> Row:
        name = f"{family} × {size(count)}{' with gradient' * gradient}, {solver}, {dtype}"
        prepare = functools.partial(_batch, family, solver, gradient, size(count), dtype)
        return Row(name + ", one core" * one_core, prepare, one_core)

    counts = BATCHES[family]
    yield from (row(n, solver) for n in counts for solver in problems.FAMILIES[family].solvers)
    yield row(counts[len(counts) // 2], dtype="float32")
    yield row(ONE_CORE_BATCHES[family], one_core=True)
    if family == "arm":
        yield row(counts[-1], gradient=False)


def all_rows(tiny: bool) -> list[Row]:
    """Return the rows in the order in which they start. The slowest to compile come first."""
    size = lambda full: TINY_SIZE if tiny else full
    side, members = size(MESH_SIDE), size(BATCHES["arm"][-1])
    mesh = f"mesh of {2 * side**2} variables, almjax, float64"
    slowest, *others = (list(_batch_rows(family, size)) for family in BATCHES)
    rows = [
        *slowest,
        *(Row(f"check {n}, {p}", functools.partial(_check, n, p)) for n, p in checks.CHECKS),
        Row(mesh, functools.partial(_mesh, side)),
        Row(f"{mesh}, one core", functools.partial(_mesh, side), one_core=True),
        *(row for family in others for row in family),
        Row(f"solve_batch of arm × {members}, float64", functools.partial(_solve_batch, members)),
    ]
    return list({row.name: row for row in rows}.values())  # At a tiny size, some rows coincide.


def _work(row: Row, core: int, pipe: Connection) -> None:
    """Run a row in this process. Each message is a kind and a text."""
    try:
        if row.one_core:  # JAX counts the cores when its backend starts, which it has not yet.
            os.sched_setaffinity(0, [core])
            jax.config.update("jax_platforms", "cpu")
        start = time.perf_counter()
        result = row.prepare()
        spent = f"{time.perf_counter() - start:.0f} s"
        if isinstance(result, str):
            pipe.send(("ok", f"{result}; took {spent}"))
            return
        pipe.send(("ready", ""))
        pipe.recv()
        pipe.send(("ok", f"{result()}; {spent} to prepare"))
    except Exception as error:
        traceback.print_exc(limit=-3)
        pipe.send(("FAILED", f"{type(error).__name__}: {error}".splitlines()[0][:300]))


class _Worker:
    """A row's process, as the main process sees it."""

    def __init__(self, row: Row, core: int) -> None:
        context = multiprocessing.get_context("spawn")
        self.name, (self.pipe, theirs) = row.name, context.Pipe()
        self._process = context.Process(target=_work, args=(row, core, theirs), daemon=True)
        self._process.start()
        theirs.close()

    def receive(self, seconds: float, send_turn: bool = False) -> tuple[str, str]:
        """Return the next message. Unless that is `ready`, end the process to free its memory."""
        try:
            if send_turn:
                self.pipe.send(None)
            message = self.pipe.recv() if self.pipe.poll(seconds) else ("FAILED", "out of time")
        except (EOFError, ConnectionError):
            self._process.join()
            message = "FAILED", f"its process ended with the status {self._process.exitcode}"
        if message[0] != "ready":
            self._process.kill()
            self._process.join()
        return message


def results(rows: Sequence[Row], seconds: float, jobs: int) -> Iterator[tuple[str, str, str]]:
    """Yield each row's name, `ok` or `FAILED`, and result, as soon as it is known."""
    end, cores = time.monotonic() + seconds, sorted(os.sched_getaffinity(0))
    waiting, busy, ready = list(rows), {}, {}
    left = lambda: max(end - time.monotonic(), 0)
    # A slow compilation is given up when the programs that are ready need the rest of the time.
    to_compile = lambda: max(left() - _USUAL_TURN * (len(ready) + 1), 0)
    while busy or waiting and to_compile():
        while waiting and len(busy) < jobs and to_compile():
            cores.append(cores.pop(0))
            worker = _Worker(waiting.pop(0), cores[0])
            busy[worker.pipe] = worker
        for worker in map(busy.pop, wait(list(busy), to_compile()) or list(busy)):
            if (message := worker.receive(0))[0] == "ready":
                ready[worker.name] = worker
            else:
                yield worker.name, *message
    yield from ((row.name, "FAILED", "out of time before it started") for row in waiting)
    for worker in (ready[row.name] for row in rows if row.name in ready):
        yield worker.name, *worker.receive(min(left(), _LONGEST_TURN), send_turn=True)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("words", nargs="*", help="run the rows whose names hold one of these")
    parser.add_argument("--tiny", action="store_true", help="use tiny sizes, and allow a CPU")
    parser.add_argument("--seconds", type=float, default=570, help="the time for all rows")
    parser.add_argument(
        "--jobs",
        type=int,
        default=len(os.sched_getaffinity(0)),
        help="processes that compile at once",
    )
    options = parser.parse_args()
    rows = [r for r in all_rows(options.tiny) if any(w in r.name for w in options.words or [""])]
    if not rows:
        parser.error(
            "No row has such a name. They are:\n"
            + "\n".join(r.name for r in all_rows(options.tiny))
        )

    # Many processes share the GPU, so none may reserve most of its memory as JAX does by default.
    os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "OPENBLAS_NUM_THREADS": "1"}
    device = jax.devices()[0]
    if device.platform == "cpu" and not options.tiny:
        parser.error("JAX finds no GPU. Pass --tiny to try the command on a CPU.")
    print(f"JAX {jax.__version__} on {device.device_kind}, {options.jobs} jobs", flush=True)
    failures = 0
    for name, kind, text in results(rows, options.seconds, options.jobs):
        print(f"{kind:6} {name}: {text}", flush=True)
        failures += kind != "ok"
    print(f"{failures} of {len(rows)} rows failed")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
