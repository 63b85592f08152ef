"""One small problem for each entry point and linear solver, solved on a device and on the CPU.

Each problem has two parameters. The reference is a plain call on the CPU for one member at a time,
which shares neither the lanes nor the factorisations of an accelerator.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array
from large_problems import Heating

import almjax
from almjax import admm, convex

TARGETS = np.float32([[0.7, 0.5], [0.5, 0.7], [0.6, 0.6], [0.8, 0.4]])
_REST = np.full(7, 0.2, np.float32)
_MATRIX = np.random.default_rng(0).normal(size=(6, 4)).astype(np.float32)

# JAX keeps its default setting, so results are rounded to float32 in either precision.
PRECISIONS = {"float64": None, "float32": jnp.float32}


class Outcome(NamedTuple):
    """What is compared. A field that an entry point does not have is None."""

    x: Any
    status: Any = None
    gradient: Any = None


def _effort(q: Array, target: Array) -> Array:
    return jnp.sum((q - _REST) ** 2)


def _miss(q: Any, target: Any, xp: Any = jnp) -> Any:
    return xp.stack([xp.cos(q.cumsum()).mean(), xp.sin(q.cumsum()).mean()]) - target


def _arm(target: Array, **options: Any) -> almjax.Solution:
    return almjax.solve(_effort, _miss, _REST, (target,), **options)


def _band(target: Array, **options: Any) -> almjax.Solution:
    """A chain with bounds and one dense row, long enough for three blocks of the band."""
    f = lambda x: jnp.sum((x - target[0]) ** 2) + jnp.sum(jnp.diff(x) ** 4)
    c = lambda x: jnp.append(x[2::2] - jnp.sin(x[:-2:2] + x[1:-1:2]), x.mean() - target[1] / 2)
    options |= {"bounds": (-1, 0.7), "linear_solver": almjax.Sparse()}
    return almjax.solve(f, c, jnp.zeros(70), **options)


def _narrow_band(target: Array, **options: Any) -> almjax.Solution:
    """The same chain without its dense row, which an accelerator factors by cyclic reduction."""
    f = lambda x: jnp.sum((x - target[0]) ** 2) + target[1] * jnp.sum(jnp.diff(x) ** 4)
    c = lambda x: x[2::2] - jnp.sin(x[:-2:2] + x[1:-1:2])
    options |= {"bounds": (-1, 0.7), "linear_solver": almjax.Sparse()}
    return almjax.solve(f, c, jnp.zeros(70), **options)


def _fronts(target: Array, **options: Any) -> almjax.Solution:
    """A mesh that is wide enough for nested dissection to beat a band."""
    mesh = Heating(24)
    wanted = target[0] + target[1] * jnp.linspace(0, 1, mesh.side)
    options |= {"linear_solver": almjax.Sparse()}
    return almjax.solve(mesh.cost, mesh.equation, mesh.x0, (wanted,), **options)


def _large_dense(target: Array, **options: Any) -> almjax.Solution:
    """Above 64 variables, a dense matrix goes to the platform's library."""
    f = lambda x: jnp.sum(jnp.cosh(x - target[0] * jnp.linspace(0, 1, 80)))
    c = lambda x: jnp.mean(x**2) - target[1]
    return almjax.solve(f, c, jnp.ones(80), linear_solver=almjax.Dense(), **options)


def _nested(target: Array, **options: Any) -> almjax.Solution:
    inner = lambda p: almjax.solve(lambda y: (y - p) ** 2 + y**4, x0=0.0, **options).x
    f = lambda p: jnp.sum((jax.vmap(inner)(p) - target) ** 2)
    return almjax.solve(f, x0=jnp.zeros(2), **options)


def _first_order(target: Array, **options: Any) -> almjax.Solution:
    f, c = lambda x: jnp.sum((x - target) ** 2), lambda x: x.sum() - 1
    return almjax.solve(f, c, jnp.zeros(2), method=almjax.FirstOrder(optax.lbfgs()), **options)


def _fit(target: Array, **options: Any) -> almjax.Solution:
    t = jnp.linspace(-1, 1, 20)
    misfit = lambda p: p[0] * jnp.exp(-((t - p[1]) ** 2)) - target[1] * jnp.cos(t - target[0])
    return almjax.least_squares(misfit, x0=jnp.ones(2), **options)


def _misfit(x: Array, target: Array) -> Array:
    return jnp.sum((_MATRIX @ x - jnp.tile(target, 3)) ** 2)


def _lasso(target: Array, **options: Any) -> admm.Solution:
    return admm.solve(_misfit, admm.Prox(admm.prox_l1, 0.5), jnp.zeros(4), (target,), **options)


def _consensus(target: Array, **options: Any) -> admm.Solution:
    return admm.consensus(
        _misfit, None, jnp.zeros(4), data=jnp.stack([target, target**2]), **options
    )


def _conic(target: Array, **options: Any) -> convex.Solution:
    options |= {"cones": convex.SecondOrder(), "ineq": lambda x, _: jnp.append(x, 0.1)}
    return convex.conic(_misfit, None, jnp.zeros(4), (target,), **options)


def _barrier(target: Array, **options: Any) -> convex.Solution:
    return convex.barrier(_misfit, None, jnp.ones(4), (target,), ineq=lambda x, _: x, **options)


