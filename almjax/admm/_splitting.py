"""The flat problem  minimise F(x) + G(y)  subject to  A x + B y = c,  and steps on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.rounded_data import unit_of_rounding
from ._coupling import Coupling
from ._parts import Devices, Parts
from ._term import Augmentation, Point, Term


class Iterate(NamedTuple):
    x: Point
    y: Point
    multipliers: Array

    @property
    def values(self) -> Parts:
        return Parts(self.x.x, self.y.x, self.multipliers)

    @classmethod
    def at(cls, values: Parts) -> "Iterate":
        """With slopes that are yet to be found."""
        x, y = (Point(v, jnp.zeros_like(v)) for v in (values.x, values.y))
        return cls(x, y, values.rows)


class Side(NamedTuple):
    """A term and the map that carries its variable into the rows."""

    term: Term
    coupling: Coupling

    @property
    def is_linearised(self) -> bool:
        return self.term.groups is not None and not self.coupling.is_diagonal

    def diagonal(self, weights: Array) -> Array:
        """The diagonal of Aᵀ diag(weights) A, or for a linearised term one that majorises it."""
        if self.term.groups is None or self.coupling.is_diagonal:
            return self.coupling.columns(weights, None)
        return self.coupling.majorise(weights, self.term.groups)

    def augmentation(self, rhos: Array, diagonal: Array, curvature: Array) -> Augmentation:
        """`diagonal` is needed only behind a matrix or a function."""
        if self.coupling.is_diagonal:
            rhos = diagonal = self.coupling.column_squares(rhos)
        return Augmentation(rhos, diagonal, curvature)

    def minimise(
        self, point: Point, wanted: Array, augmentation: Augmentation, factor: Any
    ) -> tuple[Point, Array]:
        """The update that would change the rows by `wanted`, and by how much it does."""
        fit = self.coupling.fit
        point, move = self.term.minimise(
            point, fit(wanted) if fit else wanted, augmentation, factor
        )
        return point, self.coupling.times(move)


class SeparableSide(NamedTuple):
    """A separable proximal term behind a scalar, whose behaviour can steer a ρ for each row."""

    side: int
    alone: np.ndarray
    """The rows that share their ρ with no other."""


class Splitting(NamedTuple):
    f: Side
    g: Side
    c: Array
    tie: Callable[[Array], Array]
    """Averages a vector over each set of rows that must share a ρ."""
    separable: SeparableSide | None
    is_curved: bool
    """Whether the curvature can change with the point."""
    devices: Devices = Devices()
    error: Array | float = 0.0
    """The relative error of the data, if they were rounded to float32."""
    matrix_error: Array | float = 0.0
    """Likewise for the matrices alone: A, B, and that of a quadratic term."""

    @property
    def eps(self) -> Array:
        """The unit of rounding: that of the arithmetic, or of the data if that is more."""
        return unit_of_rounding(self.error, self.c.dtype)

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.f, self.g

    def residual(self, x: Array, y: Array) -> Array:
        return self.f.coupling.times(x) + self.g.coupling.times(y) - self.c

    def dual_terms(self, multipliers: Array) -> list[Array]:
        """Aᵀλ and Bᵀλ."""
        return [side.coupling.transpose_times(multipliers) for side in self.sides]

    def refresh(self, z: Iterate) -> tuple[Iterate, tuple[Array, Array]]:
        """With slopes evaluated afresh, and the sizes of their own terms."""
        (x, in_f), (y, in_g) = self.f.term.refresh(z.x), self.g.term.refresh(z.y)
        return Iterate(x, y, z.multipliers), (in_f, in_g)

    def advance(
        self,
        z: Iterate,
        rhos: Array,
        augmentations: list[Augmentation],
        factors: list[Any],
        relaxation: Array,
        count: Array,
    ) -> Iterate:
        """Steps of the scaled form, with u = −λ/ρ. They are the textbook's if `relaxation` is 1.

        The residual is kept up by its changes. Formed anew it would bring fresh rounding to every
        step, which a large ρ would magnify in λ.
        """

        def step(_: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            x, y, u, residual = carry
            x, in_a = self.f.minimise(x, -(residual + u), augmentations[0], factors[0])
            wanted = -(relaxation * (residual + in_a) + u)
            y, in_b = self.g.minimise(y, wanted, augmentations[1], factors[1])
            return x, y, in_b - wanted, residual + in_a + in_b

        start = z.x, z.y, -z.multipliers / rhos, self.residual(z.x.x, z.y.x)
        x, y, u, _ = lax.fori_loop(0, count, step, start)
        return Iterate(x, y, -rhos * u)
