"""Which constraints hold a solution, and whether they and the curvature determine it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.checks import tolerance
from .._core.norms import probe
from ._cones.interface import Face
from ._newton import System, curvature_root, factor, proximal_diagonal
from ._optimality import Point
from ._problem import Expansion, Problem

# The affine step takes away all the slack of an active pair, none of an inactive one, and half if
# both slack and multiplier vanish. That last case counts as inactive.
_ACTIVE = 0.6
_CLEAR = 0.1  # A share this near to 0 or 1 is clear.
_TIGHT = 10  # A slack of this many tolerances may be all relaxation.
_LEVERAGE = 0.01  # An inactive row's share in holding x falls with the gap, to far below this.


class ActiveSet(NamedTuple):
    """The last three fields hold a flag for each of the face's pairs."""

    expansion: Expansion
    face: Face
    system: System
    """That of the central path's tangent."""
    active: Array
    loose: Array
    """Inactive, and with slack to speak of."""
    weak: Array

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "ActiveSet":
        (x, s, z), cone, equalities = point, problem.cone, problem.equalities
        at = problem.expand(x, z)
        sizes = abs(at.jacobian) @ jnp.maximum(1, abs(x)) + abs(s)
        face, mu = cone.face(s, z, sizes), s @ z if s.size else jnp.ones((), x.dtype)
        root = curvature_root(at.hessian, *proximal_diagonal(equalities, at, point, mu), problem)
        system = factor(face.root, at.reduced, root, equalities)

        pairs, inward = face.pairs, face.root(cone.inward(sizes)[:, None])[:, 0]
        tight = pairs < _TIGHT * tolerance(None, x.dtype) * inward
        removed = pairs + system.solve(jnp.zeros_like(system.upper[0]), pairs)[1]
        # Rows that leave no interior, such as equal bounds, cannot give up slack to each other.
        # They have none to speak of, and they hold x.
        holding = tight & (jnp.sum(system.orthogonal**2, axis=0) > _LEVERAGE)
        active = (removed > _ACTIVE * pairs) | holding
        # Far along a level ray, the step would also remove slacks that are not small at all.
        closing = (abs(removed - pairs) < _CLEAR * pairs) & (pairs < _CLEAR * inward)
        clear = closing | (abs(removed) < _CLEAR * pairs) & ~holding
        return cls(at, face, system, active, (pairs > 0) & ~tight & ~active, (pairs > 0) & ~clear)

    def is_regular(self) -> Array:
        """Whether no pair is weak, and curvature or active rows determine x in a random direction.

        If x is not unique, only the barrier of inactive rows or the proximal term does.
        """
        at, system = self.expansion, self.system
        halfway, y = system.solve(
            system.forward(probe(at.gradient)), jnp.zeros_like(self.face.pairs)
        )
        dx, total = system.step(halfway), halfway @ halfway
        conditions = lambda ds, y: self.face.conditions(ds, y, self.active)[1]
        change = at.jacobian @ dx, y
        # This is y where a row is inactive, −y where it is active, and 0 along a curved boundary.
        error = jax.jvp(conditions, tuple(map(jnp.zeros_like, change)), change)[1]
        curvature = y @ y - jnp.maximum(error * y, 0).sum()
        curvature += 0 if at.hessian is None else dx @ at.hessian @ dx
        return ~self.weak.any() & (curvature >= (1 - _CLEAR) * total)
