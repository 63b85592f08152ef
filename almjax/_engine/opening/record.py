"""The opening's steps in the history and the log, for a user who asks for either."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.loops import select
from ..._problem import Answer, Problem, Settings, Start
from ..._status import RUNNING, Status
from ..answer import blank_answer, log
from ..evaluation import evaluate
from ..optimality import assess
from .limits import net
from .step import Expansion, omega_tilde


class Record(NamedTuple):
    """The last accepted point and the step from it, which is shown once its length is settled."""

    answer: Answer
    mu: Array
    shift: Array

    @classmethod
    def blank(cls, problem: Problem, start: Start, settings: Settings) -> "Record | None":
        if not settings.history and settings.observe is None:
            return None
        zero = jnp.zeros_like(settings.tol)
        return cls(blank_answer(problem, start, settings), zero, zero)

    def shown(self, settings: Settings, counts: Array, length: Array) -> "Record":
        """Log the step, if it `counts`."""
        running = self.answer._replace(status=jnp.int32(RUNNING))
        logged = log(running, settings, counts, self.mu, self.shift, length)
        return self._replace(answer=select(self.stopped, self.answer, logged))

    @property
    def stopped(self) -> Array:
        return self.answer.status == Status.STOPPED

    def at(self, here: Expansion, tol: Array, mu: Array, shift: Array) -> "Record":
        """Enter a point, with the residuals of the test of success."""
        x, y, problem = here.point.x, here.y, here.problem
        answer = self.answer._replace(
            x=x,
            y=y,
            z=jnp.zeros_like(x) + here.limits.on_x(net(here.point.z)),
            f=here.f,
            residuals=assess(evaluate(problem, x, y, here.hessian), tol).residuals,
            omega_tilde=jnp.full_like(y, omega_tilde(problem)),
        )
        return Record(answer, mu, shift)
