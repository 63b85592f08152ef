"""The opening's steps in the history and the log, for a user who asks for either."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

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


def handed_over(
    start: Start,
    reached: Start,
    status: Array,
    length: Array,
    record: Record | None,
    settings: Settings,
) -> Start:
    """Count an opening's last step, which has this `length`, and return the point `reached`.

    If the opening was given up or took no step, the `start` stays as it is.
    """
    counts = (status != Status.STALLED) & (length > 0)
    steps = reached.steps + counts
    useful = (status != Status.STALLED) & (steps > 0)
    first_y = None if reached.y is None else start.multipliers(reached.y)
    x, y = select(useful, (reached.x, reached.y), (start.x, first_y))
    if record is None:
        return start._replace(x=x, y=y, steps=steps)
    record = record.shown(settings, counts, length)
    seen = record.answer
    x, y = select(record.stopped, (seen.x, None if y is None else seen.y), (x, y))
    return start._replace(x=x, y=y, steps=seen.steps, history=seen.history, stopped=record.stopped)


def unless_stopped(run: Callable[[Settings], Answer], start: Start, settings: Settings) -> Answer:
    """Run the safeguarded loop. After a stop in the opening it only assesses that point, unseen."""
    if (observe := settings.observe) is None:
        return run(settings)
    quiet = lambda *seen: lax.cond(start.stopped, lambda: False, lambda: observe(*seen))
    most = jnp.where(start.stopped, start.steps, settings.max_steps)
    answer = run(settings._replace(max_steps=most, observe=quiet))
    return answer._replace(status=jnp.where(start.stopped, Status.STOPPED, answer.status))
