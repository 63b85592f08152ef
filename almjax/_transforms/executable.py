"""A traced program that runs on NumPy until compiling it would pay.

A small one stays on the CPU even if an accelerator is the default device, since each of its many
small kernels would wait for a launch there. Only the results go to the accelerator.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from .._core.devices import copied_to_host, default_device, host_device, is_portable
from .._core.jaxprs import equations
from .._eager.cost import Cost
from .._eager.evaluator import Evaluator
from .._eager.kernels import to_host

_USUAL_STEPS = 20  # A problem is large if this many steps on NumPy would cost a compilation.
# By default XLA leaves loops out of CUDA graphs, and each pass then waits for the host.
_IN_GRAPHS = "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,DYNAMIC_SLICE_FUSION,CONDITIONAL,WHILE"
LOOPS_IN_GRAPHS = {"xla_gpu_enable_command_buffer": _IN_GRAPHS}


class Executable:
    def __init__(self, program: Any) -> None:
        self.program = program
        self.nested = jax.jit(core.jaxpr_as_fun(program))
        """For a call within another program, since only the outermost `jit` takes options."""
        self.compiled = jax.jit(core.jaxpr_as_fun(program), compiler_options=LOOPS_IN_GRAPHS)

    @functools.cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.program)

    def __call__(self, *arrays: Any) -> Sequence[Array]:
        device, host, on_numpy = default_device(), host_device(), self._may_evaluate()
        run = self._evaluate if on_numpy else self._run_compiled
        if host == device and on_numpy and _are_on(device, arrays):
            results = run(*arrays)
        elif host != device and (on_numpy or self._is_small) and self._may_leave(device, arrays):
            with jax.default_device(host):
                found = run(*copied_to_host(arrays))
            # A result that passes through NumPy is not committed to the device, like one of `jit`.
            results = [to_host(v) if _is_numpy(v) else jax.device_put(v, device) for v in found]
        else:
            return self._run_compiled(*arrays)
        return list(map(_to_device, results, self.program.out_avals))

    def _may_leave(self, device: Any, arrays: Sequence[Any]) -> bool:
        return _are_on(device, arrays) and self._is_portable

    def _run_compiled(self, *arrays: Any) -> Sequence[Array]:
        with jax.disable_jit(False):
            return self.compiled(*arrays)

    def _evaluate(self, *arrays: Any) -> Sequence[Any]:
        pairs = zip(arrays, self.program.in_avals, strict=True)
        host = lambda v, aval: np.asarray(v, aval.dtype)[()] if _is_numpy(aval) else v
        return self._evaluator(*(host(v, aval) for v, aval in pairs))

    def _may_evaluate(self) -> bool:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return True
        return self._is_small and self._evaluator.work < self._cost.of_compiling

    @functools.cached_property
    def _cost(self) -> Cost:
        return self._evaluator.costs.of_program(self.program)

    @property
    def _is_small(self) -> bool:
        return _USUAL_STEPS * self._cost.work < self._cost.of_compiling

    @functools.cached_property
    def _is_portable(self) -> bool:
        return is_portable(equations(self.program))


def _is_numpy(aval: Any) -> bool:
    return isinstance(aval.dtype, np.dtype)


def _are_on(device: Any, arrays: Sequence[Any]) -> bool:
    """Whether the compiled program would run on this one device."""
    own = [v for v in arrays if isinstance(v, jax.Array)]
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(v).sharding.mesh for v in own)
    return all(v.devices() == {device} for v in own) and all(mesh.empty for mesh in meshes)


def _to_device(value: Any, aval: Any) -> Array:
    """Only a Python number gives a weak type."""
    return jax.device_put(value.item() if aval.weak_type and not aval.shape else value)
