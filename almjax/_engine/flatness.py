"""Recognise an objective that was flat in some direction before its data were rounded.

A regression on collinear columns is one. In float32 its matrix has full rank, and Newton's method
would follow the rounding to coefficients of 1e7. Once that is seen, the steps are damped, and a
gradient within the data's rounding counts as zero, as it does on a plateau.
"""

import jax
from jax import Array, lax

from .._core.norms import norm
from .._core.rounded_data import EXPLAINED
from . import constants as k
from .iterate import Iterate, Step


def is_flat_along(it: Iterate, step: Step, wanted: Array) -> Array:
    """Whether a step is long, and the slope of f along it is within the rounding of f's data."""
    here, dx, rounded = it.here, step.dv[: it.n], it.problem.rounded
    assert rounded is not None
    slope = here.f_gradient @ dx
    # A step that serves the rows or the barrier need not lower f, so these count as gains too.
    gain = abs(slope) + abs(here.y + step.dy) @ abs(it.rows) + it.bounds.mu * it.box.size

    def is_rounding() -> Array:
        coarse = jax.jvp(lambda x: rounded.coarse().model(x)[0], (here.x,), (dx,))[1]
        return gain < EXPLAINED * abs(coarse - slope)

    suspect = wanted & (rounded.error > 0) & (norm(dx / it.units.x) > k.LONG)
    suspect &= gain < rounded.error * (here.terms.gradient @ abs(dx))
    return lax.cond(suspect, is_rounding, lambda: suspect)
