"""Evaluate a traced program, one NumPy call for each equation.

An operation without a rule goes to XLA on its own. So does a loop, from the pass at which it has
cost as much as compiling it would. That takes at most twice as long as the better choice.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from .._core.jaxprs import FLOAT64_CALL, callee, interpret, opened, scan_parts
from .._core.platforms import cpu_version
from .._core.precision import x64_set_to
from .arithmetic import Kernel
from .cost import CALL_OF_XLA, Costs, own_work
from .kernels import on_numpy, on_xla, to_host

_IDENTITIES = {"copy", "device_put", "name", "optimization_barrier", "stop_gradient"}
_IDENTITIES |= {"xla_metadata_value"}


class Evaluator:
    def __init__(self, program: Any) -> None:
        self.costs = Costs()
        self.work = 0.0
        """So far, apart from that of loops which are now compiled."""
        self.work_by_loop: dict[_Loop, float] = collections.defaultdict(float)
        """In the present call."""
        self._kernels: dict[Any, _Operation] = {}
        self._main = _Block(self, program)

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        self.work_by_loop.clear()
        with np.errstate(all="ignore"):
            return self._main(*arguments)

    def operation(self, eqn: Any) -> "_Operation":
        if eqn not in self._kernels:
            control = _CONTROL.get(eqn.primitive.name)
            if control is not None and _holds_only_arrays(eqn) and not _makes_reference(eqn):
                found = _Operation(control(self, eqn), True, 1)
            elif (kernel := on_numpy(eqn)) is not None:
                found = _Operation(kernel, eqn.primitive.multiple_results, own_work(eqn), True)
            else:
                found = _Operation(on_xla(eqn), True, CALL_OF_XLA)
            self._kernels[eqn] = found
        return self._kernels[eqn]


class _Operation(NamedTuple):
    kernel: Kernel
    returns_list: bool
    work: float
    is_foldable: bool = False


class _Block:
    """A program with its calls inlined, as steps on numbered slots. Prepared when first run."""

    def __init__(self, evaluator: Evaluator, program: Any) -> None:
        self._evaluator, self._program = evaluator, program

    def __call__(self, *arguments: Any) -> list[Any]:
        slots, steps, outputs, work = self._prepared
        self._evaluator.work += work
        values = slots.copy()
        values[: len(arguments)] = arguments
        for kernel, count, sources, target in steps:
            if count == 2:
                values[target] = kernel(values[sources[0]], values[sources[1]])
            elif count == 1:
                values[target] = kernel(values[sources[0]])
            else:
                values[target] = kernel(*[values[k] for k in sources])
        return [values[k] for k in outputs]

    @functools.cached_property
    def _prepared(self) -> tuple[list[Any], list[Any], list[int], float]:
        slots, equations, outputs = _flattened(self._program)
        steps, work = [], 0.0
        for eqn, sources, targets in _live(equations, outputs):
            kernel, returns_list, cost, is_foldable = self._evaluator.operation(eqn)
            target = slice(targets.start, targets.stop) if returns_list else targets.start
            if is_foldable and all(slots[k] is not None for k in sources):
                slots[target] = kernel(*[slots[k] for k in sources])
            else:
                steps.append((kernel, len(sources), sources, target))
                work += cost
        return slots, steps, outputs, work


def _flattened(program: Any) -> tuple[list[Any], list[tuple[Any, list[int], range]], list[int]]:
    """The slots, which hold a constant or None; each equation with its slots; those of results."""
    slots: list[Any] = [None] * len(opened(program).invars)
    equations = []

    def constant(value: Any, _: Any = None) -> int:
        slots.append(to_host(value))
        return len(slots) - 1

    def step(eqn: Any, sources: list[int]) -> Sequence[int]:
        name = eqn.primitive.name
        if name in _IDENTITIES:
            return sources
        if name == "platform_index":
            return [constant(_index_of_cpu(eqn.params["platforms"]))]
        if name == "custom_linear_solve":
            matvec, vecmat, solve, _ = counts = eqn.params["const_lengths"]
            operands = sources[matvec + vecmat :][:solve] + sources[sum(counts) :]
            return interpret(eqn.params["jaxprs"].solve, operands, step, constant)
        inner = callee(eqn) or cpu_version(eqn)
        if inner is not None and not _makes_reference(eqn):
            return interpret(inner, sources, step, constant)
        targets = range(len(slots), len(slots) + len(eqn.outvars))
        slots.extend([None] * len(targets))
        equations.append((eqn, sources, targets))
        return targets

    return slots, equations, interpret(program, range(len(slots)), step, constant)


def _live(equations: list[Any], outputs: list[int]) -> list[Any]:
    needed, kept = set(outputs), []
    for eqn, sources, targets in reversed(equations):
        if eqn.effects or not needed.isdisjoint(targets):
            needed.update(sources)
            kept.append((eqn, sources, targets))
    return kept[::-1]


def _index_of_cpu(platforms: Any) -> np.int32:
    named = [k for k, names in enumerate(platforms) if names and "cpu" in names]
    return np.int32(named[0] if named else platforms.index(None))


def _holds_only_arrays(eqn: Any) -> bool:
    """NumPy can neither stack random keys nor choose among them."""
    return all(isinstance(getattr(var.aval, "dtype", None), np.dtype) for var in eqn.outvars)


def _makes_reference(eqn: Any) -> bool:
    """Whether a mutable array is born in a program of this equation. It must stay within XLA."""
    return any(
        inner.primitive.name in ("new_ref", "empty_ref")
        for program in core.jaxprs_in_params(eqn.params)
        for inner in program.eqns
    )


def _cond(evaluator: Evaluator, eqn: Any) -> Kernel:
    branches = [_Block(evaluator, branch) for branch in eqn.params["branches"]]
    return lambda index, *operands: branches[index](*operands)


def _in_float64(evaluator: Evaluator, eqn: Any) -> Kernel:
    """NumPy needs no setting for float64, but the operations that go to XLA do."""
    return x64_set_to(True)(_Block(evaluator, eqn.params["jaxpr"]).__call__)


class _Loop:
    def __init__(self, evaluator: Evaluator, eqn: Any) -> None:
        self.evaluator, self.eqn = evaluator, eqn
        self.cost = evaluator.costs.of_equation(eqn)
        self._compiled: Kernel | None = None

    def compiled(self, spent: float, ahead: float = 0.0) -> Kernel | None:
        """The loop on XLA, once the work of this run and of earlier ones would pay for it."""
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return None
        spent += self.evaluator.work_by_loop[self]
        if self._compiled is None and spent + ahead >= self.cost.of_compiling:
            self._compiled = on_xla(self.eqn)
            self.evaluator.work -= spent
        self.evaluator.work += CALL_OF_XLA * (self._compiled is not None)
        return self._compiled


class _While(_Loop):
    def __init__(self, evaluator: Evaluator, eqn: Any) -> None:
        super().__init__(evaluator, eqn)
        self.test, self.body = (
            _Block(evaluator, eqn.params[f"{k}_jaxpr"]) for k in ("cond", "body")
        )

    def __call__(self, *operands: Any) -> Sequence[Any]:
        tests, count = self.eqn.params["cond_nconsts"], self.eqn.params["body_nconsts"]
        for_test, for_body = operands[:tests], operands[tests : tests + count]
        carry: Sequence[Any] = operands[tests + count :]
        before = self.evaluator.work
        while np.count_nonzero(going := self.test(*for_test, *carry)[0]):
            if compiled := self.compiled(self.evaluator.work - before):
                return compiled(*for_test, *for_body, *carry)
            following = self.body(*for_body, *carry)
            if going.ndim:  # Under `vmap`, a member that has finished keeps its carry.
                pairs = zip(following, carry, strict=True)
                following = [np.where(going.T, new.T, old.T).T for new, old in pairs]
            carry = following
        self.evaluator.work_by_loop[self] += self.evaluator.work - before
        return carry


class _Scan(_Loop):
    def __init__(self, evaluator: Evaluator, eqn: Any) -> None:
        super().__init__(evaluator, eqn)
        self.body = _Block(evaluator, eqn.params["jaxpr"])
        self.counts = [len(part) for part in scan_parts(eqn, eqn.invars)]

    def __call__(self, *operands: Any) -> Sequence[Any]:
        length, before = self.eqn.params["length"], self.evaluator.work
        if compiled := self.compiled(0.0, ahead=length * self.cost.work):
            return compiled(*operands)
        fixed, count, _ = self.counts
        carry: Sequence[Any] = operands[fixed : fixed + count]
        stacks = [np.empty(var.aval.shape, var.aval.dtype) for var in self.eqn.outvars[count:]]
        for k in reversed(range(length)) if self.eqn.params["reverse"] else range(length):
            slices = [v[k] for v in operands[fixed + count :]]
            results = self.body(*operands[:fixed], *carry, *slices)
            carry = results[:count]
            for stack, result in zip(stacks, results[count:], strict=True):
                stack[k] = result
        self.evaluator.work_by_loop[self] += self.evaluator.work - before
        return [*carry, *stacks]


_CONTROL: dict[str, Callable[[Evaluator, Any], Kernel]] = {
    FLOAT64_CALL: _in_float64,
    "cond": _cond,
    "while": _While,
    "scan": _Scan,
}
