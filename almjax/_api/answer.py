"""The compiled part of a solve: a request in, a flat problem, a method, and a `Solution` out."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.checks import check_size, tolerance
from .._core.layout import Layout
from .._core.precision import Precision
from .._core.trees import merged, parted, split
from .._engine.certificate import certify
from .._fits.covariance import MATRICES
from .._inputs.derivatives import explaining_failure
from .._inputs.handles import lending_callback
from .._inputs.length import warning_of_length
from .._inputs.request import Request
from .._inputs.staging import Staged
from .._inputs.variables import FixedLeaves, shapes_in
from .._outputs.summary import Summary
from .._problem import Answer, Settings, Start
from .._solution import Multipliers, Solution
from .._status import Status
from .._transforms.batching import memberwise
from .._transforms.derivative import Convention, searched, with_derivative
from .._transforms.float64 import jit_in_precision
from .._transforms.implicit import Data, implicit_changes, is_differentiable
from .._transforms.jit import jit_numbers
from .poser import Poser
from .smoothing import smoothed_changes
from .watch import Watcher

PyTree = Any


class _Controls(NamedTuple):
    """What steers the search, and has no bearing on the solution's derivative."""

    start: Start
    tol: Array
    max_steps: Array
    valid: Array
    method: list[Any]
    callback: list[Any]


@lending_callback
def answer_request(request: Request) -> Solution:
    aux, precision = request.functions.aux, request.precision
    if aux is None:
        return _answer(precision, request)
    functions = dataclasses.replace(request.functions, aux=None)
    solution = _answer(precision, dataclasses.replace(request, functions=functions))
    found = _aux(aux, solution.x, solution.status, precision, request.convention)
    return dataclasses.replace(solution, aux=found)


@jit_in_precision
def _answer(precision: Precision, request: Request) -> Solution:
    by_name, shapes = request.functions.by_name, shapes_in(precision.of_model, request.x0)
    with warning_of_length(by_name), explaining_failure(by_name, shapes):
        return _solve(request)


def _solve(request: Request) -> Solution:
    poser, (eq, ineq) = Poser(request), request.functions.rows
    variables, dtype = Layout.of(request.x0), poser.x.dtype
    if request.covariance:
        n, rows = variables.size, poser.n_residuals + eq.size + ineq.size
        check_size(
            "covariance",
            MATRICES * n * (n + rows),
            dtype,
            f"It is dense, and x0 has {n:,} entries.",
        )
    omega = eq.spread("omega", request.omega, "c's output", 0.0, dtype)
    soft = ineq.spread("ineq_omega", request.ineq_omega, "ineq's output", 0.0, dtype)
    bounds = request.bounds and (
        variables.spread("bounds[0]", request.bounds[0], "x0", -jnp.inf, dtype),
        variables.spread("bounds[1]", request.bounds[1], "x0", jnp.inf, dtype),
    )
    limits: Any = request.ineq_bounds and tuple(
        jnp.pad(ineq.spread(f"ineq_bounds[{k}]", side, "ineq's output", none, dtype), (eq.size, 0))
        for k, (side, none) in enumerate(zip(request.ineq_bounds, (-jnp.inf, jnp.inf), strict=True))
    )
    smoothing = jax.tree.map(lambda mu: jax.lax.stop_gradient(mu).astype(dtype), request.smoothing)
    parameters, has_bounds = split(request.functions)[0], bool(ineq.size or bounds)
    x_scale, scales_valid = _spread_scales(request.x_scale, variables, dtype)
    data = Data(parameters, jnp.concatenate([omega, soft]), bounds, limits, smoothing, x_scale)

    tol = jnp.where(request.default_tol, tolerance(None, dtype), request.tol.astype(dtype))
    valid = _is_valid(data) & scales_valid & (tol > 0)
    if (loss := request.functions.loss) is not None:
        valid &= (loss.scale > 0) & (loss.scale < jnp.inf)
    given = request.x0, request.multipliers, request.omega_tilde
    x0, y0, omega_tilde = (Layout.flatten(v, dtype) for v in given)
    start = Start(x0, y0, omega_tilde, resumes=request.last_status != Status.SUCCESS)
    method, method_skeleton = split(request.method)
    max_steps = jnp.where(valid, request.max_steps, 0).astype(jnp.int32)
    check_size("history", 8 * request.history, dtype, "Ask for fewer entries.")
    history, watcher = request.history, _watcher(request, variables)

    def settings(data: Data, controls: _Controls) -> Settings:
        observe: Any = watcher and watcher.observer(controls.callback, poser.summary(data))
        return Settings(controls.tol, controls.max_steps, history, observe)

    def opened(data: Data, controls: _Controls) -> Start:
        method = method_skeleton.fill(controls.method)
        return method._open(poser.for_search(data), controls.start, settings(data, controls))

    def confirm(data: Data, controls: _Controls) -> tuple[Answer, Array]:
        answer, proved = certify(poser.for_search(data), controls.start, settings(data, controls))
        return answer, proved & controls.valid

    def finish(data: Data, controls: _Controls) -> Answer:
        method = method_skeleton.fill(controls.method)
        answer = method._run(poser.for_search(data), controls.start, settings(data, controls))
        status = jnp.where(controls.valid, answer.status, jnp.int32(Status.INVALID_INPUT))
        if poser.least_squares:  # A sum of squares is bounded below, even where x runs off.
            status = jnp.where(status == Status.UNBOUNDED, jnp.int32(Status.STALLED), status)
        answer = answer._replace(status=status)
        return watcher.finish(answer) if watcher else answer

    def search(data: Data, controls: _Controls) -> Answer:
        if not request.method._opens(poser.for_search(data), controls.start):
            return memberwise(finish, diverging=has_bounds)(data, controls)
        if watcher:  # Each member of a batch shows all of its steps before the next begins.
            both = lambda data, given: finish(data, given._replace(start=opened(data, given)))
            return memberwise(both)(data, controls)
        controls = controls._replace(start=memberwise(opened)(data, controls))
        if poser.least_squares:  # A fit's first pass is as cheap as a certificate would be.
            return memberwise(finish, diverging=has_bounds)(data, controls)
        return memberwise(finish, shortcut=confirm)(data, controls)

    changes = implicit_changes(poser.exact)
    if has_bounds and smoothing is not None:
        changes = smoothed_changes(poser.exact, variables.size, changes)
    controls = _Controls(start, tol, max_steps, valid, method, split(request.callback)[0])
    answer = searched(search, data, controls)
    answer = with_derivative(answer, data, changes, request.convention)
    spread = poser.covariance(data, answer, request.convention) if request.covariance else None
    differentiable = jnp.bool_(False)
    if poser.no_hessian is None:
        differentiable = is_differentiable(poser.exact, data, answer)
    return _solution(request, answer, poser.summary(data), spread, differentiable)


