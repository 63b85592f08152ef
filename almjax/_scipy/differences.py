"""A Jacobian by finite differences of second order, from points within the bounds."""

from collections.abc import Callable

import numpy as np

_EPS = np.finfo(float).eps
_DUST = 1e-10  # A start below this is rounding, and says nothing of its variable's unit.


class Differences:
    def __init__(self, x0: np.ndarray, box: np.ndarray) -> None:
        self._start, self._box = np.clip(x0, *box), box
        self._least = np.where(abs(self._start) > _DUST, np.minimum(abs(self._start), 1), 1)
        self._travel = np.zeros_like(x0)

    def __call__(
        self, function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        # A large x may be an offset. So it counts as a unit only as far as it has moved.
        self._travel = np.maximum(self._travel, abs(x - self._start))
        unit = np.maximum(self._least, np.minimum(self._travel, np.maximum(abs(x), 1)))
        lengths = np.cbrt(_EPS * np.maximum(abs(x), unit) * unit**2)
        jacobian = np.zeros((values.size, x.size))
        for k, (length, lower, upper) in enumerate(zip(lengths, *self._box, strict=True)):
            below, above = x[k] - lower, upper - x[k]
            one_sided = np.copysign(min(length, max(below, above) / 2), above - below)
            steps = (length, -length) if length <= min(below, above) else (one_sided, 2 * one_sided)
            points = np.tile(x, (2, 1))
            points[:, k] = np.clip(x[k] + np.array(steps), lower, upper)
            a, b = points[:, k] - x[k]
            if a * b * (a - b):  # Otherwise the bounds fix the variable.
                first, second = (function(point) - values for point in points)
                with np.errstate(invalid="ignore"):
                    jacobian[:, k] = (first * (b / a) - second * (a / b)) / (b - a)
        return jacobian
