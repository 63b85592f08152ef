"""The derivatives of the exponential cone's barrier, in coordinates that keep them accurate."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .triples import entries, vector

_HALF_ROOT = math.sqrt(0.5)
_SHADOW_STEPS = 5  # Newton steps that solve k + log(1 + k) = m to rounding, from m/2.


class Local(NamedTuple):
    """Whitened coordinates R ds at a point. RᵀR = ∇²φ is too ill-conditioned to form."""

    y: Array
    w: Array
    slope: Array  # log(w/y)
    room: Array

    @classmethod
    def at(cls, s: Array) -> "Local":
        x, y, w = entries(s)
        slope = jnp.log(w / y)
        return cls(y, w, slope, y * slope - x)

    @property
    def stiffness(self) -> Array:
        return jnp.sqrt(0.5 + self.y / self.room)

    def relative(self, v: Array) -> tuple[Array, Array, Array]:
        """dρ/ρ, dy/y and dw/w for a whitened step."""
        room, mean, turn = entries(v)
        mean, turn = mean * _HALF_ROOT, turn / (2 * self.stiffness)
        return room, mean - turn, mean + turn

    def whiten(self, ds: Array) -> Array:
        dx, dy, dw = entries(ds)
        y, w = dy / self.y, dw / self.w
        room = (dy * self.slope + self.y * (w - y) - dx) / self.room
        return vector(room, (y + w) * _HALF_ROOT, self.stiffness * (w - y))

    def unwhiten(self, v: Array) -> Array:
        room, y, w = self.relative(v)
        dx = self.y * (y * self.slope + w - y) - self.room * room
        return vector(dx, self.y * y, self.w * w)

    def whiten_dual(self, z: Array) -> Array:
        return jax.vjp(self.unwhiten, z)[1](z)[0]

    def unwhiten_dual(self, v: Array) -> Array:
        return jax.vjp(self.whiten, v)[1](v)[0]

    def whiten_self(self) -> Array:
        one = jnp.ones_like(self.y)
        return vector(one, one / _HALF_ROOT, 0 * one)

    def whiten_shadow(self, z: Array) -> Array:
        """The point at which −∇φ is z, whitened."""
        u, v, w = entries(z)
        depth = 1 - v / u + jnp.log(-w / u)
        newton = lambda _, k: k - (k + jnp.log1p(k) - depth) * (1 + k) / (2 + k)
        k = lax.fori_loop(0, _SHADOW_STEPS, newton, depth / 2)
        y, turn = -1 / (u * k * self.y), jnp.log1p(k) - jnp.log(-w / u) - self.slope
        growth = jnp.expm1(turn)
        room = (self.y * y * (growth - turn) - 1 / u) / self.room
        return vector(room, y * (2 + growth) * _HALF_ROOT, self.stiffness * y * growth)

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
