"""Check that a trace computes what its function does when SciPy calls it.

A function can trace and still mean something else. It may catch the errors that tracing raises,
work in place on a copy of x, or read an index that NumPy refuses and JAX clamps.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.devices import is_portable, on_host
from .._core.layout import Layout
from .._core.precision import is_narrow
from .._inputs.length import warning_of_length
from .._inputs.staging import Staged
from .._transforms.jit import jit_numbers

_NEARBY = 1e-2  # The relative distance of the second point at which the two are compared.
# The differences that rounding may cause, beside the function's terms.
_ROUNDING, _ROUNDING_OF_FLOAT32 = 1e-8, 1e-4


class Agreement:
    """Compares a staged function with real calls of `function(x)`."""

    def __init__(self, name: str, staged: Staged, function: Callable[[Any], Any]) -> None:
        self._traced = lambda x: np.asarray(_values(name, staged, x))
        self._function = function
        self.is_portable = is_portable(staged.program.equations())
        avals = (var.aval for eqn in staged.program.equations() for var in eqn.outvars)
        self._rounding = _ROUNDING_OF_FLOAT32 if any(map(is_narrow, avals)) else _ROUNDING
        self._terms: Any = 0.0

    def holds_around(self, x: np.ndarray, box: np.ndarray) -> bool:
        """Compare at x and at a point near it, since a start is often special."""
        way = np.random.default_rng(0).uniform(0.5, 1, x.size) * np.where(x == 0, 1, abs(x))
        near = np.clip(x + np.where(box[1] - x >= x - box[0], _NEARBY, -_NEARBY) * way, *box)
        here, there = self._traced(x), self._traced(near)
        with np.errstate(all="ignore"):
            self._terms = np.nan_to_num(abs(there - here) / _NEARBY, posinf=0)
        return self._matches(x, here) and self._matches(near, there)

    def holds_at(self, x: np.ndarray) -> bool:
        return self._matches(x, self._traced(x))

    def _matches(self, x: np.ndarray, traced: np.ndarray) -> bool:
        # A real call would compile each of its operations for the accelerator, one by one.
        with np.errstate(all="ignore"), on_host(self.is_portable):
            leaves = jax.tree.leaves(self._function(x.copy()))
            real = np.concatenate([np.zeros(0), *map(np.ravel, leaves)])
        rtol, atol = self._rounding, self._rounding * self._terms
        return real.shape == traced.shape and np.allclose(real, traced, rtol, atol, equal_nan=True)


def on_either_array(function: Callable[[Any], Any]) -> Callable[[np.ndarray], Any]:
    """Call a function that traces on NumPy's x, or on JAX's if it needs that, as `x.at` does."""

    def call(x: np.ndarray) -> Any:
        try:
            return function(x.copy())
        except (AttributeError, TypeError):
            return function(jnp.asarray(x))

    return call


@jit_numbers
def _values(name: str, staged: Staged, x: Any) -> Array:
    with warning_of_length({name: staged}):
        return Layout.flatten(staged(x), float)
