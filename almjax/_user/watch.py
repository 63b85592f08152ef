"""Show a solve as it runs. This is the only host callback, and it is absent unless asked for."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import import_extra
from .._solution import History
from .._status import RUNNING, Status

_HEADINGS = "stationary", "feasible", "complement", "omega~", "barrier", "shift", "length"


def print_row(step: int, entry: History, status: int) -> None:
    if step % 20 == 0:
        print(f"{'step':>5} {'objective':>15}" + "".join(f"{h:>11}" for h in _HEADINGS))
    fun, *others = jax.tree.leaves(entry)
    print(f"{step:5d} {fun:15.7e}" + "".join(f"{v:11.2e}" for v in others), flush=True)
    if status != RUNNING:
        print(f"{Status(status).name} after {step} steps", flush=True)


class _Bar:
    """Counts steps. A new solve, or a new member of a batch, gets a new bar."""

    def __init__(self) -> None:
        self.tqdm = import_extra("tqdm.auto", "progress").tqdm
        self.bar: Any = None

    def __call__(self, step: int, entry: History, status: int) -> None:
        if self.bar is None:
            self.bar = self.tqdm(desc="almjax", unit=" steps", initial=step)
        error = max(entry.stationarity, entry.feasibility, entry.complementarity)
        self.bar.set_postfix_str(f"f {entry.fun:.6g}, error {error:.1e}", refresh=False)
        self.bar.update(step - self.bar.n)
        if status != RUNNING:
            self.bar.close()
            self.bar = None


def observer(
    verbose: bool, progress: bool, callback: Callable[..., Any] | None, as_tree: Callable[[Any], Any]
) -> Callable[[Array, Array, History, Array], Array] | None:
    """The engine's `observe`, or None if there is nothing to show."""
    if not (verbose or progress or callback):
        return None
    displays = [print_row] * verbose + ([_Bar()] if progress else [])

    def on_host(step: Any, x: Any, entry: History, status: Any) -> np.bool_:
        step, status, entry = int(step), int(status), jax.tree.map(float, entry)
        stop = callback is not None and bool(callback(step, as_tree(np.asarray(x)), entry))
        for display in displays:
            display(step, entry, Status.STOPPED if stop and status == RUNNING else status)
        return np.bool_(stop)

    answer = jax.ShapeDtypeStruct((), jnp.bool_)
    return lambda *state: jax.pure_callback(on_host, answer, *state, vmap_method="sequential")
