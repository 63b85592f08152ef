"""A round of steps at one ρ, with the work that rounds can share done once."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._transforms.branching import alone_when
from ._equilibration import Scaling, matching_rho
from ._splitting import Iterate, Splitting
from ._term import Augmentation


class Rounds:
    """While ρ is a multiple of `weights`, one eigendecomposition of a quadratic serves them all.

    Under `vmap` it also serves every member with the same matrices.
    """

    def __init__(self, problem: Splitting, scaling: Scaling, adaptive: bool) -> None:
        self._problem, self._curvatures = problem, scaling.curvatures
        self.weights = scaling.weights.rows if adaptive else jnp.ones_like(problem.c)
        self._diagonals = [side.diagonal(self.weights) for side in problem.sides]
        self._rho = matching_rho(problem, scaling.curvatures, self.weights)
        augmentations = self.augmentations(self._rho * self.weights, self._rho)
        self._spectra = [
            side.term.diagonalise(augmentation)
            for side, augmentation in zip(problem.sides, augmentations, strict=True)
        ]
        known = [spectrum for spectrum in self._spectra if spectrum is not None]
        self._has_spectra = bool(known)
        faults = sum(((~s.is_convex).sum(dtype=jnp.int32) for s in known), jnp.int32(0))
        self.is_convex = problem.devices.sum(faults) == 0
        # A ρ that never changes is not left to a smooth term's curvature at the start.
        self.first_rho = self._rho if adaptive or self._has_spectra else jnp.ones_like(self._rho)

    def augmentations(self, rhos: Array, rho: Array) -> list[Augmentation]:
        parts = zip(self._problem.sides, self._diagonals, self._curvatures, strict=True)
        return [side.augmentation(rhos, rho * diagonal, own) for side, diagonal, own in parts]

    def take(
        self,
        z: Iterate,
        *,
        count: Array,
        rho: Array,
        rhos: Array,
        by_row: Array,
        relaxation: Array,
    ) -> Iterate:
        """`rhos` is ρ times the weights, unless `by_row`."""
        problem, augmentations = self._problem, self.augmentations(rhos, rho)
        # With a ρ that suits each row a plain step is nearly exact, and a relaxed one overshoots.
        relaxation = jnp.where(by_row, 1, relaxation)

        def steps(spectra: list[Any], count: Array) -> Iterate:
            factors = [
                side.term.factor(x, augmentation)
                if known is None
                else known.scaled(rho / self._rho)
                for side, x, augmentation, known in zip(
                    problem.sides, z.values[:2], augmentations, spectra, strict=True
                )
            ]
            return problem.advance(z, rhos, augmentations, factors, relaxation, count)

        if problem.separable is None or not self._has_spectra:
            return steps(self._spectra, count)
        shared = steps(self._spectra, jnp.where(by_row, 0, count))
        variables = z.values[1 - problem.separable.side].size
        return alone_when(by_row, lambda: steps([None, None], count), shared, variables)
