"""Where the engine gets its derivatives: all from JAX, or the Hessian from past gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.fusion import sharing_work
from .._core.linearisation import Stages, Tape, Values
from .._core.loops import select
from .._core.norms import finite, norm
from .._linear.quasi_newton import LowRank, QuasiNewton
from .._problem import Problem
from .._sparsity.degree import has_degree
from .._sparsity.products import is_reverse_only
from . import constants as k
from .evaluation import Evaluation, evaluate
from .iterate import Iterate


class Exact:
    """The methods are in the order in which a pass calls them. These need no memory."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.model = problem.model

    def first_memory(self) -> Any:
        return None

    def evaluate(self, problem: Problem, x: Array, y: Array, memory: Any) -> tuple[Evaluation, Any]:
        return evaluate(problem, x, y), memory

    def with_hessian(self, it: Iterate, memory: Any, fresh: Array) -> tuple[Iterate, Any]:
        return it, memory

    def values(self, x: Array) -> tuple[Values, Any]:
        """At a trial point, with what its evaluation can use if it is accepted."""
        return sharing_work(lambda: self.model(x)), None

    def remember(self, it: Iterate, memory: Any, y: Array, x: Array, kept: Any) -> Any:
        """For the next pass, which has the multipliers y. The line search ended at x."""
        return memory


class _Taped(NamedTuple):
    x: Array
    tape: Tape


class _Memory(NamedTuple):
    values: _Taped
    derivatives: _Taped
    gradient: Array
    """The Lagrangian's at the last point, with the present multipliers."""
    curvature: Array
    """A diagonal of the size that the last step met, or 0 if that was long."""
    unit: Array
    last: Array
    matrix: Any


class Secants(Exact):
    """Damped BFGS. Such a model is dear, so it is evaluated once at each point."""

    def __init__(self, problem: Problem, x: Array) -> None:
        assert isinstance(problem.backend, QuasiNewton)
        self.stages, self.kind, self.start = Stages(problem.model, x), problem.backend.memory, x

    def first_memory(self) -> _Memory:
        x, stages, none = self.start, self.stages, jnp.zeros_like(self.start)
        first = jax.eval_shape(stages.values, x)[1]
        tapes = jax.tree.map(jnp.zeros_like, (first, jax.eval_shape(stages.derivatives, x, first)))
        values, derivatives = (_Taped(none + jnp.nan, tape) for tape in tapes)
        return _Memory(values, derivatives, none, none, none, none + jnp.nan, self.kind.of(none))

    def evaluate(
        self, problem: Problem, x: Array, y: Array, memory: _Memory
    ) -> tuple[Evaluation, _Memory]:
        """BFGS may overrate a curvature for long. So only a measured one enters the units."""
        recall = lambda taped, compute: lax.cond((taped.x == x).all(), lambda: taped.tape, compute)
        first = recall(memory.values, lambda: self.stages.values(x)[1])
        second = recall(memory.derivatives, lambda: self.stages.derivatives(x, first))
        linear = problem._replace(model=self.stages.linear_model(x, first, second))
        length = norm((x - memory.last) / memory.unit)
        change = abs(linear.lagrangian_gradient(x, y) - memory.gradient)
        measured = finite(jnp.where(length < k.SECANT, change / (length * memory.unit), 0))
        curvature = jnp.where(length == 0, memory.curvature, measured)
        here = evaluate(linear, x, y, LowRank(curvature, jnp.zeros((0, x.size), x.dtype)))
        return here, memory._replace(values=_Taped(x, first), derivatives=_Taped(x, second))

    def with_hessian(self, it: Iterate, memory: _Memory, fresh: Array) -> tuple[Iterate, _Memory]:
        here, metric = it.here, it.metric
        step, change = here.x - memory.last, here.problem.movable(here.gradient - memory.gradient)
        updated = memory.matrix.updated(step, change, metric)
        usable = jnp.isfinite(updated.hessian().diagonal().sum())
        # The first step moves each variable that f depends on by about its unit.
        first = self.kind.of(jnp.maximum(abs(here.f_gradient) / it.units.x, metric / 100))
        # If x has not moved, the matrix may be too large to let it. Or rounding has spoilt it.
        spoilt = step @ memory.matrix.hessian().times(step) <= 0
        anew = fresh | spoilt & (it.optimality.residuals.stationarity > it.tol)
        matrix = select(anew, first, select(usable, updated, memory.matrix))
        learned = memory._replace(matrix=matrix, curvature=here.curvature, unit=it.units.x)
        it = it._replace(here=here._replace(hessian=matrix.hessian()))
        return it, select(here.finite, learned, memory)

    def values(self, x: Array) -> tuple[Values, Tape]:
        return self.stages.values(x)

    def remember(self, it: Iterate, memory: _Memory, y: Array, x: Array, kept: Tape) -> _Memory:
        here = it.here
        gradient = here.f_gradient - here.jacobian.transpose_times(y)
        values = select((x != here.x).any(), _Taped(x, kept), memory.values)
        return select(
            here.finite, memory._replace(values=values, gradient=gradient, last=here.x), memory
        )


def with_constant_derivatives(problem: Problem, x: Array) -> tuple[Problem, bool]:
    """Evaluate the derivatives of a quadratic program once. Also return whether it is one."""
    if problem.backend.first_order or is_reverse_only(problem.model, x):
        return problem, False
    f, rows = (lambda x: problem.model(x)[0]), (lambda x: problem.model(x)[1])
    if not (has_degree(rows, x, 1) and has_degree(f, x, 2)):
        return problem, False
    backend = problem.backend.for_quadratic(problem.model, x, jnp.zeros_like(problem.omega))
    return problem._replace(backend=backend), True


def derivatives_of(problem: Problem, x: Array) -> Exact:
    return (Secants if isinstance(problem.backend, QuasiNewton) else Exact)(problem, x)
