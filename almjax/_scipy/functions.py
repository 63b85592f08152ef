"""Stage a function that was written for SciPy: its `args`, and what it may return."""

import collections
import contextlib
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.checks import check_callable, check_objective, check_real
from .._core.record import record, static
from .._inputs.signatures import takes
from .._inputs.staging import Staged, stage
from .agreement import Agreement, on_either_array
from .differences import Differences, Steps
from .host import Evaluator, Host, HostFunction
from .options import Search

Function = Callable[..., Any]


class Stager:
    """Stages functions of a vector like `x0`.

    One that JAX cannot trace goes to the `host`, as does one whose name is `distrusted`.
    """

    def __init__(
        self,
        x0: np.ndarray,
        box: np.ndarray,
        search: Search,
        host: Host,
        steps: Steps,
        distrusted: set[str],
    ) -> None:
        self.x0, self.box, self.host = x0, box, host
        self._find_zeros = search.method._default_linear_solver().seeks_sparsity(x0.size)
        self._steps, self._distrusted = steps, distrusted
        self.agreements: dict[str, Agreement] = {}
        """One for each function that was traced."""

    def objective(self, fun: Any, args: Any, jac: Any) -> Staged | HostFunction:
        """A function to one number, in an array of any rank."""
        check_callable("fun", fun)
        args = _unpacked(fun, args, by_default=isinstance(args, tuple))
        jac = bool(jac) if isinstance(jac, bool | np.bool_) else jac
        read = _first_of_pair if jac is True else _alone
        differences = Differences(self.x0, self.box, self._steps, doubts_zeros=True)
        staged = self._read("fun", fun, args, jac, read, differences)
        check_objective("fun", staged.output, "jac=True if it returns (value, gradient)")
        return staged

    def constraint(
        self, name: str, fun: Any, args: Any, jac: Any, relative_step: Any = None
    ) -> Staged | HostFunction:
        """A function to a pytree of rows."""
        check_callable(f"{name}'s fun", fun)
        args, jac = _unpacked(fun, args, by_default=True), jac if callable(jac) else None
        steps = self._steps if relative_step is None else Steps(relative=np.asarray(relative_step))
        staged = self._read(name, fun, args, jac, _as_floats, Differences(self.x0, self.box, steps))
        check_real(name, staged.output)
        return staged

    def _read(
        self,
        name: str,
        fun: Function,
        args: tuple[Any, ...],
        jac: Any,
        read: Function,
        differences: Differences,
    ) -> Staged | HostFunction:
        """If tracing fails, a call on NumPy's arrays tells a function in NumPy from a mistake."""
        derivative = (lambda x: jac(x, *args)) if callable(jac) else jac
        real = on_either_array(lambda x: fun(x, *args))
        if name in self._distrusted:
            evaluator = Evaluator(name, real, derivative, self.box, differences)
            evaluator(self.x0, derivative=False)
            return self.host.function(evaluator)
        try:
            staged = self._stage(name, fun, args, read)
        except Exception as error:
            failure = error
        else:
            self.agreements[name] = Agreement(name, staged, lambda x: read(real(x)))
            return staged

        def call(x: np.ndarray) -> Any:
            output = fun(x, *args)
            if evaluator.size is None and any(map(_is_jax, jax.tree.leaves(output))):
                raise failure
            return output

        evaluator = Evaluator(name, call, derivative, self.box, differences)
        _first_call(evaluator, self.x0, failure)
        return self.host.function(evaluator)

    def _stage(self, name: str, fun: Function, args: tuple[Any, ...], read: Function) -> Staged:
        """Traced arguments need no new trace when they change. If `fun` needs their values, as
        for `np.exp(data)` or `if weight > 0`, it gets the user's own objects."""

        def attempt(given: tuple[Any, ...]) -> Staged:
            call = _Call(fun, given, read)
            return stage({name: call}, (self.x0,), find_zeros=self._find_zeros)[name]

        if not args:
            return attempt(())
        with contextlib.suppress(Exception):  # One that has another cause comes again below.
            return attempt(_protected(args))
        return attempt(tuple(map(_Untraced, args)))


def _is_jax(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def _first_call(evaluator: Evaluator, x0: np.ndarray, failure: Exception) -> None:
    """If this fails too, the mistake is the one that tracing met, unless that was NumPy itself."""
    try:
        evaluator(x0, derivative=False)
    except Exception:
        if failure.__cause__ is not None:
            raise
        raise failure from None


def _unpacked(fun: Function, args: Any, by_default: bool) -> tuple[Any, ...]:
    """`args` as several arguments or as one: as in SciPy, unless `fun` takes only the other."""
    if type(args) is tuple:
        return args
    if not isinstance(args, Iterable) or getattr(args, "shape", None) == ():
        return (args,)
    if not by_default and takes(fun, 2):
        return (args,)
    parts = tuple(args)
    return parts if takes(fun, 1 + len(parts)) or not takes(fun, 2) else (args,)


class _Untraced:
    def __init__(self, value: Any) -> None:
        self.value = value


@record
class _Integer:
    """Python's integers act unlike traced ones, with which 10**-3 is 0."""

    value: Any = static()


def _protected(args: Any) -> Any:
    """`args`, safe from what tracing would silently change: integers, and the order of dicts."""

    def protect(leaf: Any) -> Any:
        if type(leaf) is dict:
            return collections.OrderedDict((key, _protected(v)) for key, v in leaf.items())
        if isinstance(leaf, dict):
            return _Untraced(leaf)
        return _Integer(leaf) if type(leaf) is int else leaf

    return jax.tree.map(protect, args, is_leaf=lambda node: isinstance(node, dict))


@record
class _Call:
    fun: Function
    args: tuple[Any, ...]
    read: Function = static()

    def __call__(self, x: Array) -> Any:
        is_wrapped = lambda node: isinstance(node, _Integer | _Untraced)
        unwrap = lambda leaf: leaf.value if is_wrapped(leaf) else leaf
        return self.read(self.fun(x, *jax.tree.map(unwrap, self.args, is_leaf=is_wrapped)))


def _first_of_pair(output: Any) -> Any:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise ValueError("fun must return a pair (value, gradient) when jac=True.")
    return _alone(output[0])


def _alone(output: Any) -> Any:
    """One value, out of any lists or tuples around it."""
    while isinstance(output, tuple | list) and len(output) == 1:
        output = output[0]
    return _as_floats(output)


def _as_floats(output: Any) -> Any:
    """Integers become float64. So do constants, whose precision should not limit the solve's."""

    def widen(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.integer) else leaf
        return np.asarray(leaf, float) if np.asarray(leaf).dtype.kind in "iuf" else leaf

    return jax.tree.map(widen, output)
