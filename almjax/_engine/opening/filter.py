"""The test of a step: it must lower the violation or the objective (Fletcher and Leyffer, 2002)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.norms import norm
from .. import constants as k
from .modes import Mode
from .step import Expansion


class Merit(NamedTuple):
    """The two measures of a point."""

    violation: Array
    """The largest scaled residual of a constraint."""
    objective: Array
    """f, with the penalty that the soft rows have if their multipliers are right."""

    @classmethod
    def at(cls, here: Expansion, mode: Mode | None, row_sizes: Array) -> "Merit":
        """Two points can be compared only if they have the same `row_sizes`."""
        violation = norm((here.rows / row_sizes)[: here.problem.n_eq])
        if mode is not None:
            limits, gaps = here.limits, here.gaps
            on_set = jnp.where(mode.held(limits), gaps, jnp.minimum(gaps, 0))
            missed = jnp.where(mode.inside & limits.free, gaps - here.point.slacks, on_set)
            violation = jnp.maximum(
                violation, norm(missed / limits.over_v(here.units.x, row_sizes))
            )
        return cls(violation, here.f + jnp.sum(here.problem.omega * here.y * here.y) / 2)

    def improves_on(self, old: "Merit", length: Array) -> Array:
        """Return whether a step of this length is accepted.

        Either the violation falls by half of what Newton's model predicts, or the objective falls
        while the violation stays moderate. A weaker test would let steps leap to a worse minimum.
        """
        less_violated = self.violation < (1 - length / 2) * old.violation
        moderate = self.violation <= jnp.maximum(2 * old.violation, 1)
        lower = self.objective <= old.objective
        return less_violated & (old.violation > k.FEASIBLE) | lower & moderate
