"""The exponential cone, with φ(x, y, w) = −log ρ − log y − log w and room ρ = y log(w/y) − x.

It is not self-dual, so its scaling is φ's Hessian with two secant updates, and its correction is
φ's third derivative, as proposed by Dahl and Andersen.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.record import record
from .exponential_barrier import Local
from .interface import Cone, Face, Scaling, Shape
from .triples import Secant, dot, entries, matmul, times, vector

_STEP_BISECTIONS = 24  # A step length needs few digits, but its bracket can be wide.


@record
class Exponential(Cone):
    """The exponential cone: along the last axis, s = (x, y, z) with y exp(x/y) ≤ z and y > 0.

    Its closure is included. An array of shape (k, 3) holds k cones.
    """

    def _check(self, shape: Shape) -> str | None:
        return None if shape[-1:] == (3,) else "(..., 3)"

    def _degree(self, shape: Shape) -> int:
        return math.prod(shape)

    def _contains(self, s: Array) -> Array:
        here = Local.at(s)
        return ((here.y > 0) & (here.w > 0) & (here.room > 0))[..., None]

    def _depth(self, v: Array, s: Array, bisections: int | None = None) -> Array:
        # A step of length 1 in the norm of ∇²φ(s) stays inside the cone.
        bound = jnp.linalg.norm(Local.at(s).whiten(v), axis=-1, keepdims=True)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, width = bracket[0], bracket[1] / 2
            inside = self._contains(v - (low + width) * s)
            return jnp.where(inside, low + width, low), width

        count = bisections or jnp.finfo(v.dtype).nmant
        return lax.fori_loop(0, count, halve, (-bound, 2 * bound))[0]

    def _reciprocal(self, s: Array) -> Array:
        y, w, slope, room = Local.at(s)
        return vector(-1 / room, (slope - 1) / room + 1 / y, (y / room + 1) / w)

    def _inward(self, sizes: Array) -> Array:
        x, y, w = entries(sizes)
        return vector(jnp.minimum(y * jnp.log(w / y), 0) - jnp.maximum(x, y), y, w)

    def _pooled(self, sizes: Array) -> Array:
        return sizes.max(axis=-1, keepdims=True)

    def _as_primal(self, z: Array) -> Array:
        u, v, w = entries(z)
        return vector(u - v, -u, w)

    def _scaling(self, s: Array, z: Array) -> Scaling:
        here = Local.at(s)
        unit = here.whiten_self()
        dual = here.whiten_dual(z)
        mu = dot(unit, dual) / 3
        first = Secant.between(unit, dual / mu)
        point = times(first.matrix(), unit)

        # The second pair is how far s and z are from the points that are centred with the other.
        across = lambda v: v - point * dot(point, v) / dot(point, point)
        ds = across(times(first.matrix(), unit - mu * here.whiten_shadow(z)))
        dz = across(times(first.inverse().mT, dual / mu - unit))
        second = Secant.between(ds, dz)

        # Both updates as one matrix on whitened steps, and its inverse.
        root = jnp.sqrt(mu)[..., None]
        forth = root * matmul(second.matrix(), first.matrix())
        back = matmul(first.inverse(), second.inverse()) / root
        whitened, whitened_dual = lambda ds: times(back, ds), lambda dz: times(forth.mT, dz)
        transpose = lambda dz: here.unwhiten_dual(whitened_dual(dz))
        inverse = lambda ds: here.unwhiten(whitened(ds))

        def approach(ds: Array, dz: Array) -> Array:
            steps = jnp.stack([inverse(ds), self._as_primal(transpose(dz))])
            return -self._depth(steps, jnp.stack([s, self._as_primal(z)]), _STEP_BISECTIONS)

        def correction(ds: Array, dz: Array) -> Array:
            return -times(back.mT, here.third(whitened(ds), whitened_dual(dz))) / 2

        return Scaling(
            apply=lambda ds: matmul(forth, jax.vmap(here.whiten, -1, -1)(ds)),
            transpose=transpose,
            inverse=inverse,
            point=root[..., 0] * point,
            centre=times(back.mT, unit),
            correction=correction,
            approach=approach,
        )

    def _face(self, s: Array, z: Array, sizes: Array) -> Face:
        # Three scalar inequalities, ρ, y, w ≥ 0, so that z = ν ∇ρ + (0, a, b). As on the central
        # path, each pair has the same product. ∇ρ depends on the slope log(w/y) alone.
        here, nu = Local.at(s), -z[..., 0]
        mu = jnp.maximum(dot(s, z), jnp.finfo(s.dtype).eps * dot(abs(s), abs(z)))[..., 0] / 3
        slacks, bend = vector(mu / nu, here.y, here.w), jnp.sqrt(nu * here.y)
        weight = jnp.sqrt(mu)[..., None] / slacks

        def changes(ds: Array) -> Array:
            """Of the three slacks and of the slope, weighted."""
            dx, dy, dw = entries(ds)
            turn = jnp.log1p(dw / here.w) - jnp.log1p(dy / here.y)
            room = dy * here.slope + (here.y + dy) * turn - dx
            return jnp.append(weight * vector(room, dy, dw), (bend * turn)[..., None], axis=-1)

        def conditions(ds: Array, y: Array, active: Array) -> tuple[Array, Array]:
            moved, (d_nu, da, db) = changes(ds), entries(weight * y[..., :3])
            normal = lambda slope: vector(-jnp.ones_like(nu), slope - 1, jnp.exp(-slope))
            held, turned = jnp.where(active[..., 0], nu, 0), normal(here.slope - y[..., 3] / bend)
            dz = d_nu[..., None] * turned + held[..., None] * (turned - normal(here.slope))
            pairs = jnp.where(active, moved, y)[..., :3]
            return dz + vector(0 * nu, da, db), jnp.append(pairs, (moved + y)[..., 3:], axis=-1)

        root = jax.vmap(lambda ds: jax.jvp(changes, (jnp.zeros_like(s),), (ds,))[1], -1, -1)
        return Face(root, vector(*[jnp.sqrt(mu)] * 3, 0 * mu), conditions)
