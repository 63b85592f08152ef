"""What `solve` asks of a method."""

import abc

from .._linear.auto import Auto
from .._linear.interface import LinearSolver
from .._problem import Answer, Problem, Settings, Start


class Method(abc.ABC):
    _needs_hessian = True
    _widens = True
    """Whether it computes in float64 by default, even for a start in float32."""

    @abc.abstractmethod
    def _run(self, problem: Problem, start: Start, settings: Settings) -> Answer:
        """Solve the flat problem."""

    def _opens(self, problem: Problem, start: Start) -> bool:
        """Return whether `_open` comes before `_run`."""
        return False

    def _open(self, problem: Problem, start: Start, settings: Settings) -> Start:
        """Return a better start for `_run`, found by cheaper steps."""
        return start

    def _default_linear_solver(self) -> LinearSolver:
        return Auto()

    def _default_max_steps(self) -> int:
        return 1000
