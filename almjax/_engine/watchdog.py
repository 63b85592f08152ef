"""The watchdog technique (Chamberlain, Powell, Lemaréchal and Pedersen, 1982).

A line search crawls along a narrow, curved valley, though a few full Newton steps would leave it
and land much further down. So after many shortened steps, full ones are taken on trust. If they do
not soon lead lower, the run goes back, and waits twice as long for the next try. Only a problem
without rows uses it: second-order corrections do the same job for rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import constants as k
from .evaluation import Evaluation


class Watchdog(NamedTuple):
    x: Array
    """The lowest point of the present try."""
    f: Array
    trust: Array
    """How many more full steps may follow without a lower point. It is 0 between tries."""
    shortened: Array
    """The steps that the line search has shortened since the last try."""
    patience: Array
    """How many of those start the next one."""

    @classmethod
    def blank(cls, x: Array) -> "Watchdog":
        none = jnp.int32(0)
        return cls(x, jnp.zeros((), x.dtype), none, none, jnp.int32(k.WATCHDOG_PATIENCE))

    def at(self, here: Evaluation, allowed: Array, steps_left: Array) -> tuple["Watchdog", Array]:
        """Enter the iterate. Also return whether a try has failed, so that the run goes back.

        A try ends early if a full step is not `allowed`, and so that no solve ends within one.
        """
        x, f, trying = here.x, here.f, self.trust > 0
        allowed &= steps_left > 1
        anchors = allowed & jnp.where(trying, f < self.f, self.shortened >= self.patience)
        trust = jnp.where(anchors, k.WATCHDOG_STEPS, jnp.where(allowed & trying, self.trust - 1, 0))
        failed = trying & (trust == 0)
        following = Watchdog(
            x=jnp.where(anchors, x, self.x),
            f=jnp.where(anchors, f, self.f),
            trust=trust,
            shortened=jnp.where(trying, 0, self.shortened),
            patience=jnp.where(failed, 2 * self.patience, self.patience),
        )
        return following, failed & ~(f <= self.f)

    def after(self, length: Array) -> "Watchdog":
        """Count a step that had this share of its full length."""
        return self._replace(shortened=self.shortened + (length < 1))
