"""SciPy's three forms of callback, as a callback for `solve`."""

import inspect
from collections.abc import Callable
from typing import Any

import jax

from .._core.checks import check_callable
from .._inputs.signatures import takes
from .._solution import History
from .result import Reporter


class AfterEachStep:
    """Calls `callback(xk)`, `callback(xk, state)` or `callback(intermediate_result=state)`."""

    def __init__(self, callback: Callable[..., Any], method: Any, reporter: Reporter) -> None:
        check_callable("callback", callback)
        self.callback, self.reporter = callback, reporter
        trust_constr = isinstance(method, str) and method.lower() == "trust-constr"
        self.by_keyword = _parameters(callback) == {"intermediate_result"}
        one, two = takes(callback, 1), takes(callback, 2)
        if not (self.by_keyword or one or two):
            raise TypeError("callback must take (xk), (xk, state) or (intermediate_result).")
        self.takes_both = two and (trust_constr or not one)
        self.reply_counts = trust_constr or self.takes_both
        self.steps = 0
        self.stop: str | None = None
        """How it stopped the solve, if it has."""

    @property
    def needs_state(self) -> bool:
        return self.by_keyword or self.takes_both

    def __call__(self, step: int, seen: Any, entry: History) -> bool:
        """`seen` is a `Point` if the callback needs the state, and otherwise x."""
        # The solver reports its start too, and a step again if it has to retreat.
        if step > self.steps and not self.stop:
            self.steps = step
            try:
                with jax.enable_x64(True):  # The setting is per thread, and this may be another.
                    if self._asks_to_stop(step, seen, entry):
                        self.stop = "Stopped by the callback."
            except StopIteration:
                self.stop = "`callback` raised `StopIteration`."
        return bool(self.stop)

    def _asks_to_stop(self, step: int, seen: Any, entry: History) -> bool:
        if not self.needs_state:
            self.callback(seen.astype(float))
            return False
        state = self.reporter.state(seen, entry.fun, step)
        if self.by_keyword:
            reply = self.callback(intermediate_result=state)
        else:
            reply = self.callback(state.x.copy(), state)
        return self.reply_counts and bool(reply)


def _parameters(callback: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(callback).parameters)
    except ValueError:  # Some built-in functions have no signature.
        return set()
