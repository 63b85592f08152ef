"""The flat problem  minimise F(x) + G(y)  subject to  A x + B y = c,  and one step on it."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from ._coupling import Coupling
from ._term import Point, Term


class Iterate(NamedTuple):
    x: Point
    y: Point
    u: Array  # The scaled multiplier −λ/ρ.


class Splitting(NamedTuple):
    """If the rows are spread over devices, then so is x, and every device holds all of y."""

    f: Term
    g: Term
    a: Coupling
    b: Coupling
    c: Array
    max_over_devices: Callable[[Array], Array] = lambda value: value
    sum_over_devices: Callable[[Array], Array] = lambda value: value

    def residual(self, z: Iterate) -> Array:
        return self.a.times(z.x.x) + self.b.times(z.y.x) - self.c

    def step(self, z: Iterate, rho: Array, relaxation: Array) -> Iterate:
        """The scaled form of ADMM. It is the textbook's when `relaxation` is 1."""
        wanted = self.c - self.b.times(z.y.x)
        x = self.f.minimise(z.x, wanted - z.u, rho)
        ax = relaxation * self.a.times(x.x) + (1 - relaxation) * wanted
        y = self.g.minimise(z.y, self.c - ax - z.u, rho)
        return Iterate(x, y, z.u + (ax + self.b.times(y.x) - self.c))
