"""A traced function as code and numbers, so that the same code shares one solver."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .._core.internals import eval_context, has_scope, named_axes
from .._core.jaxprs import SOLVE_SCOPE, apply, interpret, is_plain
from .._eager.kernels import evaluate
from .._sparsity.interpreter import is_repeatable
from .custom_vjp import is_real
from .derivatives import with_both_modes
from .fingerprint import Describer, Fingerprint
from .pinned import SINGULAR, with_pinned_entries

PyTree = Any

_LARGEST_FOLDED = 2**22  # Elements.
_MOST_SCALARS = 100  # Each is an argument of the compiled call, and costs a microsecond.
# A Runge-Kutta step traces one formula four times. In a model with more than a few scalars, those
# that recur so often share one parameter, so that the compiler sees what is the same.
_FEW_SCALARS, _REPEATS = 24, 4
_SPARSE_SHARE = 0.25  # Of zeros in an array, from which on their places count as code.


class _Known(NamedTuple):
    """A constant, or a tracer of the caller's, that has no slot yet."""

    value: Any
    aval: Any


class _Parameter(NamedTuple):
    aval: Any
    nonzero: np.ndarray | None = None


class Program:
    """Equations on numbered slots. Programs with the same code are equal."""

    def __init__(self, reader: "_Reader", outputs: list[int], output: PyTree) -> None:
        self._steps, self._inputs = reader.steps, reader.inputs
        self._parameters, self._fixed, self._outputs = reader.parameters, reader.fixed, outputs
        self.output = output
        self._fingerprints: dict[int, Fingerprint] = {}
        self.has_rules = self.fingerprint(2).has_rules

    def __hash__(self) -> int:
        return hash(self.fingerprint(2))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.fingerprint(2) == other.fingerprint(2)

    def equations(self) -> Iterator[Any]:
        """Yield the user's own equations: nested ones too, but not those of a solve within."""
        return _users_equations(eqn for eqn, _, _ in self._steps)

    @property
    def operations(self) -> int:
        return sum(1 for _ in self.equations())

    def __call__(self, parameters: Sequence[Any], *inputs: PyTree) -> PyTree:
        results = self._differentiable(*parameters, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(self.output), results)

    @functools.cached_property
    def _differentiable(self) -> Callable[..., list[Any]]:
        parameters = [parameter.aval for parameter in self._parameters.values()]
        eqns = [eqn for eqn, _, _ in self._steps]
        run, inputs = self._run, list(self._inputs.values())
        if any(eqn.primitive.name in SINGULAR for eqn in self.equations()):
            run = with_pinned_entries(run, parameters, inputs)
        return with_both_modes(run, eqns, parameters, inputs)

    def _run(self, *operands: Any) -> list[Any]:
        values = dict(zip([*self._parameters, *self._inputs], operands, strict=True)) | self._fixed
        for slot, (_, nonzero) in self._parameters.items():
            if nonzero is not None:  # For the search for sparsity to see.
                values[slot] = jax.lax.select(nonzero, values[slot], jnp.zeros_like(values[slot]))
        for eqn, sources, targets in self._steps:
            values.update(zip(targets, apply(eqn, *(values[k] for k in sources)), strict=True))
        return [values[k] for k in self._outputs]

    def fingerprint(self, order: int) -> Fingerprint:
        """Of the code, and of its derivatives up to `order`."""
        if order not in self._fingerprints:
            describe = Describer(order)
            steps = tuple((describe.of_equation(eqn), *slots) for eqn, *slots in self._steps)
            leaves, structure = jax.tree.flatten(self.output)
            # These arrays are copies, which nobody changes.
            tables = Describer(0).of((self._inputs, self._parameters, self._fixed, leaves))
            outputs = tuple(self._outputs), structure
            self._fingerprints[order] = describe.fingerprint(steps, tables, outputs)
        return self._fingerprints[order]


def _users_equations(eqns: Iterable[Any]) -> Iterator[Any]:
    for eqn in eqns:
        if not (eqn.primitive.name.startswith("almjax_") or has_scope(eqn, SOLVE_SCOPE)):
            yield eqn
            for inner in core.jaxprs_in_params(eqn.params):
                yield from _users_equations(inner.eqns)


def read_program(
    traced: Any, output: PyTree, arguments: int, find_zeros: bool
) -> tuple[Program, list[Any]]:
    """Split a jaxpr, whose first inputs are `arguments`, into a program and its parameters.

    A parameter is given by its value, or for an argument by its position. With `find_zeros`, the
    program keeps all that the search for sparsity needs, and computes no constant at run time: a
    mask is then the same in the pattern and in the compiled code.
    """
    reader = _Reader(traced, find_zeros)
    avals = traced.in_avals
    operands: list[Any] = [_Known(_Argument(k), aval) for k, aval in enumerate(avals[:arguments])]
    operands += [reader.new_input(aval) for aval in avals[arguments:]]
    outputs = [reader.slot(result) for result in reader.read(traced, operands)]
    return Program(reader, outputs, output), reader.values


class _Argument(NamedTuple):
    position: int


def bound(parameters: list[Any], arguments: list[Any]) -> list[Any]:
    """The parameters from `read_program`, with the arguments in their places."""
    return [arguments[v.position] if type(v) is _Argument else v for v in parameters]


