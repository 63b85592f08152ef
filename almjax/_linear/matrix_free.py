"""Conjugate gradients on products with H and J, which are never formed."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.record import record, static
from .._sparsity import products
from .._sparsity.products import Product
from .conjugate_gradients import solve_definite
from .interface import Backend, LinearSolver, Model, rigid
from .tables import Table

Preconditioner = Callable[[Array, Array, Array], Product]

# A probe is a comb: nonzero at every 5th or every 7th place. The entries of a short row mostly
# fall on different combs, and then their sizes come out exactly.
_PERIODS = (5, 7)


class _Probes:
    def __init__(self, size: int, dtype: Any) -> None:
        rng = np.random.default_rng(0)
        teeth = rng.choice([-1.0, 1.0], (len(_PERIODS), size))
        teeth[0] *= rng.uniform(0.9, 1, size)  # So that equal entries cannot cancel everywhere.
        self._teeth = Table(teeth.astype(dtype))

    def fold(self, combine: Callable[[Array, Array], Array], start: Array) -> Array:
        """Apply `combine(total, probe)` for each probe."""
        teeth = self._teeth.read()
        places = jnp.arange(teeth.shape[1], dtype=jnp.int32)
        combs = [(k, period, at) for k, period in enumerate(_PERIODS) for at in range(period)]

        def step(total: Array, comb: Array) -> tuple[Array, None]:
            k, period, at = comb
            return combine(total, jnp.where(lax.rem(places, period) == at, teeth[k], 0)), None

        return lax.scan(step, start, jnp.array(combs, jnp.int32))[0]

    def largest(self, product: Product, v: Array, size: int) -> Array:
        """An estimate of maxⱼ |Aᵢⱼ| vⱼ, where `product` applies A."""
        widen = lambda total, probe: jnp.maximum(total, abs(product(v * probe)))
        return self.fold(widen, jnp.zeros(size, v.dtype))

    def sums(self, product: Product, v: Array, size: int) -> Array:
        """An estimate of Σⱼ |Aᵢⱼ| vⱼ."""
        add = lambda total, probe: total + abs(product(v * probe))
        return self.fold(add, jnp.zeros(size, v.dtype)) / len(_PERIODS)

    def squares(self, product: Product, v: Array, size: int) -> Array:
        """An estimate of Σⱼ (Aᵢⱼ vⱼ)²."""
        add = lambda total, probe: total + product(v * probe) ** 2
        return self.fold(add, jnp.zeros(size, v.dtype)) / len(_PERIODS)


@dataclasses.dataclass(frozen=True)
class Operator:
    """A derivative at x, known by its products."""

    x: Array
    rows: int
    times: Product
    transpose_times: Product
    row_probes: _Probes
    column_probes: _Probes

    def row_sizes(self, v: Array) -> Array:
        return self.column_probes.largest(self.times, v, self.rows)

    def column_sizes(self, y: Array) -> Array:
        return self.row_probes.largest(self.transpose_times, y, self.x.size)

    def row_sums(self, v: Array) -> Array:
        return self.column_probes.sums(self.times, v, self.rows)

    def column_sums(self, y: Array) -> Array:
        return self.row_probes.sums(self.transpose_times, y, self.x.size)

    def diagonal(self) -> Array:
        add = lambda total, probe: total + probe * self.times(probe)
        return self.column_probes.fold(add, jnp.zeros_like(self.x)) / len(_PERIODS)


class _Terms(NamedTuple):
    """What stands in for a factorisation."""

    diagonal: Array
    weights: Array
    scale: Array
    """An estimate of the diagonal of the condensed matrix."""


class MatrixFreeBackend(Backend):
    iterative = True

    def describe(self) -> tuple[str, int | None]:
        return "MatrixFree", None

    def condition_limit(self, dtype: Any) -> float:
        # A given preconditioner sees the weights, and so copes with large ones.
        if self._preconditioner is not None:
            return super().condition_limit(dtype)
        return float(jnp.finfo(dtype).eps) ** -0.25

    def __init__(self, solver: "MatrixFree", model: Model, x: jax.ShapeDtypeStruct) -> None:
        self._solver, self._rows = solver, jax.eval_shape(model, x)[1].size
        self._reverse_only = products.is_reverse_only(model, x)
        self._row_probes = _Probes(self._rows, x.dtype)
        self._column_probes = _Probes(x.size, x.dtype)
        self._preconditioner = solver.preconditioner

    def in_units(self, x: Array, rows: Array, objective: Array) -> Backend:
        if (given := self._preconditioner) is None:
            return self

        def converted(point: Array, diagonal: Array, weights: Array) -> Product:
            diagonal = jnp.minimum(diagonal / x * (objective / x), rigid(x.dtype))
            apply = _checked(given(point * x, diagonal, weights / rows * (objective / rows)))
            return lambda v: apply(v * (objective / x)) / x

        backend = copy.copy(self)
        backend._preconditioner = converted
        return backend

    @property
    def stores_derivatives(self) -> bool:
        return False

    def jacobian(self, model: Model, x: Array) -> Operator:
        times = products.jacobian_times(model, x, self._reverse_only)
        transpose_times = products.jacobian_transpose_times(model, x)
        return Operator(
            x, self._rows, times, transpose_times, self._row_probes, self._column_probes
        )

    def hessian(self, model: Model, x: Array, y: Array) -> Operator:
        times = products.hessian_times(model, x, y, self._reverse_only)
        return Operator(x, x.size, times, times, self._column_probes, self._column_probes)

    def factor(
        self, hessian: Operator | None, jacobian: Operator, diagonal: Array, weights: Array
    ) -> _Terms:
        scale = abs(diagonal)
        if self._preconditioner is None:
            scale += self._row_probes.squares(jacobian.transpose_times, weights**0.5, scale.size)
            if hessian is not None:
                scale += hessian.row_sizes(jnp.ones_like(scale))
        return _Terms(diagonal, weights, jnp.where(scale == 0, 1, scale))

    def solve(
        self, hessian: Operator | None, jacobian: Operator, factor: _Terms, rhs: Array
    ) -> Array:
        def times(v: Array) -> Array:
            image = factor.diagonal * v + jacobian.transpose_times(
                factor.weights * jacobian.times(v)
            )
            return image if hessian is None else image + hessian.times(v)

        solver = self._solver
        precondition: Product = lambda v: v / factor.scale
        if (given := self._preconditioner) is not None:
            precondition = _checked(given(jacobian.x, factor.diagonal, factor.weights))
        tol = float(jnp.finfo(rhs.dtype).eps) ** 0.67 if solver.tol is None else solver.tol
        return solve_definite(times, precondition, rhs, tol, solver.max_iterations)


def _checked(precondition: Any) -> Product:
    if not callable(precondition):
        raise TypeError(
            "MatrixFree(preconditioner=) must return a function of one vector; "
            f"it returned {type(precondition).__name__}."
        )

    def apply(v: Array) -> Array:
        result = jnp.asarray(precondition(v), v.dtype)
        if result.shape != v.shape:
            raise ValueError(
                f"MatrixFree(preconditioner=) turned a vector of shape {v.shape} into one of "
                f"shape {result.shape}. It must keep the shape of the flattened x."
            )
        return result

    return apply


@record
class MatrixFree(LinearSolver):
    """Solve each Newton system by conjugate gradients, in O(n + m) memory.

    For problems too large for `Dense` whose derivatives are not sparse. The system's matrix is

        K = H + diag(diagonal) + Jᵀ diag(weights) J,

    where H is the Hessian of the Lagrangian, J the Jacobian of the equalities and then the
    inequalities, and `diagonal` holds the barrier terms of the bounds and any shift of H.
    All are in the units of your problem, over the flattened x.

    Attributes:
        preconditioner: `preconditioner(x, diagonal, weights)` returns a function that applies an
            approximation of K⁻¹ to a vector. That must be linear, symmetric and positive definite.
            The default divides by an estimate of the diagonal of K, which is too weak for a finely
            discretised differential equation.
        tol: The relative residual at which an iteration stops. None suits the dtype.
        max_iterations: The most conjugate gradient steps for one system.
    """

    preconditioner: Preconditioner | None = static(None)
    tol: float | None = static(None)
    max_iterations: int = static(2000)

    def __post_init__(self) -> None:
        if not (self.preconditioner is None or callable(self.preconditioner)):
            raise TypeError("MatrixFree(preconditioner=) must be a function or None.")
        if not (self.tol is None or 0 < self.tol < 1):
            raise ValueError(f"MatrixFree(tol=) must be between 0 and 1; got {self.tol}.")
        if self.max_iterations < 1:
            raise ValueError(
                f"MatrixFree(max_iterations=) must be positive; got {self.max_iterations}."
            )

    def prepare(self, model: Model, x: jax.ShapeDtypeStruct, second_order: bool = True) -> Backend:
        return MatrixFreeBackend(self, model, x)
