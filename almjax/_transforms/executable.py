"""A traced program that runs on NumPy until compiling it would pay."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from .._eager.evaluator import Evaluator

_USUAL_STEPS = 20  # A problem is large if this many steps on NumPy would cost a compilation.


class Executable:
    def __init__(self, program: Any) -> None:
        self.program = program
        self.compiled = jax.jit(core.jaxpr_as_fun(program))

    @functools.cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.program)

    def __call__(self, *arrays: Any) -> Sequence[Array]:
        if not (self._may_evaluate() and _are_on_host(arrays)):
            with jax.disable_jit(False):
                return self.compiled(*arrays)
        pairs = zip(arrays, self.program.in_avals, strict=True)
        host = lambda v, aval: np.asarray(v, aval.dtype)[()] if _is_numpy(aval) else v
        results = self._evaluator(*(host(v, aval) for v, aval in pairs))
        return list(map(_to_device, results, self.program.out_avals))

    def _may_evaluate(self) -> bool:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return True
        cost = self._evaluator.costs.of_program(self.program)
        return max(self._evaluator.work, _USUAL_STEPS * cost.work) < cost.of_compiling


def _is_numpy(aval: Any) -> bool:
    return isinstance(aval.dtype, np.dtype)


def _are_on_host(arrays: Sequence[Any]) -> bool:
    """Whether the compiled program would run on the one CPU device that results go to anyway."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    device = chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
    own = [v for v in arrays if isinstance(v, jax.Array)]
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(v).sharding.mesh for v in own)
    placed = all(v.devices() == {device} for v in own) and all(mesh.empty for mesh in meshes)
    return device.platform == "cpu" and placed


def _to_device(value: Any, aval: Any) -> Array:
    """Only a Python number gives a weak type."""
    return jax.device_put(value.item() if aval.weak_type and not aval.shape else value)
