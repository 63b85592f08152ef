"""The options that `solve` and `consensus` share, with types that do not vary by call."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.checks import check_positive, check_stopping, check_values, tolerance
from ..._core.precision import Precision
from ..._core.record import record, static
from ..._inputs.arguments import as_arguments, as_floats
from ..._inputs.options import convention_of
from ..._transforms.derivative import Convention
from .._iteration import Controls
from .._parts import Parts
from .._solution import Solution

_FLOAT32_TOLERANCE = 1e-6  # About the least that numbers in float32 can meet.


@record
class Options:
    rho: Any
    has_rho: Any
    relaxation: Any
    tol: Any
    has_tol: Any
    max_steps: Any
    adaptive: bool = static()
    convention: Convention = static()

    def tolerance(self, precision: Precision) -> Array:
        """ADMM pays for each digit, so by default it finds no more than the caller can hold."""
        dtype = precision.working
        default = tolerance(_FLOAT32_TOLERANCE if precision.widens else None, dtype)
        return jnp.where(self.has_tol, self.tol.astype(dtype), default)

    def controls(self, start: Parts, floors: Parts, tol: Array) -> Controls:
        dtype = start.x.dtype
        return Controls(
            start=start,
            floors=floors,
            rho=self.rho.astype(dtype),
            has_rho=self.has_rho,
            relaxation=self.relaxation.astype(dtype),
            tol=tol,
            max_steps=self.max_steps.astype(jnp.int32),
        )


def checked_options(
    *,
    rho: Any,
    adaptive: bool,
    relaxation: Any,
    tol: Any,
    max_steps: Any,
    warm_start: Any,
    derivative: Any,
) -> Options:
    if rho is not None:
        check_positive("rho", rho)
    if not isinstance(adaptive, bool):
        raise TypeError(f"adaptive must be True or False, not {adaptive!r}.")
    check_positive("relaxation", relaxation)
    check_values("relaxation", relaxation, lambda v: v < 2, "below 2")
    check_stopping(tol, max_steps)
    if not isinstance(warm_start, Solution | None):
        raise TypeError(f"warm_start must be an admm.Solution, not {type(warm_start).__name__}.")
    if rho is None and warm_start is not None:
        rho = warm_start.rho
    return Options(
        rho=as_floats(1.0 if rho is None else rho),
        has_rho=np.bool_(rho is not None),
        relaxation=as_floats(relaxation),
        tol=as_floats(1.0 if tol is None else tol),
        has_tol=np.bool_(tol is not None),
        max_steps=max_steps if isinstance(max_steps, jax.Array) else np.int32(max_steps),
        adaptive=adaptive,
        convention=convention_of(derivative, smooths=False),
    )


def further_arguments(args: Any) -> tuple[Any, ...]:
    """Here a named tuple too is a tuple of arguments."""
    return as_arguments(tuple(args) if isinstance(args, tuple) else args)
