"""A term h of the objective, as ADMM sees it: a way to minimise h(x) + ½ Σ ρᵢ (A x − target)ᵢ².

Every update returns a subgradient of h with its point. The optimality test uses only these, so it
holds whether the update was exact, linearised or cut short.
"""

from typing import Any, NamedTuple, Protocol

from jax import Array

from ._groups import Groups


class Point(NamedTuple):
    x: Array
    slope: Array  # A subgradient of h at x.


class Augmentation(NamedTuple):
    """The quadratic penalty that is added to a term. One behind a diagonal coupling sees A = I."""

    rhos: Array
    """ρᵢ, for each row."""
    diagonal: Array
    """The diagonal of Aᵀ diag(ρ) A. For a proximal term, one that is at least that matrix."""
    curvature: Array
    """The term's own `curvature`, as last measured."""


class Term(Protocol):
    @property
    def groups(self) -> Groups | None:
        """For a proximal term, the entries that must share a step. None for a smooth one."""

    @property
    def takes_any_rhos(self) -> bool:
        """Whether the update stays exact and cheap when the ρᵢ lie far apart."""

    def curvature(self, x: Array) -> Array:
        """The diagonal of h's Hessian, roughly; 0 where it is not known."""

    def is_strictly_convex(self, x: Array) -> Array:
        """Whether h curves in every direction at x, if that is cheap to show."""

    def diagonalise(self, augmentation: Augmentation) -> Any:
        """A `Spectrum`, which gives the `factor` for every multiple of this one, or None."""

    def factor(self, x: Array, augmentation: Augmentation) -> Any:
        """The work that all updates near x with this augmentation share."""

    def minimise(
        self, point: Point, wanted: Array, augmentation: Augmentation, factor: Any
    ) -> tuple[Point, Array]:
        """The update for the target A x + wanted, and the move to it, free of x's rounding."""

    def divide(self, x: Array, rhs: Array, augmentation: Augmentation, factor: Any) -> Array:
        """For a smooth term, solve with the Hessian of h and the augmentation together."""

    def refresh(self, point: Point) -> tuple[Point, Array]:
        """The point with its slope evaluated afresh, and the sizes of that slope's own terms."""

    def imbalance(self, x: Array, dual_term: Array, steps: Array) -> tuple[Array, Array]:
        """A point near x, and a subgradient there less `dual_term`; x and 0 at a minimum."""

    def nearest(self, x: Array) -> Array:
        """The nearest point of h's domain."""

    def far_slope(self, x: Array, ray: Array, steps: Array) -> Array:
        """The slope of h along `ray` at x + ray. `steps` are long enough for it to show there."""
