"""Run Ipopt, through CasADi, on functions written in JAX.

Ipopt gets exact first and second derivatives, sparse and compiled. Its time excludes set-up,
compilation and every evaluation of the functions and their derivatives, so the detour through
Python costs it nothing. That favours Ipopt: almjax's times include its evaluations.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np

from almjax._linear.compressed import CompressedHessian, CompressedJacobian
from almjax._sparsity import detect, patterns, products
from almjax._sparsity.colouring import outliers

Function = Callable[[jax.Array], jax.Array]


class IpoptResult(NamedTuple):
    x: np.ndarray
    success: bool
    iterations: int
    seconds: float


class _Compiled(casadi.Callback):
    """A JAX function as a CasADi one. Each result lists its nonzeros column by column."""

    def __init__(self, name: str, function: Callable, sizes: list[int], results: list[Any]) -> None:
        super().__init__()
        self.sizes, self.results, self.seconds = sizes, results, 0.0
        self.function = jax.jit(function).lower(*map(np.zeros, sizes)).compile()
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self.sizes)

    def get_n_out(self) -> int:
        return len(self.results)

    def get_sparsity_in(self, k: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self.sizes[k])

    def get_sparsity_out(self, k: int) -> casadi.Sparsity:
        return self.results[k]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        start = time.perf_counter()
        arrays = [
            np.frombuffer(buffer).copy() if buffer else np.zeros(size)
            for buffer, size in zip(arguments, self.sizes, strict=True)
        ]
        for buffer, value in zip(results, self.function(*arrays), strict=True):
            if buffer:
                np.frombuffer(buffer)[:] = value
        self.seconds += time.perf_counter() - start
        return 0


def _by_column(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> tuple[Any, Any]:
    """The CasADi pattern of these entries, and the order in which it stores them."""
    order = np.lexsort((rows, columns))
    starts = np.searchsorted(columns[order], np.arange(shape[1] + 1))
    return casadi.Sparsity(*shape, starts.tolist(), rows[order].tolist()), order


def _jacobian(model: Callable, x: Any) -> tuple[Any, Function]:
    pattern = detect.jacobian_pattern(model, x)
    compressed = CompressedJacobian(pattern, outliers(patterns.lengths(pattern), cost=2))
    layout, reverse_only = compressed.layout, products.is_reverse_only(model, x)
    dense_rows, dense_columns = patterns.pairs(pattern[compressed.dense_rows])
    rows = np.append(layout.rows, compressed.dense_rows[dense_rows])
    sparsity, order = _by_column(rows, np.append(layout.columns, dense_columns), pattern.shape)
    places = np.append(layout.places, layout.size + dense_rows * x.size + dense_columns)[order]

    def entries(x: jax.Array) -> jax.Array:
        times = products.jacobian_times(model, x, reverse_only)
        matrix = compressed.evaluate(times, products.jacobian_transpose_times(model, x), x.dtype)
        return jnp.append(matrix.values, matrix.dense)[places]

    return sparsity, entries


def _hessian(model: Callable, x: Any) -> tuple[Any, Callable]:
    compressed = CompressedHessian(detect.hessian_pattern(model, x))
    layout, reverse_only = compressed.layout, products.is_reverse_only(model, x)
    upper = layout.rows <= layout.columns
    sparsity, order = _by_column(layout.rows[upper], layout.columns[upper], layout.shape)

    def entries(x: jax.Array, _: Any, weight: jax.Array, y: jax.Array) -> list[jax.Array]:
        def weighted(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            f, rows = model(x)
            return weight[0] * f, rows

        times = products.hessian_times(weighted, x, -y, reverse_only)
        return [compressed.evaluate(times, x.dtype).values[layout.places[upper][order]]]

    return sparsity, entries


def solve_with_ipopt(
    f: Function,
    eq: Function | None,
    ineq: Function | None,
    x0: np.ndarray,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    repeats: int = 1,
    **options: Any,
) -> IpoptResult:
    """Minimise f subject to eq = 0, ineq ≥ 0 and the bounds. Needs JAX in 64-bit mode.

    `options` are Ipopt's own, such as `tol` or `max_iter`. The time is the least of `repeats`.
    """
    x = jax.ShapeDtypeStruct(np.shape(x0), np.dtype(float))
    eq, ineq = (function or (lambda x: x[:0]) for function in (eq, ineq))
    rows = lambda x: jnp.concatenate([eq(x), ineq(x)])
    model = lambda x: (f(x), rows(x))
    n, m, n_eq = x.size, jax.eval_shape(rows, x).size, jax.eval_shape(eq, x).size
    jacobian_pattern, jacobian = _jacobian(model, x)

    dense = casadi.Sparsity.dense
    functions = {
        "f": _Compiled("f", lambda x: [f(x)], [n], [dense(1)]),
        "g": _Compiled("g", lambda x: [rows(x)], [n], [dense(m)]),
    }
    derivatives = {
        "grad_f": _Compiled(
            "grad_f", lambda x, _: jax.value_and_grad(f)(x), [n, 0], [dense(1), dense(n)]
        ),
        "jac_g": _Compiled(
            "jac_g", lambda x, _: (rows(x), jacobian(x)), [n, 0], [dense(m), jacobian_pattern]
        ),
    }
    if options.get("hessian_approximation") != "limited-memory":
        pattern, hessian = _hessian(model, x)
        derivatives["hess_lag"] = _Compiled("hess_lag", hessian, [n, 0, 1, m], [pattern])
    symbol = casadi.MX.sym("x", n)
    solver = casadi.nlpsol(
        "peer",
        "ipopt",
        {"x": symbol} | {name: function(symbol) for name, function in functions.items()},
        {
            **derivatives,
            "ipopt": {"print_level": 0, "sb": "yes", **options},
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "print_time": False,
            "error_on_fail": False,
            "show_eval_warnings": False,
        },
    )

    evaluating = lambda: sum(function.seconds for function in (functions | derivatives).values())
    upper_rows = np.where(np.arange(m) < n_eq, 0, np.inf)
    arguments = {"x0": x0, "lbx": lower, "ubx": upper, "lbg": 0, "ubg": upper_rows}
    arguments = {name: casadi.DM(value) for name, value in arguments.items()}
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter() - evaluating()
        found = solver(**arguments)
        seconds.append(time.perf_counter() - evaluating() - start)
    stats = solver.stats()
    x_found = np.array(found["x"]).ravel()
    return IpoptResult(x_found, stats["success"], stats.get("iter_count", 0), min(seconds))
