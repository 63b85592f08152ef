"""A Jacobian by finite differences of second order, from points within the bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]

_EPS = np.finfo(float).eps
_DUST = 1e-10  # A start below this is rounding, and says nothing of its variable's unit.
_WIDENING = 10  # The factor on a step that shows no change, until it is as long as the unit.


class Steps(NamedTuple):
    """The lengths of the differences, if the user chose them: one, or one for each variable."""

    absolute: Any = None
    """SciPy's `eps`."""
    relative: Any = None
    """SciPy's `finite_diff_rel_step`."""


class Differences:
    """Chooses the steps from the path of a solve, so each solve needs its own.

    If it `doubts_zeros`, a step that changes nothing is lengthened. An objective that is printed
    with few digits is flat over a short step, wherever its minimum is.
    """

    def __init__(
        self,
        x0: np.ndarray,
        box: np.ndarray,
        steps: Steps | None = None,
        doubts_zeros: bool = False,
    ) -> None:
        self._start, self._box, self._steps = np.clip(x0, *box), box, steps or Steps()
        self._least = np.where(abs(self._start) > _DUST, np.minimum(abs(self._start), 1), 1)
        self._travel = np.zeros_like(x0)
        self._doubts_zeros = doubts_zeros
        self._shortest = np.zeros_like(x0)
        """For each variable, the step that it took to see a change."""
        self.has_seen_change = False

    def __call__(self, function: Function, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        # A large x may be an offset. So it counts as a unit only as far as it has moved.
        self._travel = np.maximum(self._travel, abs(x - self._start))
        unit = np.maximum(self._least, np.minimum(self._travel, np.maximum(abs(x), 1)))
        lengths = np.maximum(self._lengths(x, unit), self._shortest)
        jacobian = np.zeros((values.size, x.size))
        for k, length in enumerate(lengths):
            column, changes = self._column(function, x, values, k, length)
            while self._doubts_zeros and not changes.any() and _WIDENING * length <= unit[k]:
                length *= _WIDENING
                column, changes = self._column(function, x, values, k, length)
                if (changes < 0).any():
                    self._shortest[k] = length
                else:  # The value is least here, as far as this step can tell.
                    column = np.zeros_like(values)
            jacobian[:, k] = column
            self.has_seen_change |= bool(changes.any())
        return jacobian

    def _lengths(self, x: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """A step that the user chose stands, unless it is lost in the rounding of x."""
        own, (absolute, relative) = np.cbrt(_EPS * np.maximum(abs(x), unit) * unit**2), self._steps
        if relative is not None:
            absolute = relative * np.where(x == 0, 1, abs(x))
        return own if absolute is None else np.where(x + absolute > x, absolute, own)

    def _column(
        self, function: Function, x: np.ndarray, values: np.ndarray, k: int, length: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivative in variable k, and the two changes that it comes from."""
        lower, upper = self._box[:, k]
        below, above = x[k] - lower, upper - x[k]
        one_sided = np.copysign(min(length, max(below, above) / 2), above - below)
        steps = (length, -length) if length <= min(below, above) else (one_sided, 2 * one_sided)
        points = np.tile(x, (2, 1))
        points[:, k] = np.clip(x[k] + np.array(steps), lower, upper)
        a, b = points[:, k] - x[k]
        if not a * b * (a - b):  # The bounds fix the variable.
            return np.zeros_like(values), np.ones(1)
        first, second = changes = np.array([function(point) - values for point in points])
        with np.errstate(invalid="ignore"):
            return (first * (b / a) - second * (a / b)) / (b - a), changes