SOLVES: dict[str, Callable[..., Any]] = {
    "fronts": _fronts,
    "nested": _nested,
    "band": _band,
    "narrow band": _narrow_band,
    "dense": functools.partial(_arm, bounds=(0, 0.6), ineq=lambda q, _: q[0] - q[1]),
    "large dense": _large_dense,
    "matrix-free": functools.partial(_arm, linear_solver=almjax.MatrixFree()),
    "BFGS": functools.partial(_arm, hessian=almjax.BFGS()),
    "FirstOrder": _first_order,
    "least_squares": _fit,
    "admm.solve": _lasso,
    "admm.consensus": _consensus,
    "convex.conic": _conic,
    "convex.barrier": _barrier,
}


def with_gradient(name: str, precision: str) -> Callable[[Any], Outcome]:
    """Return one of `SOLVES` as a function of the target, with the gradient of a sum over x."""

    def loss(target: Array) -> tuple[Array, Any]:
        sol = SOLVES[name](target, precision=PRECISIONS[precision])
        return jnp.sum(np.cos(np.arange(sol.x.size) / 3) * sol.x.ravel()), sol

    def member(target: Any) -> Outcome:
        gradient, sol = jax.grad(loss, has_aux=True)(target)
        return Outcome(sol.x, sol.status, gradient)

    return member


def _plain_call(precision: str) -> Outcome:
    member = with_gradient("dense", precision)
    outcomes = [member(jnp.asarray(target)) for target in TARGETS]
    if outcomes[0].x.devices() != jnp.zeros(1).devices():
        raise AssertionError(f"The result is on {outcomes[0].x.devices()}, not the default device.")
    return _stacked(outcomes)


def _solve_batch(precision: str) -> Outcome:
    options = {"devices": list(jnp.zeros(1).devices()), "precision": PRECISIONS[precision]}
    sol = almjax.solve_batch(_effort, _miss, _REST, (TARGETS,), bounds=(0, 0.6), **options)
    return Outcome(sol.x, sol.status)


def _minimize(xp: Any, precision: str) -> Outcome:
    f = lambda q: xp.sum(xp.cosh(q - _REST))
    row = {"type": "eq", "fun": _miss, "args": (TARGETS[0], xp)}
    with warnings.catch_warnings(action="ignore", category=scipy.optimize.OptimizeWarning):
        result = almjax.minimize(f, _REST, constraints=row)
    return Outcome(result.x, int(result.status))


def _training(precision: str) -> Outcome:
    optimizer = optax.chain(almjax.optax_malm(lambda x: x @ x - 2), optax.sgd(0.05))

    def step(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        x, state = carry
        updates, state = optimizer.update(jnp.ones_like(x), state, x)
        return optax.apply_updates(x, updates), state

    with jax.enable_x64(precision == "float64"):  # `optax_malm` computes in the caller's dtype.
        x = jnp.array([-2.0, 0.5])
        return Outcome(np.asarray(jax.lax.fori_loop(0, 2000, step, (x, optimizer.init(x)))[0]))


# These run on the default device, and are called in the same way for the reference.
CALLS: dict[str, Callable[[str], Outcome]] = {
    "plain call": _plain_call,
    "solve_batch": _solve_batch,
    "optax_malm": _training,
    "minimize": functools.partial(_minimize, jnp),
    "minimize in NumPy": functools.partial(_minimize, np),
}
CHECKS = [
    (name, precision)
    for name in SOLVES | CALLS
    for precision in PRECISIONS
    if precision == "float64" or not name.startswith("minimize")  # It has no other precision.
]


def _stacked(outcomes: list[Outcome]) -> Outcome:
    return jax.tree.map(lambda *parts: np.stack(parts), *outcomes)


def compare(found: Outcome, expected: Outcome, allowed: float) -> float:
    """Return the largest difference, relative to the largest entry of x or of the gradient.

    Raises:
        AssertionError: If that exceeds `allowed` or is NaN, if the statuses differ, or if the
            reference failed, since two failures that agree would show nothing.
    """
    if expected.status is not None and np.any(expected.status != almjax.Status.SUCCESS):
        raise AssertionError(f"The reference failed, with the statuses {expected.status}.")
    if not np.array_equal(found.status, expected.status):
        raise AssertionError(f"The statuses are {found.status}, and {expected.status} on the CPU.")
    errors = []
    for field in ["x"] if expected.gradient is None else ["x", "gradient"]:
        ours, theirs = np.asarray(getattr(found, field)), np.asarray(getattr(expected, field))
        errors.append(float(abs(ours - theirs).max() / abs(theirs).max()))
        if not errors[-1] <= allowed:
            raise AssertionError(f"The {field} differs from the CPU's by {errors[-1]:.1e}.")
    return max(errors)


def tolerance(name: str, precision: str) -> float:
    """Return the difference that is allowed. `FirstOrder` computes in the caller's float32."""
    return 1e-5 if precision == "float64" and name != "FirstOrder" else 5e-3


def reference(name: str, precision: str) -> Outcome:
    """Return what the CPU finds."""
    with jax.enable_x64(False), jax.default_device(jax.devices("cpu")[0]):
        if name in CALLS:
            return CALLS[name](precision)
        return _stacked(list(map(with_gradient(name, precision), TARGETS)))


def check(name: str, precision: str) -> float:
    """Compare the default device with the CPU. A solve is compiled both alone and as a batch."""
    expected, allowed = reference(name, precision), tolerance(name, precision)
    with jax.enable_x64(False):
        if name in CALLS:
            return compare(CALLS[name](precision), expected, allowed)
        member = with_gradient(name, precision)
        alone = compare(_stacked(list(map(jax.jit(member), TARGETS))), expected, allowed)
        return max(alone, compare(jax.jit(jax.vmap(member))(TARGETS), expected, allowed))
