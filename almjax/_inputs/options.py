"""The keyword arguments of `solve`, and their checks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.checks import check_callable, check_positive, check_scalar, check_stopping
from .._core.record import record, static
from .._fits.loss import NAMES, Loss
from .._linear.interface import LinearSolver
from .._methods.interface import Method
from .._methods.presets import MALM
from .._solution import Multipliers, Solution
from .._transforms.derivative import Convention
from .arguments import as_floats

PyTree = Any

_FLAG = (int, np.bool_), "True or False"


@record
class Implicit:
    """How a solve is differentiated: implicitly, through its optimality conditions.

    Examples:
        >>> import jax, almjax
        >>> def ramp(p):
        ...     smooth = almjax.Implicit(smoothing=0.25)
        ...     f = lambda x: (x - p) ** 2 / 2
        ...     return almjax.solve(f, x0=1.0, bounds=(0, None), derivative=smooth).x
        >>> print(ramp(-0.75), jax.grad(ramp)(-0.75).round(3))
        0.0 0.2

    Attributes:
        smoothing: μ ≥ 0, in the units of f. The solution stays exact, but its derivative is that
            of the minimiser of f − μ Σ log(gap), over the gaps of bounds and hard inequalities.
            So a saturated variable still passes on a gradient. It costs a second solve.
        unconverged: Whether a solve that ran out of steps is differentiated too, at its last
            point.
        skip_failures: Whether a derivative that was not found is zero. Otherwise it is NaN, unless
            its tangent or cotangent is zero, as for a member that `jnp.where` masks out.
    """

    smoothing: Any = 0.0
    unconverged: bool = static(False)
    skip_failures: bool = static(False)

    def __post_init__(self) -> None:
        check_scalar("smoothing", self.smoothing, lambda v: (v >= 0) & (v < np.inf), "non-negative")
        for name in "unconverged", "skip_failures":
            if not isinstance(value := getattr(self, name), _FLAG[0]):
                raise TypeError(f"{name} must be {_FLAG[1]}, not {value!r}.")


def convention_of(derivative: Any, smooths: bool = True) -> Convention:
    """Check the argument `derivative`, for a solver that `smooths` or one that cannot."""
    if not isinstance(derivative, Implicit):
        wanted = "an instance such as almjax.Implicit(skip_failures=True)"
        raise TypeError(f"derivative must be {wanted}, not {derivative!r}.")
    if not smooths and (isinstance(derivative.smoothing, jax.core.Tracer) or derivative.smoothing):
        raise ValueError("derivative has smoothing, which only almjax.solve and its kin offer.")
    return Convention(bool(derivative.unconverged), bool(derivative.skip_failures))


@record
class BFGS:
    """A quasi-Newton Hessian of the Lagrangian, for a model whose second derivatives are dear.

    It is chosen by itself where JAX cannot take them. The update is Powell's damped one, on a full
    matrix with `Dense`, and on the last 12 steps with another linear solver. The model and its
    first derivatives are evaluated once at each point. At the end, a few differences of
    gradients tell a minimum from a saddle.

    Examples:
        >>> import almjax, jax.numpy as jnp
        >>> sol = almjax.solve(jnp.sum, lambda x: x @ x - 2, [-2.0, 0.5], hessian=almjax.BFGS())
        >>> print(sol.x.round(3))
        [-1. -1.]
    """


_EXPECTED: dict[str, tuple[Any, str]] = {
    "method": (Method, "an instance such as almjax.MALM()"),
    "linear_solver": ((type(None), LinearSolver), "an instance such as almjax.Sparse(), or None"),
    "warm_start": ((type(None), Solution, Multipliers), "a Solution, Multipliers or None"),
    "hessian": ((type(None), BFGS), "almjax.BFGS() or None"),
    "has_aux": _FLAG,
    "verbose": _FLAG,
    "progress": _FLAG,
}


class Options(NamedTuple):
    """As `solve` documents them."""

    omega: PyTree = 0.0
    ineq: Callable[..., Any] | None = None
    ineq_omega: PyTree = 0.0
    ineq_bounds: tuple[PyTree, PyTree] = (0, None)
    bounds: tuple[PyTree, PyTree] | None = None
    method: Method = MALM()
    linear_solver: LinearSolver | None = None
    tol: Any = None
    max_steps: Any = None
    warm_start: Solution | Multipliers | None = None
    derivative: Implicit = Implicit()
    hessian: BFGS | None = None
    precision: Any = None
    x_scale: PyTree = None
    has_aux: bool = False
    history: int = 0
    verbose: bool = False
    progress: bool = False
    callback: Callable[..., Any] | None = None

    @classmethod
    def passed_to(cls, caller: str, options: dict[str, Any]) -> "Options":
        if unknown := options.keys() - cls._fields:
            raise TypeError(f"{caller}() got an unexpected keyword argument {unknown.pop()!r}")
        return cls(**options)

    @property
    def step_limit(self) -> Any:
        return self.method._default_max_steps() if self.max_steps is None else self.max_steps

    def check(self) -> None:
        """Those that can be checked without x0."""
        check_callable("ineq", self.ineq, optional=True)
        check_callable("callback", self.callback, optional=True)
        for name, (kind, wanted) in _EXPECTED.items():
            if not isinstance(value := getattr(self, name), kind):
                raise TypeError(f"{name} must be {wanted}, not {value!r}.")
        if self.hessian is not None and not self.method._needs_hessian:
            raise ValueError(f"hessian has no use with {type(self.method).__name__}.")
        if type(self.history) is not int or self.history < 0:
            raise TypeError(
                f"history must be a number of entries, such as 100, not {self.history!r}."
            )
        check_stopping(self.tol, self.step_limit)


class Fit(NamedTuple):
    """The arguments that `least_squares` adds."""

    loss: Loss | None
    covariance: bool

    @classmethod
    def checked(cls, loss: Any, f_scale: Any, covariance: Any) -> "Fit":
        if not (isinstance(loss, str) and loss in NAMES):
            raise ValueError(f"loss must be one of {', '.join(map(repr, NAMES))}, not {loss!r}.")
        check_positive("f_scale", f_scale)
        if not isinstance(covariance, _FLAG[0]):
            raise TypeError(f"covariance must be {_FLAG[1]}, not {covariance!r}.")
        return cls(None if loss == "linear" else Loss(as_floats(f_scale), loss), bool(covariance))
