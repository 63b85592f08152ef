"""Two discretised optimal control problems, each with a check that needs no solver."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True)
class SingularArc:
    """Minimise ∫ y² + u cos t over [0, π/2], with y' = y²/2 + u and y(0) = 0.

    y is continuous and piecewise linear, and u is linear on each element. The equation is
    penalised at four Gauss points an element, so there are more rows than variables.
    """

    elements: int

    @property
    def nodes(self) -> np.ndarray:
        return np.linspace(0, np.pi / 2, self.elements + 1)

    @property
    def x0(self) -> dict[str, np.ndarray]:
        return {"y": np.zeros(self.elements + 1), "u": np.zeros((2, self.elements))}

    def _at_gauss_points(self, x: dict) -> tuple:
        points, weights = np.polynomial.legendre.leggauss(4)
        h, s = self.nodes[1], (points[:, None] + 1) / 2
        between = lambda left, right: (1 - s) * left + s * right
        t, y = self.nodes[:-1] + s * h, between(x["y"][:-1], x["y"][1:])
        return h * weights[:, None] / 2, t, y, jnp.diff(x["y"]) / h, between(*x["u"])

    def cost(self, x: dict) -> jax.Array:
        weight, t, y, _, u = self._at_gauss_points(x)
        return jnp.sum(weight * (y**2 + u * np.cos(t)))

    def residuals(self, x: dict) -> tuple[jax.Array, jax.Array]:
        weight, _, y, slope, u = self._at_gauss_points(x)
        return x["y"][0], weight**0.5 * (slope - y**2 / 2 - u)

    @staticmethod
    def exact(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The optimal y and u."""
        y = np.sin(t) / (np.cos(t) - 2)
        return y, (1 - 2 * np.cos(t)) / (np.cos(t) - 2) ** 2 - y**2 / 2


@dataclasses.dataclass(frozen=True)
class Heating:
    """Minimise ½∫ (y − target)² + α u² on the unit square, with −Δy + y³ = u and y = 0 outside.

    x stacks y and u on the interior points of a grid. The target is built from a chosen state and
    adjoint, so that the discrete problem's solution is known.
    """

    side: int
    alpha: float = 1e-3

    @property
    def x0(self) -> np.ndarray:
        return np.zeros((2, self.side, self.side))

    def _minus_laplacian(self, y: jax.Array) -> jax.Array:
        z = jnp.pad(y, 1)
        return (4 * y - z[2:, 1:-1] - z[:-2, 1:-1] - z[1:-1, 2:] - z[1:-1, :-2]) * (
            self.side + 1
        ) ** 2

    def exact(self) -> jax.Array:
        t = np.arange(1, self.side + 1) / (self.side + 1)
        bump = np.sin(np.pi * t) ** 4
        y = 2 * np.outer(bump * np.exp(t), bump * np.cos(3 * t))
        return jnp.stack([y, self._minus_laplacian(y) + y**3])

    def target(self) -> jax.Array:
        y, u = self.exact()
        return y + self.alpha * (self._minus_laplacian(u) + 3 * y**2 * u)

    def cost(self, x: jax.Array, target: jax.Array) -> jax.Array:
        y, u = x
        return jnp.mean((y - target) ** 2 + self.alpha * u**2) / 2

    def equation(self, x: jax.Array, target: jax.Array) -> jax.Array:
        y, u = x
        return self._minus_laplacian(y) + y**3 - u

    def preconditioner(self, x: jax.Array, diagonal: jax.Array, weights: jax.Array) -> Callable:
        """The exact inverse for averaged coefficients, which the sine transform makes diagonal."""
        k = np.arange(1, self.side + 1)
        angle = np.pi / (self.side + 1)
        sines = jnp.asarray(np.sqrt(2 / (self.side + 1)) * np.sin(angle * np.outer(k, k)))
        transform = lambda v: sines @ v @ sines
        line = (2 * (self.side + 1) * np.sin(angle * k / 2)) ** 2
        operator = line[:, None] + line + 3 * jnp.mean(x.reshape(self.x0.shape)[0] ** 2)
        shift_y, shift_u = diagonal.reshape(2, -1).mean(1)
        of_y, of_u = shift_y + 1 / self.side**2, shift_u + self.alpha / self.side**2
        weight = weights.mean()
        share = weight / (weight + of_u)  # Eliminate u, solve for y, and substitute back.

        def apply(v: jax.Array) -> jax.Array:
            a, b = transform(v.reshape(self.x0.shape))
            y = (a + share * operator * b) / (of_y + share * of_u * operator**2)
            return transform(jnp.stack([y, share * (b / weight + operator * y)])).ravel()

        return apply
