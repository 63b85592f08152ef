"""Consensus as two blocks:  minimise Σ fᵢ(xᵢ) + g(x)  subject to  xᵢ − x = 0."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.layout import Layout
from .._core.record import record, static
from .._core.rounded_data import data_error
from ._coupling import IDENTITY, Coupling
from ._groups import Groups
from ._parts import Devices
from ._smooth import SmoothTerm
from ._splitting import Side, Splitting
from ._staging import StagedBlock
from ._term import Augmentation, Point, Term


@record
class Consensus:
    """One device's share of the problem."""

    f: StagedBlock
    own: list[Array]
    """The arrays of f, with a leading axis of this device's blocks."""
    g: StagedBlock
    layout: Layout
    devices: Devices = static()
    may_be_rounded: bool = static()

    def pose(self) -> Splitting:
        local, size, devices = len(self.own[0]), self.layout.size, self.devices
        one = self.f.term(self.layout, IDENTITY, [v[0] for v in self.own])
        build = lambda own: self.f.term(self.layout, IDENTITY, own, one.groups)
        groups = one.groups and Groups(np.tile(one.groups.labels, local))
        g = self.g.term(self.layout, IDENTITY)

        total = lambda rows: devices.sum(rows.reshape(local, size).sum(axis=0))
        mean = lambda rows: total(rows) / (local * devices.number)
        copy = lambda v: jnp.tile(v, local)
        # An entry has the same ρ in every block, so the nearest x is the plain mean.
        spread = Coupling(lambda v: -copy(v), lambda r: -total(r), copy, total, lambda r: -mean(r))
        tied = Groups.common(size, [term.groups for term in (one, g) if term.groups])
        return Splitting(
            f=Side(_Stacked(build, self.own, groups), IDENTITY),
            g=Side(g, spread),
            c=jnp.zeros(local * size, jax.tree.leaves(self.layout.shapes)[0].dtype),
            tie=lambda rows: copy(tied.mean(mean(rows))),
            separable=None,
            is_curved=SmoothTerm in (self.f.kind, self.g.kind),
            devices=devices,
            error=devices.max(data_error(self)) if self.may_be_rounded else 0.0,
        )


class _Stacked(NamedTuple):
    """The sum of one device's blocks, as a term in their stacked copies."""

    build: Callable[[list[Array]], Term]
    own: list[Array]
    groups: Groups | None
    takes_any_rhos: bool = True

    def _each(self, method: str, *vectors: Any, factor: tuple[Any, ...] = ()) -> Any:
        """A method's results, stacked. The vectors are flat, and a factor is stacked already."""
        vectors = jax.tree.map(lambda v: v.reshape(len(self.own[0]), -1), vectors)
        one = lambda own, *operands: getattr(self.build(own), method)(*operands)
        return jax.vmap(one)(self.own, *vectors, *factor)

    def curvature(self, x: Array) -> Array:
        return self._each("curvature", x).ravel()

    def is_strictly_convex(self, x: Array) -> Array:
        return self._each("is_strictly_convex", x).all()

    def diagonalise(self, augmentation: Augmentation) -> Any:
        return self._each("diagonalise", augmentation)

    def factor(self, x: Array, augmentation: Augmentation) -> Any:
        return self._each("factor", x, augmentation)

    def minimise(
        self, point: Point, wanted: Array, augmentation: Augmentation, factor: Any
    ) -> tuple[Point, Array]:
        return _flat(self._each("minimise", point, wanted, augmentation, factor=(factor,)))

    def divide(self, x: Array, rhs: Array, augmentation: Augmentation, factor: Any) -> Array:
        return self._each("divide", x, rhs, augmentation, factor=(factor,)).ravel()

    def refresh(self, point: Point) -> tuple[Point, Array]:
        return _flat(self._each("refresh", point))

    def imbalance(self, x: Array, dual_term: Array, steps: Array) -> tuple[Array, Array]:
        return _flat(self._each("imbalance", x, dual_term, steps))

    def nearest(self, x: Array) -> Array:
        return self._each("nearest", x).ravel()

    def far_slope(self, x: Array, ray: Array, steps: Array) -> Array:
        return self._each("far_slope", x, ray, steps).sum()


def _flat(stacked: Any) -> Any:
    return jax.tree.map(jnp.ravel, stacked)
