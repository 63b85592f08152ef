"""Show a solve as it runs. These are the only host callbacks, and absent unless asked for."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.checks import import_extra
from .._core.layout import Layout
from .._core.trees import split
from .._inputs.handles import Handle
from .._outputs.summary import Summary
from .._problem import Answer
from .._solution import History
from .._status import Status

_HEADINGS = "stationary", "feasible", "complement", "omega~", "barrier", "shift", "length"


class _Table:
    def __init__(self) -> None:
        self.is_open = False

    def show(self, step: int, entry: History, summary: Summary) -> None:
        if not self.is_open:
            print(summary)
            self.is_open = True
        if step % 20 == 0:
            print(f"{'step':>5} {'objective':>15}" + "".join(f"{h:>11}" for h in _HEADINGS))
        fun, *others = jax.tree.leaves(entry)
        print(f"{step:5d} {fun:15.7e}" + "".join(f"{v:11.2e}" for v in others), flush=True)

    def close(self, steps: int, status: Status) -> None:
        self.is_open = False
        print(f"{status.name} after {steps} steps", flush=True)


class _Bar:
    """Counts steps. A new solve, or a new member of a batch, gets a new bar."""

    def __init__(self) -> None:
        self.tqdm = import_extra("tqdm.auto", "progress").tqdm
        self.bar: Any = None

    def show(self, step: int, entry: History, summary: Summary) -> None:
        if self.bar is None:
            self.bar = self.tqdm(desc="almjax", unit=" steps", initial=step)
        error = max(entry.stationarity, entry.feasibility, entry.complementarity)
        self.bar.set_postfix_str(f"f {entry.fun:.6g}, error {error:.1e}", refresh=False)
        self.bar.update(step - self.bar.n)

    def close(self, steps: int, status: Status) -> None:
        if self.bar is not None:
            self.bar.set_description_str(f"almjax {status.name}", refresh=False)
            self.bar.close()
        self.bar = None


class Watcher:
    """Carries the iterations from the compiled program to the table, the bar and the callback."""

    def __init__(
        self,
        verbose: bool,
        progress: bool,
        callback: Callable[..., Any] | None,
        as_tree: Callable[[Any], Any],
    ) -> None:
        self.displays = [kind() for kind, on in ((_Table, verbose), (_Bar, progress)) if on]
        self.callback, self.as_tree = split(callback)[1], as_tree

    def observer(self, callback_arrays: list[Any], summary: Summary) -> Callable[..., Array]:
        """`Settings.observe`. A derivative rule closes over no tracers, so they come in here."""
        return functools.partial(self._observe, summary, self.callback.fill(callback_arrays))

    def _observe(
        self,
        summary: Summary,
        callback: Callable[..., Any] | None,
        step: Array,
        x: Array,
        entry: History,
        status: Array,
        y: Array,
        z: Array,
    ) -> Array:
        """Report one point, and return whether to stop.

        `status` may end one subproblem and not the solve, so the outcome is left to `finish`.
        """
        seen, as_tree = x, self.as_tree
        if isinstance(callback, Handle) and callback.view is not None:
            seen, as_tree = callback.view(x, y, z), lambda seen: seen
            callback = Handle(callback.number)
        layout, dtype = Layout.of((entry, seen)), x.dtype
        arrays, skeleton = split(callback)

        def on_host(step: Any, bits: Any, *arrays: Any) -> bool:
            numbers: Any = np.array(bits).view(dtype).ravel()
            entry, seen = layout.unflatten(numbers)
            entry = jax.tree.map(float, entry)
            for display in self.displays:
                display.show(int(step), entry, summary)
            if (callback := skeleton.fill(list(map(np.asarray, arrays)))) is None:
                return False
            reply = callback(int(step), as_tree(seen), entry)
            # Only True stops: a lambda that ends in `file.write(...)` returns a count.
            return getattr(reply, "dtype", type(reply)) in (bool,) and bool(reply)

        # As raw bits, float64 also reaches a host thread on which JAX is set to float32.
        bits = jax.lax.bitcast_convert_type(Layout.flatten((entry, seen), dtype), jnp.uint32)
        return _ask_host(on_host, step, bits, *arrays)

    def finish(self, answer: Answer) -> Answer:
        """Report the outcome."""
        if not self.displays:
            return answer

        def on_host(steps: Any, status: Any) -> bool:
            for display in self.displays:
                display.close(int(steps), Status(int(status)))
            return True

        # The compiler drops a call that no result depends on.
        done = _ask_host(on_host, answer.steps, answer.status)
        return jax.tree.map(lambda v: jnp.where(done, v, jnp.zeros_like(v)), answer)


def _ask_host(question: Callable[..., bool], *operands: Array) -> Array:
    reply = jax.ShapeDtypeStruct((), jnp.bool_)
    ask = lambda *operands: np.bool_(question(*operands))
    return jax.pure_callback(ask, reply, *operands, vmap_method="sequential")
