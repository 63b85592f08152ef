"""Damped BFGS matrices in place of the Hessian, and linear solves with them."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import reciprocal
from .dense import DenseBackend, DenseMatrix
from .interface import Backend, Model

_PAIRS = 12  # The steps that a limited memory holds.
_SHRINK = 0.1  # The least factor on a full matrix in one update.
_POWELL = 0.2  # An update lowers the curvature along its step to no less than this share.


def _damped(step: Array, change: Array, image: Array) -> Array:
    """Powell's mix of the gradient's change with B's `image` of the step. It keeps B definite."""
    seen, assumed = step @ change, step @ image
    share = jnp.where(seen < _POWELL * assumed, (1 - _POWELL) * assumed / (assumed - seen), 1)
    return share * change + (1 - share) * image


def _normalised(v: Array, step: Array) -> Array:
    """v / √(vᵀ step), or 0. The update adds or removes the outer product of such a vector."""
    return v * jnp.sqrt(reciprocal(jnp.maximum(v @ step, 0)))


class FullMemory(NamedTuple):
    matrix: Array

    @classmethod
    def of(cls, diagonal: Array) -> "FullMemory":
        return cls(jnp.diag(diagonal))

    def updated(self, step: Array, change: Array, metric: Array) -> "FullMemory":
        """BFGS is slow to unlearn too much curvature. So the matrix shrinks first (Al-Baali)."""
        ratio = (step @ change) / (step @ self.matrix @ step)
        matrix = self.matrix * jnp.clip(abs(ratio), _SHRINK, 1)
        image = matrix @ step
        added, removed = _normalised(_damped(step, change, image), step), _normalised(image, step)
        return FullMemory(matrix + jnp.outer(added, added) - jnp.outer(removed, removed))

    def hessian(self) -> DenseMatrix:
        return DenseMatrix(self.matrix)


class LowRank(NamedTuple):
    """diag(base) + Σ signₖ vₖvₖᵀ."""

    base: Array
    vectors: Array
    """Those that are added, and then as many that are removed."""

    @property
    def signs(self) -> Array:
        return jnp.repeat(jnp.array([1, -1], self.base.dtype), len(self.vectors) // 2)

    def times(self, v: Array) -> Array:
        return self.base * v + (self.signs * (self.vectors @ v)) @ self.vectors

    def diagonal(self) -> Array:
        return self.base + self.signs @ self.vectors**2

    def row_sizes(self, v: Array) -> Array:
        return self.diagonal() * v

    def row_sums(self, v: Array) -> Array:
        return self.row_sizes(v)


class LimitedMemory(NamedTuple):
    """The last steps and damped changes, oldest first, and the matrix that they make."""

    steps: Array
    changes: Array
    matrix: LowRank

    @classmethod
    def of(cls, diagonal: Array) -> "LimitedMemory":
        none = jnp.zeros((_PAIRS, diagonal.size), diagonal.dtype)
        return cls(none, none, LowRank(diagonal, jnp.vstack([none, none])))

    def updated(self, step: Array, change: Array, metric: Array) -> "LimitedMemory":
        """The updates start anew from the multiple of `metric` that fits the last step."""
        change = _damped(step, change, self.matrix.times(step))
        steps, changes = jnp.vstack([self.steps[1:], step]), jnp.vstack([self.changes[1:], change])
        base = metric * (change @ (change / metric)) / (change @ step)

        def update(k: Array, vectors: Array) -> Array:
            removed = _normalised(LowRank(base, vectors).times(steps[k]), steps[k])
            return vectors.at[k].set(_normalised(changes[k], steps[k])).at[_PAIRS + k].set(removed)

        vectors = lax.fori_loop(0, _PAIRS, update, jnp.zeros_like(self.matrix.vectors))
        return LimitedMemory(steps, changes, LowRank(base, vectors))

    def hessian(self) -> LowRank:
        return self.matrix


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Backend):
    """A linear solver whose Hessian is a BFGS matrix: in full if it is dense, else of low rank."""

    inner: Backend
    first_order = quasi_newton = True

    @property
    def memory(self) -> type[FullMemory] | type[LimitedMemory]:
        return FullMemory if isinstance(self.inner, DenseBackend) else LimitedMemory

    @property
    def _by_woodbury(self) -> bool:
        """Whether the inner solver factors a sparse matrix, which the low rank must not fill."""
        return self.memory is LimitedMemory and not self.inner.iterative

    def in_units(self, x: Array, rows: Array, objective: Array) -> Backend:
        return QuasiNewton(self.inner.in_units(x, rows, objective))

    def condition_limit(self, dtype: Any) -> float:
        return self.inner.condition_limit(dtype)

    def describe(self) -> tuple[str | None, int | None]:
        return self.inner.describe()

    @property
    def stores_derivatives(self) -> bool:
        return self.inner.stores_derivatives

    def jacobian(self, model: Model, x: Array) -> Any:
        return self.inner.jacobian(model, x)

    def hessian(self, model: Model, x: Array, y: Array) -> Any:
        raise NotImplementedError("It comes from the memory, which the engine carries.")

    def factor(self, hessian: Any, jacobian: Any, diagonal: Array, weights: Array) -> Any:
        if not self._by_woodbury:
            return self.inner.factor(hessian, jacobian, diagonal, weights)
        factor = self.inner.factor(None, jacobian, diagonal + hessian.base, weights)
        images = lax.map(lambda v: self.inner.solve(None, jacobian, factor, v), hessian.vectors)
        return factor, images, jnp.linalg.inv(jnp.diag(hessian.signs) + images @ hessian.vectors.T)

    def solve(self, hessian: Any, jacobian: Any, factor: Any, rhs: Array) -> Array:
        if not self._by_woodbury:
            return self.inner.solve(hessian, jacobian, factor, rhs)
        factor, images, capacitance = factor
        plain = self.inner.solve(None, jacobian, factor, rhs)
        return plain - (capacitance @ (hessian.vectors @ plain)) @ images
