"""The direction of one predictor-corrector step.

The homogeneous embedding solves for (τx, τs, τz) and a further complementary pair τ, κ ≥ 0. It has
a solution even if the problem has none: τ then falls to 0, and z or x grows into a proof. Dividing
by τ after each step keeps τ = 1, so that a step needs only residuals and derivatives at x.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.loops import select
from ..._core.norms import largest_each, sum_each
from .._cones.interface import Map, Scaling
from .._newton import System
from .._optimality import Point, Residuals

_PASSES = 3  # A predictor and two correctors. The second saves a fifth of the steps; more, few.
_LEAST_SIGMA = 0.01  # μ cannot fall faster than s and z do.
_CLEAR = 0.9  # At a lower rate a full step is safe, and the more exact direction is the better.
_TO_BOUNDARY = 0.9, 0.99  # The share of the way that a step goes, if it is short and if it is full.


class Step(NamedTuple):
    """The embedding's step is `change` + dτ (x, s, z)."""

    change: Point
    tau: Array
    kappa: Array
    removed: Array  # The share of the residuals that a full step removes.
    length: Array  # The longest that stays well inside the cones.
    decrement: Array  # dxᵀ(H + MᵀM)dx
    gain: Array  # What removing ∇L alone would gain: its size in the inverse of that matrix.
    off_centre: Array  # An estimate of the error in s∘z after a full step, relative to its aim.

    def weight(self, length: Array) -> Array:
        """The multiple of `change` that a step of this length adds, once τ is 1 again."""
        return length / (1 + length * self.tau)

    def remaining(self, length: Array) -> Array:
        """The share of the residuals that is then left."""
        return (1 - length * self.removed) / (1 + length * self.tau)


class _Pass(NamedTuple):
    """A step in the scaled space."""

    halfway: Array  # Stands for dx, as in `System.solve`.
    s: Array
    z: Array
    tau: Array
    kappa: Array
    sigma: Array  # It aims for the centre at σμ.
    rate: Array  # It meets the boundary at length 1/rate.
    amended: Array  # What this pass added to ds.


def predict_and_correct(
    system: System,
    scaling: Scaling,
    left: Residuals,
    *,
    kappa: Array,
    degree: int,
    centring_aim: Array,
    least_sigma: Array,
    bend: Map | None,
) -> Step:
    """Mehrotra's step, whose second-order term is then corrected once more.

    If `centring_aim` is positive, it is instead Newton's step, with τ fixed, to the feasible
    centre at that multiple of μ. `bend(dx)` is the second-order change in g.
    """
    point, is_centring = scaling.point, centring_aim > 0
    scale = lambda ds: scaling.apply(ds[:, None])[:, 0]
    forward, primal = system.forward(left.dual), scale(left.primal)
    removed = lambda sigma: jnp.where(is_centring, 1, 1 - sigma)
    whole = lambda s, z, tau: (s + tau * point, z + tau * point)

    # The response to dτ = 1. Its pivot in the last equation is a sum of squares.
    tau_halfway, tau_z = system.solve(forward, 2 * point + primal)
    gap, pivot = (kappa + total for total in sum_each(point**2, (tau_z + point) ** 2))
    mu, pivot = gap / (degree + 1), pivot + system.curvature(tau_halfway)

    least = jnp.maximum(least_sigma, _LEAST_SIGMA)

    def improve(count: Array, old: _Pass) -> _Pass:
        reach, predicted = 1 / jnp.maximum(old.rate, 1), (count == 1) & ~is_centring
        sigma = jnp.where(predicted, jnp.maximum((1 - reach) ** 3, least), old.sigma)
        # The second-order term of a step that is blocked early would swamp the first.
        trust = jnp.minimum(1, 2 * reach)
        second = scaling.correction(*whole(old.s, old.z, old.tau))
        excess = point - sigma * mu * scaling.centre + trust * second
        kappa_excess = kappa - sigma * mu + trust * old.tau * old.kappa

        share = removed(sigma)
        rhs = excess + share * primal
        if bend is not None:
            rhs += trust * scale(bend(system.step(old.halfway)))
        halfway, z = system.solve(share * forward, rhs)
        balance = jnp.sum(z * primal - point * excess) - halfway @ forward + share * gap
        tau = jnp.where(is_centring, 0, (balance - kappa_excess) / pivot)
        z += tau * tau_z
        s, d_kappa = -excess - 2 * tau * point - z, -kappa_excess - kappa * tau

        rate = jnp.max(scaling.approach(*whole(s, z, tau)), initial=0)
        rate = jnp.maximum(rate, jnp.maximum(-tau, -d_kappa / kappa))
        new = _Pass(halfway + tau * tau_halfway, s, z, tau, d_kappa, sigma, rate, s - old.s)
        return select((count == 0) | predicted | (rate <= jnp.maximum(old.rate, _CLEAR)), new, old)

    zero, still = jnp.zeros_like(mu), jnp.zeros_like(point)
    first = _Pass(jnp.zeros_like(forward), still, still, zero, zero, centring_aim, zero, still)
    best = lax.fori_loop(0, _PASSES, improve, first)

    short, full = _TO_BOUNDARY
    share = short + (full - short) / jnp.maximum(best.rate, 1)
    amended, size = largest_each(best.amended, abs(best.s) + abs(best.z))
    decrement, gain = sum_each(best.halfway**2, forward**2)
    return Step(
        Point(system.step(best.halfway), scaling.inverse(best.s), scaling.transpose(best.z)),
        best.tau,
        best.kappa,
        removed(best.sigma),
        length=1 / jnp.maximum(best.rate / share, 1),
        decrement=decrement,
        gain=gain,
        off_centre=amended * size / (best.sigma * mu),
    )
