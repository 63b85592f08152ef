"""A term h of the objective, as ADMM sees it: a way to minimise h(x) + (ρ/2)|A x − target|².

Every update returns a subgradient of h with its point. The optimality test uses only these, so it
holds whether the update was exact, linearised or cut short.
"""

from typing import NamedTuple, Protocol

from jax import Array


class Point(NamedTuple):
    x: Array
    slope: Array  # A subgradient of h at x.


class Term(Protocol):
    def minimise(self, point: Point, target: Array, rho: Array) -> Point:
        """The update, starting from `point`."""

    def verify(self, point: Point) -> tuple[Point, Array]:
        """The point with its slope evaluated afresh, and the size of what cancels in that slope."""

    def nearest(self, x: Array) -> Array:
        """The nearest point of h's domain."""

    def far_slope(self, x: Array, direction: Array, distance: Array, force: Array) -> Array:
        """The slope of h along `direction` at `distance` from x; `force` is a typical slope."""
