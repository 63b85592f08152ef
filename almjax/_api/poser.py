"""The flat problem of a request, for the search and for the derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.layout import Layout
from .._core.rounded_data import coarsened, data_error, may_be_rounded
from .._core.trees import split
from .._fits.covariance import covariance
from .._inputs.derivatives import without_second_derivative
from .._inputs.kinks import has_kinks
from .._inputs.request import Request
from .._inputs.variables import shapes_in
from .._linear.auto import quasi_newton
from .._linear.gauss_newton import GaussNewton
from .._linear.interface import Backend, Model
from .._outputs.summary import Size, Summary
from .._problem import Answer, Problem, RoundedData
from .._transforms.batching import memberwise
from .._transforms.derivative import Convention, with_derivative
from .._transforms.implicit import Data


class _Spread(NamedTuple):
    status: Array
    matrix: Array


class Poser:
    """Builds the flat problem from its data. It keeps no tracers, as derivative rules need."""

    def __init__(self, request: Request) -> None:
        functions, seen = request.functions, request.precision.of_model
        skeleton, variables = split(functions)[1], Layout.of(request.x0)
        dtype = request.precision.working

        @jax.jit
        def raw(parameters: list[Any], x: Array) -> tuple[Array, Array]:
            return skeleton.fill(parameters).values(variables.unflatten(x.astype(seen)), dtype)

        self.raw, self.solver = raw, request.linear_solver
        self.loss = lambda parameters: skeleton.fill(parameters).loss
        self.has_kinks = any(has_kinks(f.program) for f in functions.by_name.values())
        self.least_squares, self.precision = request.least_squares, request.precision
        self.n_eq, self.n_residuals = (
            functions.rows[0].size,
            Layout(functions.objective.output).size,
        )
        self.x = jax.ShapeDtypeStruct((variables.size,), dtype)
        self.backends: dict[str, Backend] = {}
        self.no_hessian = without_second_derivative(functions.by_name, shapes_in(seen, request.x0))
        """The function that has none, and why."""
        needs_hessian = request.method._needs_hessian and not self.least_squares
        self.uses_bfgs = request.wants_bfgs or needs_hessian and self.no_hessian is not None

    def values(self, parameters: list[Any], x: Array) -> tuple[Array, Array]:
        (output, rows), loss = self.raw(parameters, x), self.loss(parameters)
        return output if loss is None else loss.equivalent(output), rows

    def covariance(self, data: Data, answer: Answer, convention: Convention) -> Array:
        def matrix(given: tuple[Data, Answer]) -> Array:
            data, answer = given

            def values(x: Array) -> tuple[Array, Array]:
                residuals, rows = self.raw(data.parameters, x)
                return residuals, self.for_search(data).margins(rows)

            return covariance(values, self.loss(data.parameters), data.omega, answer)

        spread = _Spread(answer.status, memberwise(matrix)(jax.lax.stop_gradient((data, answer))))
        changes = lambda motion, _: {"matrix": motion.push(matrix)}
        return with_derivative(spread, (data, answer), changes, convention).matrix

    def _backend(self, kind: str, prepare: Callable[[], Backend]) -> Backend:
        if kind not in self.backends:
            self.backends[kind] = prepare()
        return self.backends[kind]

    def summary(self, data: Data) -> Summary:
        name, nonzeros = self.for_search(data).backend.describe()
        size = Size(self.x.size, data.omega.size, nonzeros)
        return Summary(name, size, self.has_kinks, self.uses_bfgs, 8 * self.x.dtype.itemsize)

    def _model(self, data: Data) -> Model:
        def model(x: Array) -> tuple[Array, Array]:
            output, rows = self.values(data.parameters, x)
            return jnp.sum(output**2) / 2 if self.least_squares else output[0], rows

        return model

    def _problem(self, data: Data, backend: Backend, pose: Callable[[Data], Problem]) -> Problem:
        """`pose` is the caller, which also poses the problem with coarser data."""
        rounded = None
        if may_be_rounded(self.precision, given := (data.parameters, data.bounds, data.limits)):
            coarse = lambda: pose(data._replace(parameters=coarsened(data.parameters)))
            rounded = RoundedData(data_error(given), coarse)
        posed = self._model(data), data.omega, self.n_eq, data.bounds, self.solver, backend
        return Problem(*posed, data.limits, rounded, data.x_scale)

    def exact(self, data: Data) -> Problem:
        if self.no_hessian is not None:
            raise TypeError(
                "Differentiating a solve takes second derivatives, and JAX cannot take that of "
                f"{self.no_hessian} Give the rule for its first derivative a rule of its own, or "
                "hold the solve's inputs with jax.lax.stop_gradient."
            )
        prepare = lambda: self.solver.prepare(self._model(data), self.x)
        return self._problem(data, self._backend("exact", prepare), self.exact)

    def for_search(self, data: Data) -> Problem:
        if self.uses_bfgs:
            prepare: Callable[[], Backend] = lambda: quasi_newton(
                self.solver, self._model(data), self.x
            )
            return self._problem(data, self._backend("BFGS", prepare), self.for_search)
        if not self.least_squares:
            prepare = lambda: self.solver.prepare(self._model(data), self.x, not self.no_hessian)
            return self._problem(data, self._backend("exact", prepare), self.for_search)
        stacked = lambda x: (
            jnp.zeros((), x.dtype),
            jnp.concatenate(self.values(data.parameters, x)),
        )
        inner = self._backend("fit", lambda: self.solver.prepare(stacked, self.x, False))
        return self._problem(data, GaussNewton(inner, stacked, self.n_residuals), self.for_search)
