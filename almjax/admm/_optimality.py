"""The test for a solution, entry by entry and in any units.

Each residual is compared with the terms that it is the difference of. Where those vanish at the
solution a floor takes their place: the least of 1, the size that this entry has had, and the size
that the largest entry has now, both as the user wrote it and in equilibrated units.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import OFFSET, ROUNDING, probe
from ._equilibration import Scaling
from ._parts import Parts, each
from ._splitting import Iterate, Splitting


class Residuals(NamedTuple):
    errors: Parts
    terms: Parts
    """The largest of the terms that each error is the difference of."""
    scale: Parts
    """The largest term of its kind, primal or dual, in each entry's own unit."""
    rounded: Parts
    """The size of what was rounded on the way to each error."""
    size: Array
    """The largest primal term, in equilibrated units."""
    dual_size: Array
    """The largest dual term, likewise."""


class Criterion(NamedTuple):
    problem: Splitting
    scaling: Scaling
    tol: Array

    def measure(self, z: Iterate, inner: tuple[Array, Array]) -> Residuals:
        """`inner` holds the sizes of the slopes' own terms."""
        problem, units, largest = self.problem, self.scaling.units, self.problem.devices.largest
        dual_terms = problem.dual_terms(z.multipliers)
        ax, by = problem.f.coupling.times(z.x.x), problem.g.coupling.times(z.y.x)
        errors = Parts(z.x.slope - dual_terms[0], z.y.slope - dual_terms[1], ax + by - problem.c)
        terms = Parts(
            _most(z.x.slope, dual_terms[0]),
            _most(z.y.slope, dual_terms[1]),
            _most(ax, by, problem.c),
        )
        dual, primal = list(map(_most, terms[:2], inner)), terms.rows
        for k, side in enumerate(problem.sides):
            if not side.coupling.is_diagonal:  # Random signs show what cancels in a product.
                x, multipliers = z.values[k], z.multipliers
                primal = _most(primal, side.coupling.times(probe(x) * x))
                mixed = side.coupling.transpose_times(probe(multipliers) * multipliers)
                dual[k] = _most(dual[k], mixed)
        size, dual_size = (
            largest(primal / units.rows),
            largest(dual[0] / units.x, dual[1] / units.y),
        )
        most = largest(*dual)
        scale = Parts(
            jnp.minimum(dual_size * units.x, most),
            jnp.minimum(dual_size * units.y, most),
            jnp.minimum(size * units.rows, largest(primal)),
        )
        in_x, in_y = (self._rounded_slope(k, z.values[k], scale[k]) for k in range(2))
        return Residuals(
            each(abs, errors), terms, scale, Parts(in_x, in_y, scale.rows), size, dual_size
        )

    def _rounded_slope(self, k: int, x: Array, scale: Array) -> Array:
        """Without a linear part, no term of P x = 0 shows how much has cancelled in it.

        With one, allowing for that would pass a point far out along an unbounded ray.
        """
        if self.problem.sides[k].term.groups is not None:
            return scale
        root = jnp.sqrt(jnp.where(self.scaling.homogeneous[k], self.scaling.curvatures[k], 0))
        return jnp.maximum(scale, root * self.problem.devices.largest(root * x))

    def floors(self, residuals: Residuals, maxima: Parts) -> Parts:
        least = lambda scale, peak: jnp.minimum(jnp.minimum(scale, peak), 1)
        return each(least, residuals.scale, maxima)

    def allowed(self, residuals: Residuals, maxima: Parts) -> Parts:
        """The largest errors that pass."""
        rounding = ROUNDING * self.problem.eps
        allow = lambda terms, floor, size: self.tol * jnp.maximum(terms, floor) + rounding * size
        terms = residuals.terms._replace(rows=self._without_offset(residuals))
        return each(allow, terms, self.floors(residuals, maxima), residuals.rounded)

    def _without_offset(self, residuals: Residuals) -> Array:
        """The rows' terms grow with an offset in x. The move that the slopes ask for does not."""
        units, largest = self.scaling.units, self.problem.devices.largest
        agreed = lambda terms, error, unit: (terms - error).clip(0) / unit
        balanced = each(agreed, residuals.terms, residuals.errors, units)
        move = jnp.minimum(largest(balanced.x), largest(balanced.y)) / self.scaling.rho
        return jnp.minimum(residuals.terms.rows, OFFSET * move * units.rows)

    def excess(self, residuals: Residuals, maxima: Parts) -> Parts:
        """At most 1 for an entry that passes."""
        ratio = lambda error, allowed: jnp.where(error == 0, 0, error / allowed)
        return each(ratio, residuals.errors, self.allowed(residuals, maxima))


def _most(*vectors: Array) -> Array:
    return functools.reduce(jnp.maximum, map(abs, vectors))
