"""The path of one call: pytrees in, a flat problem, a method, and a `Solution` out."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ._checks import as_variables, tolerance
from ._implicit import Data, differentiable
from ._jit import is_numeric, jit_numbers, split
from ._linear.gauss_newton import GaussNewton
from ._linear.interface import Backend, LinearSolver, Model
from ._methods.interface import Method
from ._problem import Answer, Problem, Settings, Start
from ._record import record, static
from ._solution import Multipliers, Solution
from ._status import Status
from ._user.derivatives import explaining_failure
from ._user.tracing import FlatFunctions, check_objective, flatten_functions, trace
from ._user.variables import Passengers
from ._user.watch import Watcher

PyTree = Any


@record
class Request:
    """The checked arguments of `solve` or `least_squares`."""

    f: Callable[..., Any]
    c: Callable[..., Any] | None
    ineq: Callable[..., Any] | None
    x0: PyTree
    """Only the variables; `passengers` has the rest."""
    passengers: Passengers | None
    args: tuple[Any, ...]
    omega: PyTree
    ineq_omega: PyTree
    bounds: tuple[PyTree, PyTree] | None
    method: Method
    tol: Any
    default_tol: Any
    max_steps: Any
    warm_start: tuple[PyTree, PyTree, Array] | None
    callback: Callable[..., Any] | None
    linear_solver: LinearSolver = static()
    least_squares: bool = static()
    has_aux: bool = static()
    history: int = static()
    verbose: bool = static()
    progress: bool = static()


@jit_numbers
def answer_request(request: Request) -> Solution:
    x0 = as_variables("x0", request.x0)
    flat = _flatten(request, x0)
    data = _data(request, flat)
    tol = jnp.where(request.default_tol, tolerance(None, flat.dtype), request.tol).astype(
        flat.dtype
    )
    valid = _is_valid(data) & (tol > 0)
    max_steps = jnp.where(valid, request.max_steps, 0).astype(jnp.int32)
    method, method_skeleton = split(request.method)
    controls = _start(request, flat, x0), tol, max_steps, valid, method

    poser = _Poser(flat, request.linear_solver, request.least_squares)
    history, watcher = request.history, _watcher(request, flat)

    def search(data: Data, controls: Any) -> Answer:
        start, tol, max_steps, valid, method = controls
        settings = Settings(tol, max_steps, history, watcher.observe if watcher else None)
        answer = method_skeleton.fill(method)._run(poser.for_search(data), start, settings)
        status = jnp.where(valid, answer.status, jnp.int32(Status.INVALID_INPUT))
        answer = answer._replace(status=status)
        return watcher.finish(answer) if watcher else answer

    with explaining_failure(flat.traced, flat.seen):
        answer = differentiable(search, poser.exact, flat.variables.size)(data, controls)
    return _solution(request, flat, answer)


def _watcher(request: Request, flat: FlatFunctions) -> Watcher | None:
    if not (request.verbose or request.progress or request.callback is not None):
        return None
    as_tree = unflatten = flat.variables.unflatten
    if request.passengers is not None:
        passengers = request.passengers.without_arrays()
        as_tree = lambda x: passengers.rejoin(unflatten(x))  # type: ignore[assignment]
    return Watcher(request.verbose, request.progress, request.callback, as_tree)


def _call(request: Request, function: Callable[..., Any] | None, x: PyTree) -> Any:
    if function is None:
        return None
    if request.passengers is not None:
        x = request.passengers.rejoin(x)
    # Fresh containers: a module that updates its own state may do so only in its own trace.
    call, args = jax.tree.map(lambda leaf: leaf, (function, request.args))
    return call(x, *args)


def _flatten(request: Request, x0: PyTree) -> FlatFunctions:
    name = "residuals" if request.least_squares else "f"

    def objective(x: PyTree) -> Any:
        output = _call(request, request.f, x)
        if request.has_aux and not (isinstance(output, tuple) and len(output) == 2):
            raise ValueError(f"{name} must return a pair (value, aux) when has_aux=True.")
        return output[0] if request.has_aux else output

    constraints = {
        key: functools.partial(_call, request, getattr(request, key)) for key in ("c", "ineq")
    }
    flat = flatten_functions({name: objective, **constraints}, x0)
    if not request.least_squares:
        check_objective("f", flat.objective.shapes, "has_aux=True if it returns (value, aux)")
    for key, layout in ((name, flat.objective), ("c", flat.eq), ("ineq", flat.ineq)):
        if layout.shapes is None and getattr(request, key, True) is not None:
            raise TypeError(f"{key} returned None. Is a return statement missing?")
    return flat


def _data(request: Request, flat: FlatFunctions) -> Data:
    omega = flat.eq.spread("omega", request.omega, "c's output", 0.0, flat.dtype)
    soft = flat.ineq.spread("ineq_omega", request.ineq_omega, "ineq's output", 0.0, flat.dtype)
    bounds = None
    if request.bounds is not None:
        bounds = (
            flat.variables.spread("bounds[0]", request.bounds[0], "x0", -jnp.inf, flat.dtype),
            flat.variables.spread("bounds[1]", request.bounds[1], "x0", jnp.inf, flat.dtype),
        )
    return Data(flat.parameters, jnp.concatenate([omega, soft]), bounds)


def _is_valid(data: Data) -> Array:
    valid = ((data.omega >= 0) & (data.omega < jnp.inf)).all()
    if data.bounds is None:
        return valid
    lower, upper = data.bounds
    return valid & ((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)).all()


def _start(request: Request, flat: FlatFunctions, x0: PyTree) -> Start:
    x = flat.variables.flatten(x0, flat.dtype)
    if request.warm_start is None:
        return Start(x)
    *multipliers, omega_tilde = request.warm_start
    shapes = lambda tree: [leaf.shape for leaf in jax.tree.leaves(tree)]
    given, wanted = shapes(multipliers), shapes([flat.eq.shapes, flat.ineq.shapes])
    if given != wanted:
        raise ValueError(
            f"warm_start has multipliers of shapes {given}, but the constraints have {wanted}."
        )
    return Start(x, flat.eq.flatten(multipliers, flat.dtype), omega_tilde.astype(flat.dtype))


class _Poser:
    """Builds the flat problem from its data. It keeps no tracers, as derivative rules need."""

    def __init__(self, flat: FlatFunctions, solver: LinearSolver, least_squares: bool) -> None:
        self.values, self.solver, self.least_squares = flat.values, solver, least_squares
        self.n_eq, self.n_residuals = flat.eq.size, flat.objective.size
        self.x = jax.ShapeDtypeStruct((flat.variables.size,), flat.dtype)
        self.backends: dict[bool, Backend] = {}

    def _backend(self, model: Model, second_order: bool) -> Backend:
        if second_order not in self.backends:
            self.backends[second_order] = self.solver.prepare(model, self.x, second_order)
        return self.backends[second_order]

    def _model(self, data: Data) -> Model:
        def model(x: Array) -> tuple[Array, Array]:
            output, rows = self.values(data.parameters, x)
            return jnp.sum(output**2) / 2 if self.least_squares else output[0], rows

        return model

    def _problem(self, data: Data, backend: Backend) -> Problem:
        return Problem(self._model(data), data.omega, self.n_eq, data.bounds, self.solver, backend)

    def exact(self, data: Data) -> Problem:
        return self._problem(data, self._backend(self._model(data), second_order=True))

    def for_search(self, data: Data) -> Problem:
        if not self.least_squares:
            return self.exact(data)
        stacked = lambda x: (
            jnp.zeros((), x.dtype),
            jnp.concatenate(self.values(data.parameters, x)),
        )
        inner = self._backend(stacked, second_order=False)
        return self._problem(data, GaussNewton(inner, stacked, self.n_residuals))


def _solution(request: Request, flat: FlatFunctions, answer: Answer) -> Solution:
    def like_x(v: Array) -> PyTree:
        cast = lambda leaf, like: leaf.astype(like.dtype)
        return jax.tree.map(cast, flat.variables.unflatten(v), flat.variables.shapes)

    def by_rows(v: Array) -> tuple[PyTree, PyTree]:
        return flat.eq.unflatten(v[: flat.eq.size]), flat.ineq.unflatten(v[flat.eq.size :])

    x, z = like_x(answer.x), answer.z
    lower, upper = like_x(jnp.where(z > 0, z, 0)), like_x(jnp.where(z < 0, -z, 0))
    names = "residuals" if request.least_squares else "f", "c", "ineq"
    return Solution(
        x=x,
        fun=answer.f,
        multipliers=Multipliers(*by_rows(answer.y), lower, upper),
        status=answer.status,
        steps=answer.steps,
        residuals=answer.residuals,
        history=answer.history,
        aux=_aux(request, flat, x, answer.status == Status.SUCCESS) if request.has_aux else None,
        _omega_tilde=answer.omega_tilde,
        _faulty=dict(zip(names, (answer.faulty[0], *by_rows(answer.faulty[1])), strict=True)),
    )


def _aux(request: Request, flat: FlatFunctions, x: PyTree, success: Array) -> PyTree:
    """f's second output at x. Like the rest of a failed solve, it is then a constant."""

    def aux(x: PyTree) -> PyTree:
        output = _call(request, request.f, x)[1]
        for leaf in jax.tree.leaves(output):
            if not (is_numeric(leaf) or isinstance(leaf, bool)):
                raise TypeError(f"With has_aux=True, aux must hold arrays, but holds {leaf!r}.")
        return output

    x = jax.tree.map(lambda v, seen: v.astype(seen.dtype), x, flat.seen)
    traced = trace(aux, x)
    hold = lambda v: jnp.where(success, v, jax.lax.stop_gradient(v))
    return traced.apply(jax.tree.map(hold, traced.parameters), x)
