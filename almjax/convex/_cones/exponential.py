"""The exponential cone, with φ(x, y, w) = −log ρ − log y − log w and room ρ = y log(w/y) − x.

It is not self-dual, so its scaling is φ's Hessian with two secant updates, and its correction is
φ's third derivative, as proposed by Dahl and Andersen.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.record import record
from .interface import Cone, Face, Scaling, Shape

_HALF_ROOT = math.sqrt(0.5)
_SHADOW_STEPS = 5  # Newton steps that solve k + log(1 + k) = m to rounding, from m/2.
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
        here = _Local.at(s)
        return ((here.y > 0) & (here.w > 0) & (here.room > 0))[..., None]

    def _depth(self, v: Array, s: Array, bisections: int | None = None) -> Array:
        # A step of length 1 in the norm of ∇²φ(s) stays inside the cone.
        bound = jnp.linalg.norm(_Local.at(s).whiten(v), axis=-1, keepdims=True)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, width = bracket[0], bracket[1] / 2
            inside = self._contains(v - (low + width) * s)
            return jnp.where(inside, low + width, low), width

        count = bisections or jnp.finfo(v.dtype).nmant
        return lax.fori_loop(0, count, halve, (-bound, 2 * bound))[0]

    def _reciprocal(self, s: Array) -> Array:
        y, w, slope, room = _Local.at(s)
        return _vector(-1 / room, (slope - 1) / room + 1 / y, (y / room + 1) / w)

    def _inward(self, sizes: Array) -> Array:
        x, y, w = _entries(sizes)
        return _vector(jnp.minimum(y * jnp.log(w / y), 0) - jnp.maximum(x, y), y, w)

    def _pooled(self, sizes: Array) -> Array:
        return sizes.max(axis=-1, keepdims=True)

    def _as_primal(self, z: Array) -> Array:
        u, v, w = _entries(z)
        return _vector(u - v, -u, w)

    def _scaling(self, s: Array, z: Array) -> Scaling:
        here = _Local.at(s)
        unit = here.whiten_self()
        dual = here.whiten_dual(z)
        mu = _dot(unit, dual) / 3
        first = _Secant.between(unit, dual / mu)
        point = _times(first.matrix(), unit)

        # The second pair is how far s and z are from the points that are centred with the other.
        across = lambda v: v - point * _dot(point, v) / _dot(point, point)
        ds = across(_times(first.matrix(), unit - mu * here.whiten_shadow(z)))
        dz = across(_times(first.inverse().mT, dual / mu - unit))
        second = _Secant.between(ds, dz)

        # Both updates as one matrix on whitened steps, and its inverse.
        root = jnp.sqrt(mu)[..., None]
        forth = root * _matmul(second.matrix(), first.matrix())
        back = _matmul(first.inverse(), second.inverse()) / root
        whitened, whitened_dual = lambda ds: _times(back, ds), lambda dz: _times(forth.mT, dz)
        transpose = lambda dz: here.unwhiten_dual(whitened_dual(dz))
        inverse = lambda ds: here.unwhiten(whitened(ds))

        def approach(ds: Array, dz: Array) -> Array:
            steps = jnp.stack([inverse(ds), self._as_primal(transpose(dz))])
            return -self._depth(steps, jnp.stack([s, self._as_primal(z)]), _STEP_BISECTIONS)

        def correction(ds: Array, dz: Array) -> Array:
            return -_times(back.mT, here.third(whitened(ds), whitened_dual(dz))) / 2

        return Scaling(
            apply=lambda ds: _matmul(forth, jax.vmap(here.whiten, -1, -1)(ds)),
            transpose=transpose,
            inverse=inverse,
            point=root[..., 0] * point,
            centre=_times(back.mT, unit),
            correction=correction,
            approach=approach,
        )

    def _face(self, s: Array, z: Array, sizes: Array) -> Face:
        # Three scalar inequalities, ρ, y, w ≥ 0, so that z = ν ∇ρ + (0, a, b). As on the central
        # path, each pair has the same product. ∇ρ depends on the slope log(w/y) alone.
        here, nu = _Local.at(s), -z[..., 0]
        mu = jnp.maximum(_dot(s, z), jnp.finfo(s.dtype).eps * _dot(abs(s), abs(z)))[..., 0] / 3
        slacks, bend = _vector(mu / nu, here.y, here.w), jnp.sqrt(nu * here.y)
        weight = jnp.sqrt(mu)[..., None] / slacks

        def changes(ds: Array) -> Array:
            """Of the three slacks and of the slope, weighted."""
            dx, dy, dw = _entries(ds)
            turn = jnp.log1p(dw / here.w) - jnp.log1p(dy / here.y)
            room = dy * here.slope + (here.y + dy) * turn - dx
            return jnp.append(weight * _vector(room, dy, dw), (bend * turn)[..., None], axis=-1)

        def conditions(ds: Array, y: Array, active: Array) -> tuple[Array, Array]:
            moved, (d_nu, da, db) = changes(ds), _entries(weight * y[..., :3])
            normal = lambda slope: _vector(-jnp.ones_like(nu), slope - 1, jnp.exp(-slope))
            held, turned = jnp.where(active[..., 0], nu, 0), normal(here.slope - y[..., 3] / bend)
            dz = d_nu[..., None] * turned + held[..., None] * (turned - normal(here.slope))
            pairs = jnp.where(active, moved, y)[..., :3]
            return dz + _vector(0 * nu, da, db), jnp.append(pairs, (moved + y)[..., 3:], axis=-1)

        root = jax.vmap(lambda ds: jax.jvp(changes, (jnp.zeros_like(s),), (ds,))[1], -1, -1)
        return Face(root, _vector(*[jnp.sqrt(mu)] * 3, 0 * mu), conditions)


def _entries(v: Array) -> tuple[Array, Array, Array]:
    return v[..., 0], v[..., 1], v[..., 2]


def _vector(*entries: Array) -> Array:
    return jnp.stack(entries, axis=-1)


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=-1, keepdims=True)


class _Local(NamedTuple):
    """Whitened coordinates R ds at a point. RᵀR = ∇²φ is too ill-conditioned to form."""

    y: Array
    w: Array
    slope: Array  # log(w/y)
    room: Array

    @classmethod
    def at(cls, s: Array) -> "_Local":
        x, y, w = _entries(s)
        slope = jnp.log(w / y)
        return cls(y, w, slope, y * slope - x)

    @property
    def stiffness(self) -> Array:
        return jnp.sqrt(0.5 + self.y / self.room)

    def relative(self, v: Array) -> tuple[Array, Array, Array]:
        """dρ/ρ, dy/y and dw/w for a whitened step."""
        room, mean, turn = _entries(v)
        mean, turn = mean * _HALF_ROOT, turn / (2 * self.stiffness)
        return room, mean - turn, mean + turn

    def whiten(self, ds: Array) -> Array:
        dx, dy, dw = _entries(ds)
        y, w = dy / self.y, dw / self.w
        room = (dy * self.slope + self.y * (w - y) - dx) / self.room
        return _vector(room, (y + w) * _HALF_ROOT, self.stiffness * (w - y))

    def unwhiten(self, v: Array) -> Array:
        room, y, w = self.relative(v)
        dx = self.y * (y * self.slope + w - y) - self.room * room
        return _vector(dx, self.y * y, self.w * w)

    def whiten_dual(self, z: Array) -> Array:
        return jax.vjp(self.unwhiten, z)[1](z)[0]

    def unwhiten_dual(self, v: Array) -> Array:
        return jax.vjp(self.whiten, v)[1](v)[0]

    def whiten_self(self) -> Array:
        one = jnp.ones_like(self.y)
        return _vector(one, one / _HALF_ROOT, 0 * one)

    def whiten_shadow(self, z: Array) -> Array:
        """The point at which −∇φ is z, whitened."""
        u, v, w = _entries(z)
        depth = 1 - v / u + jnp.log(-w / u)
        newton = lambda _, k: k - (k + jnp.log1p(k) - depth) * (1 + k) / (2 + k)
        k = lax.fori_loop(0, _SHADOW_STEPS, newton, depth / 2)
        y, turn = -1 / (u * k * self.y), jnp.log1p(k) - jnp.log(-w / u) - self.slope
        growth = jnp.expm1(turn)
        room = (self.y * y * (growth - turn) - 1 / u) / self.room
        return _vector(room, y * (2 + growth) * _HALF_ROOT, self.stiffness * y * growth)

    def third(self, a: Array, b: Array) -> Array:
        """∇³φ[a, b], with all three whitened."""
        (ra, ya, wa), (rb, yb, wb) = self.relative(a), self.relative(b)
        ta, tb = wa - ya, wb - yb

        def form(c: Array) -> Array:
            rc, yc, wc = self.relative(c)
            tc = wc - yc
            bend = ta * tb * (yc - rc) - tc * (ta * rb + tb * ra)
            bend += tb * (ya * yc - wa * wc) + ta * (yb * yc - wb * wc)
            cubes = ra * rb * rc + ya * yb * yc + wa * wb * wc
            return jnp.sum(self.y / self.room * bend - 2 * cubes)

        return jax.grad(form)(a)


class _Secant(NamedTuple):
    """The factor S = I + u vᵀ of the BFGS update of the identity, so that SᵀS ds = dz."""

    u: Array
    v: Array

    @classmethod
    def between(cls, ds: Array, dz: Array) -> "_Secant":
        length, curvature = _dot(ds, ds), _dot(ds, dz)
        # On the central path both vanish, and the Hessian needs no update.
        usable = jnp.minimum(length, curvature) > jnp.finfo(ds.dtype).eps ** 0.5
        v = dz * jnp.sqrt(length / curvature) - ds
        return cls(jnp.where(usable, ds / length, 0), jnp.where(usable, v, 0))

    def matrix(self) -> Array:
        return _plus_identity(self.u, self.v)

    def inverse(self) -> Array:
        return _plus_identity(-self.u / (1 + _dot(self.u, self.v)), self.v)


def _plus_identity(u: Array, v: Array) -> Array:
    outer = u[..., None] * v[..., None, :]
    return outer + jnp.broadcast_to(jnp.eye(3, dtype=u.dtype), outer.shape)


def _matmul(a: Array, b: Array) -> Array:
    """Written out, because a library call for each 3 by 3 block costs more than its work."""
    return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)


def _times(a: Array, v: Array) -> Array:
    return jnp.sum(a * v[..., None, :], axis=-1)
