"""A function written in NumPy, called from the solver with the derivative that it has."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._core.record import record, static
from .._inputs.handles import borrowed, lend
from .differences import Differences

_REMEMBERED = 100


@dataclasses.dataclass
class _Point:
    x: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray | None


class Evaluator:
    """Counts its calls, and makes none twice in a row at one point."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        jac: Any,
        box: np.ndarray,
        differences: Differences,
    ) -> None:
        self.name, self._function, self._jac, self._box = name, function, jac, box
        self.is_exact = jac is True or callable(jac)
        self.calls = self.derivative_calls = 0
        self.differences = differences
        self.gradients: collections.deque[Any] = collections.deque(maxlen=_REMEMBERED)
        """The last points with the derivative of a scalar function, for `hess_inv`."""
        self._last: _Point | None = None
        self.size: int | None = None

    def __call__(self, x: np.ndarray, derivative: bool) -> np.ndarray:
        x, point = np.clip(x, *self._box), self._last
        if point is None or not np.array_equal(x, point.x):
            point = _Point(x, *self._evaluate(x))
        if not derivative:
            # The test for a saddle asks only for derivatives, and then the solve returns here.
            self._last = point
            return point.values
        if point.jacobian is None:
            self.derivative_calls += 1
            values = lambda x: self._evaluate(x)[0]
            found = (
                self._jac(x.copy()) if self.is_exact else self.differences(values, x, point.values)
            )
            point.jacobian = self._matrix(found)
        if self.size == 1:
            self.gradients.append((x, point.jacobian[0]))
        return point.jacobian

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        self.calls += 1
        output, gradient = self._function(x.copy()), None
        if self._jac is True:
            if not (isinstance(output, tuple | list) and len(output) == 2):
                raise ValueError("fun must return a pair (value, gradient) when jac=True.")
            output, gradient = output
            self.derivative_calls += 1
        if output is None:
            raise TypeError(f"{self.name} returned None. Is a return statement missing?")
        values = np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(output))])
        if values.dtype.kind != "f" or self.size not in (None, values.size):
            raise TypeError(f"{self.name} must return real numbers, as many at every call.")
        self.size = values.size
        return values.astype(float), None if gradient is None else self._matrix(gradient)

    def _matrix(self, given: Any) -> np.ndarray:
        shape = self.size or 0, self._box.shape[1]
        if scipy.sparse.issparse(given) or hasattr(given, "matvec"):
            given = given @ np.eye(shape[1])
        matrix = np.array(given, float)
        if matrix.shape != shape and not (1 in shape and matrix.size == max(shape)):
            raise ValueError(f"The jac of {self.name} has shape {matrix.shape}, not {shape}.")
        return matrix.reshape(shape)


class Host(contextlib.ExitStack):
    """Lends functions to the solver. An exception in one stops it, and is raised on leaving."""

    def __init__(self) -> None:
        super().__init__()
        self.evaluators: list[Evaluator] = []
        self._raised: list[BaseException] = []

    def lend(self, function: Callable[..., Any]) -> np.int32:
        return self.enter_context(lend(function, self._raised))

    def raise_any(self) -> None:
        """Raise now the exception that stopped the solve, if one did."""
        if self._raised:
            raise self._raised.pop()

    def function(self, evaluator: Evaluator) -> "HostFunction":
        self.evaluators.append(evaluator)
        return HostFunction(self.lend(evaluator), evaluator.size or 0)


@record
class HostFunction:
    """Stands for the `Evaluator` that was lent under `number`, so a new one compiles nothing."""

    number: Any
    size: int = static()

    @property
    def output(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.size,), float)

    def __call__(self, x: Array) -> Array:
        @jax.custom_jvp
        def values(number: Array, x: Array) -> Array:
            return _ask(number, x, (self.size,))

        @values.defjvp
        def rule(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
            return values(*primals), jacobian(*primals) @ tangents[1]

        @jax.custom_jvp
        def jacobian(number: Array, x: Array) -> Array:
            return _ask(number, x, (self.size, x.size))

        @jacobian.defjvp
        def refuse(*_: Any) -> Any:  # JAX would take that of raw bits to be 0.
            raise NotImplementedError("A function in NumPy has no second derivative.")

        return values(self.number, x.astype(float))


def _ask(number: Array, x: Array, shape: tuple[int, ...]) -> Array:
    """Numbers travel as raw bits, since on the host's thread JAX may be set to float32."""

    def reply(number: Any, bits: Any) -> np.ndarray:
        with jax.enable_x64(True):
            found = borrowed(number)(np.array(bits).view(float).ravel(), len(shape) == 2)
        found = np.full(shape, np.nan) if found is True else np.ascontiguousarray(found)
        return found.view(np.uint32).reshape(*shape, 2)

    like, bits = jax.ShapeDtypeStruct((*shape, 2), np.uint32), jax.lax.bitcast_convert_type
    found = jax.pure_callback(reply, like, number, bits(x, np.uint32), vmap_method="sequential")
    return bits(found, jnp.float64)