class _Reader:
    """Walks a jaxpr, and makes each real constant a parameter."""

    def __init__(self, traced: Any, find_zeros: bool) -> None:
        self.slots = 0
        self.steps: list[tuple[Any, tuple[int, ...], tuple[int, ...]]] = []
        self.inputs: dict[int, Any] = {}
        self.parameters: dict[int, _Parameter] = {}
        self.values: list[Any] = []
        self.fixed: dict[int, Any] = {}
        self._placed: dict[Any, tuple[int, _Known]] = {}
        self._find_zeros = find_zeros
        atoms = (v for eqn in traced.eqns for v in eqn.invars)
        literals: list[Any] = [v for v in atoms if isinstance(v, core.Literal) and is_real(v.aval)]
        self._scalars = len(literals)
        counts = Counter(_scalar_key(v.val, v.aval) for v in literals if not v.aval.shape)
        is_long = self._scalars > _FEW_SCALARS
        self._repeated = {key for key, count in counts.items() if is_long and count >= _REPEATS}

    def _new_slot(self) -> int:
        self.slots += 1
        return self.slots - 1

    def new_input(self, aval: Any) -> int:
        self.inputs[slot := self._new_slot()] = aval
        return slot

    def read(self, traced: Any, operands: list[Any]) -> list[Any]:
        """Each result, as a slot or as a `_Known`."""
        return interpret(traced, operands, self._step, _Known)

    def _step(self, eqn: Any, operands: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        # The solver cannot see the caller's `vmap`, so a member's index is read here, as data.
        if name == "axis_index":
            return [_Known(apply(eqn)[0], eqn.outvars[0].aval)]
        if axes := named_axes(eqn) - set(jax.sharding.get_abstract_mesh().manual_axes):
            if name == "jit":
                return self.read(eqn.params["jaxpr"], operands)
            raise TypeError(
                f"A function of the model uses the axis {axes.pop()!r} of a vmap, in {name}. Each "
                "member is solved alone: compute that value before the solve, and pass it in args."
            )
        # The arrays that a nested `jit` holds become parameters too.
        if name == "jit" and (self._find_zeros or eqn.params["jaxpr"].consts):
            return self.read(eqn.params["jaxpr"], operands)
        if self._find_zeros and _is_foldable(eqn, operands):
            # A primitive that cannot run outside its transformation stays in the program.
            with contextlib.suppress(NotImplementedError), eval_context():
                results = evaluate(eqn, *(np.asarray(v.value, v.aval.dtype) for v in operands))
                return [_Known(v, var.aval) for v, var in zip(results, eqn.outvars, strict=True)]
        # The compiler turns a known power into products or a root.
        sources = [self.slot(v, keep=name == "pow" and k == 1) for k, v in enumerate(operands)]
        targets = [self._new_slot() for _ in eqn.outvars]
        self.steps.append((eqn, tuple(sources), tuple(targets)))
        return targets

    def slot(self, operand: Any, keep: bool = False) -> int:
        if not isinstance(operand, _Known):
            return operand
        key: Any = id(operand)
        if _is_constant(operand) and not operand.aval.shape and not keep:
            key = same if (same := _scalar_key(*operand)) in self._repeated else key
        if key not in self._placed:
            self._placed[key] = self._place(operand, keep), operand
        return self._placed[key][0]

    def _place(self, known: _Known, keep: bool) -> int:
        slot, (value, aval), nonzero = self._new_slot(), known, None
        is_data = is_real(aval) and aval.shape and not self._find_zeros
        if is_data and _is_constant(known) and isinstance(value, jax.Array):
            aval = jax.core.ShapedArray(aval.shape, aval.dtype)  # It stays on its device.
        elif _is_constant(known):
            # A copy, so that the user's own array is neither kept nor read later.
            array = np.array(value, aval.dtype)
            if not is_real(aval) or not (array.ndim or self._may_vary(array) and not keep):
                self.fixed[slot] = array[()]
                return slot
            if self._find_zeros and array.size and np.mean(array == 0) >= _SPARSE_SHARE:
                nonzero = array != 0
            value, aval = array, jax.ShapeDtypeStruct(aval.shape, aval.dtype)
        self.parameters[slot] = _Parameter(aval, nonzero)
        self.values.append(value)
        return slot

    def _may_vary(self, scalar: np.ndarray) -> bool:
        """Where there are many scalars, whole numbers and halves are taken to be code."""
        if self._scalars > _MOST_SCALARS:
            return bool(np.isfinite(scalar) and np.real(scalar) % 0.5 != 0)
        return not (self._find_zeros and scalar == 0)


def _scalar_key(value: Any, aval: Any) -> tuple[Any, bytes]:
    return aval, np.asarray(value, aval.dtype).tobytes()


def _is_constant(operand: Any) -> bool:
    if not isinstance(operand, _Known) or isinstance(operand.value, (_Argument, jax.core.Tracer)):
        return False
    return is_plain(operand.aval)


def _is_foldable(eqn: Any, operands: list[Any]) -> bool:
    small = all(getattr(var.aval, "size", 0) <= _LARGEST_FOLDED for var in eqn.outvars)
    return small and all(map(_is_constant, operands)) and is_repeatable(eqn)