def _spread_scales(given: PyTree, variables: Layout, dtype: Any) -> tuple[Array | None, Any]:
    """Return `x_scale` as a vector, with 0 for a leaf left out, and whether it is valid."""
    if given is None:
        return None, True
    spread = lambda missing: variables.spread("x_scale", given, "x0", missing, dtype)
    return jax.lax.stop_gradient(spread(0.0)), ((spread(1.0) > 0) & (spread(1.0) < jnp.inf)).all()


def _watcher(request: Request, variables: Layout) -> Watcher | None:
    if not (request.verbose or request.progress or request.callback is not None):
        return None
    fixed_leaves = request.fixed_leaves
    rejoin = (lambda x: x) if fixed_leaves is None else fixed_leaves.rejoin
    as_tree = lambda x: rejoin(variables.unflatten(x))
    return Watcher(request.verbose, request.progress, request.callback, as_tree)


def _is_valid(data: Data) -> Array:
    valid = ((data.omega >= 0) & (data.omega < jnp.inf)).all()
    for lower, upper in filter(None, (data.bounds, data.limits)):
        valid &= ((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)).all()
    if data.smoothing is not None:
        valid &= (data.smoothing >= 0) & (data.smoothing < jnp.inf)
    return valid


def _solution(
    request: Request, answer: Answer, summary: Summary, spread: Array | None, differentiable: Array
) -> Solution:
    functions, variables = request.functions, Layout.of(request.x0)
    eq, ineq = functions.rows

    def like_x(v: Array) -> PyTree:
        cast = lambda leaf, like: leaf.astype(like.dtype)
        return jax.tree.map(cast, variables.unflatten(v), variables.shapes)

    def by_rows(v: Array) -> tuple[PyTree, PyTree]:
        return eq.unflatten(v[: eq.size]), ineq.unflatten(v[eq.size :])

    x, z = like_x(answer.x), answer.z
    lower, upper = like_x(jnp.where(z > 0, z, 0)), like_x(jnp.where(z < 0, -z, 0))
    names = functions.objective_name, "c", "ineq"
    objective, rows = (jax.lax.stop_gradient(v).astype(answer.f.dtype) for v in answer.faulty)
    return Solution(
        x=x,
        fun=answer.f,
        multipliers=Multipliers(*by_rows(answer.y), lower, upper),
        status=answer.status,
        steps=answer.steps,
        residuals=answer.residuals,
        history=answer.history,
        aux=None,
        _omega_tilde=answer.omega_tilde,
        _faulty=dict(zip(names, (objective, *by_rows(rows)), strict=True)),
        _summary=jnp.asarray(summary.packed()),
        differentiable=differentiable,
        covariance=spread,
    )


class _Aux(NamedTuple):
    status: Array
    reals: list[Array]


@jit_numbers
def _aux(
    aux: Staged, x: PyTree, status: Array, precision: Precision, convention: Convention
) -> PyTree:
    """Return f's second output at x. After a failure it has the derivative that the rest has."""
    arrays, skeleton = split((aux, x))
    is_real = [jnp.issubdtype(v.dtype, jnp.inexact) for v in jax.tree.leaves(aux.output)]

    def evaluate(arrays: list[Any]) -> tuple[list[Array], list[Array]]:
        function, x = skeleton.fill(arrays)
        output = function(jax.tree.map(lambda v: v.astype(precision.given), x))
        return parted(is_real, jax.tree.leaves(output))

    reals, others = evaluate(jax.lax.stop_gradient(arrays))
    changes = lambda motion, _: {"reals": motion.push(lambda arrays: evaluate(arrays)[0])}
    reals = with_derivative(_Aux(status, reals), arrays, changes, convention).reals
    return jax.tree.unflatten(jax.tree.structure(aux.output), merged(is_real, reals, others))


def with_fixed_leaves(solution: Solution, fixed_leaves: FixedLeaves | None) -> Solution:
    """The solution, with the leaves of x0 that are no variables back in their places."""
    if fixed_leaves is None:
        return solution
    return dataclasses.replace(solution, x=fixed_leaves.rejoin(solution.x))
