"""The flat problem that every method solves, and the flat answer that it gives."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._core.fusion import sharing_work
from ._linear.interface import Backend, Hessian, Jacobian, LinearSolver, Model
from ._linear.kkt import InexactRows
from ._solution import History, Residuals

T = TypeVar("T")

INACTIVE, WEAK, ACTIVE = map(np.int32, range(3))


class Linearisation(NamedTuple):
    """Values and first derivatives at one x."""

    f: Array
    rows: Array
    gradient: Array
    jacobian: Jacobian


class Units(NamedTuple):
    """A size for each variable, for each row and for f."""

    x: Array
    rows: Array
    objective: Array

    @property
    def penalty(self) -> Array:
        """The unit of ω and ω̃ for each row."""
        return self.rows * (self.rows / self.objective)

    @property
    def multipliers(self) -> Array:
        return self.objective / self.rows


class RoundedData(NamedTuple):
    """What a solve in float64 knows of data in float32. See `_core/rounded_data.py`."""

    error: Array
    """Their relative error, or 0 if they look exact."""
    coarse: Callable[[], "Problem"]
    """Poses the problem with those data rounded further."""


class Problem(NamedTuple):
    """Minimise f + Σ violation²/(2ω) within the bounds.

    The rows are the equalities followed by the inequalities. ω = 0 marks a hard row.
    """

    model: Model
    omega: Array
    n_eq: int
    bounds: tuple[Array, Array] | None
    linear_solver: LinearSolver
    backend: Backend
    limits: tuple[Array, Array] | None = None
    """For every row, with zeros for an equality. None means g ≥ 0."""
    rounded: RoundedData | None = None
    """None if no data can have been rounded to float32."""
    x_scale: Array | None = None
    """The user's scale for each variable, or 0 for one that is to be estimated."""
    divisors: Units | None = None
    """What `in_units` has divided the user's variables, rows and f by."""

    @property
    def user_units(self) -> Units:
        """What a size of 1 in the user's own variables, rows and f is in this problem."""
        one = jnp.ones((), self.omega.dtype)
        return jax.tree.map(jnp.reciprocal, self.divisors) or Units(one, one, one)

    @property
    def n_ineq(self) -> int:
        return self.omega.size - self.n_eq

    @property
    def has_bounds(self) -> bool:
        """Whether a variable has a bound, or a slack."""
        return self.bounds is not None or self.n_ineq > 0

    @property
    def is_ineq(self) -> Array:
        return jnp.asarray(np.arange(self.omega.size) >= self.n_eq)

    @property
    def row_limits(self) -> tuple[Array, Array]:
        zeros = jnp.zeros_like(self.omega)
        return self.limits or (zeros, jnp.where(self.is_ineq, jnp.inf, zeros))

    @property
    def hard(self) -> Array:
        return self.omega == 0

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.omega.dtype).eps)

    def derived(self, derive: Callable[["Problem"], "Problem"]) -> "Problem":
        """Return `derive(self)`, whose problem with coarser data is derived in the same way."""
        if (rounded := self.rounded) is None:
            return derive(self)
        coarse = lambda: derive(rounded.coarse())
        return derive(self)._replace(rounded=rounded._replace(coarse=coarse))

    def in_units(self, units: Units) -> "Problem":
        """The same problem over x / units.x. With powers of two, no rounding is added."""
        return self.derived(lambda problem: problem._divided_by(units))

    def _divided_by(self, units: Units) -> "Problem":
        def model(x: Array) -> tuple[Array, Array]:
            f, rows = self.model(x * units.x)
            return f / units.objective, rows / units.rows

        return self._replace(
            model=model,
            omega=self.omega / units.rows * units.multipliers,
            bounds=self.bounds and (self.bounds[0] / units.x, self.bounds[1] / units.x),
            backend=self.backend.in_units(*units),
            limits=self.limits and (self.limits[0] / units.rows, self.limits[1] / units.rows),
            x_scale=None if self.x_scale is None else self.x_scale / units.x,
            divisors=jax.tree.map(jnp.divide, units, self.user_units),
        )

    def inexact_rows(self, x: Array, noise: Array, scale: Array) -> InexactRows | None:
        """Return what a linear solve at x needs to know of rounded data, if there may be any."""
        if (rounded := self.rounded) is None:
            return None
        coarse = lambda y: jax.vjp(lambda x: rounded.coarse().model(x)[1], x)[1](y)[0]
        return InexactRows(noise, scale, coarse)

    def lagrangian_gradient(self, x: Array, y: Array) -> Array:
        """∇f − Jᵀy from the user's own functions, whatever a linear solver takes J to be."""
        return jax.vjp(self.model, x)[1]((jnp.ones((), x.dtype), -y))[0]

    def linearise(self, x: Array) -> Linearisation:
        """Return the values and the first derivatives at x."""
        return self._together(lambda: self._linearise(x))

    def expand(self, x: Array, y: Array) -> tuple[Linearisation, Hessian]:
        """Also return the Lagrangian's Hessian at (x, y)."""
        return self._together(lambda: (self._linearise(x), self.backend.hessian(self.model, x, y)))

    def gradient_at(self, x: Array, y: Array, first: Linearisation) -> Array:
        """Return ∇f − Jᵀy, given the `first` derivatives at x."""
        if self.linear_solver.trusts_pattern:  # A wrong pattern must not pass for a solution.
            return self.lagrangian_gradient(x, y)
        _, _, f_gradient, jacobian = first
        return f_gradient - jacobian.transpose_times(y)

    def _linearise(self, x: Array) -> Linearisation:
        (f, rows), gradient = jax.value_and_grad(self.model, has_aux=True)(x)
        return Linearisation(f, rows, gradient, self.backend.jacobian(self.model, x))

    def _together(self, evaluate: Callable[[], T]) -> T:
        return sharing_work(evaluate) if self.backend.stores_derivatives else evaluate()

    def movable(self, v: Array) -> Array:
        """v, with zeros for the variables that equal bounds fix."""
        return v if self.bounds is None else jnp.where(self.bounds[0] < self.bounds[1], v, 0)

    def clip(self, x: Array) -> Array:
        return x if self.bounds is None else jnp.clip(x, *self.bounds)

    def violation(self, rows: Array) -> Array:
        """c, and by how much g lies beyond its limits."""
        if self.limits is not None:
            return rows - jnp.clip(rows, *self.limits)
        return jnp.where(self.is_ineq, jnp.minimum(rows, 0), rows) if self.n_ineq else rows

    def admissible(self, y: Array) -> Array:
        """y, positive only where a row has a lower limit and negative only with an upper one."""
        if self.limits is not None:
            return jnp.where(jnp.isfinite(jnp.where(y > 0, *self.limits)), y, 0)
        return jnp.where(self.is_ineq, jnp.maximum(y, 0), y) if self.n_ineq else y

    def margins(self, rows: Array) -> Array:
        """Each row less its nearer limit, or 0 if it has none."""
        if self.limits is None:
            return rows
        below, above = rows - self.limits[0], rows - self.limits[1]
        nearer = jnp.where(abs(below) <= abs(above), below, above)
        return jnp.where(jnp.isinf(nearer), 0, nearer)

    def penalty(self, rows: Array) -> Array:
        """Each row's part of the objective."""
        violation = self.violation(rows)
        return jnp.where(self.hard, 0, violation * (violation / self.omega) / 2)


class Start(NamedTuple):
    """Where a solve begins. Without `y` it is cold."""

    x: Array
    y: Array | None = None
    omega_tilde: Array | None = None
    """Zeros leave it to the schedule."""
    warm: Array | bool = True
    """Whether to use the two above."""
    resumes: Array | bool = False
    """Whether it continues an unfinished solve, whose progress the opening would throw away."""
    steps: Array | int = 0
    """The steps that the opening has taken, with their `history`."""
    history: History | None = None
    stopped: Array | bool = False
    """Whether the user's callback has ended the solve at x."""

    def multipliers(self, like: Array) -> Array:
        """Return y for the rows of `like`, with zeros for a cold start and a fit's residuals."""
        if self.y is None:
            return jnp.zeros_like(like)
        y = jnp.where(self.warm & jnp.isfinite(self.y), self.y, 0)
        return jnp.pad(y, (like.size - y.size, 0))


class Settings(NamedTuple):
    tol: Array
    max_steps: Array
    history: int = 0
    observe: Callable[[Array, Array, History, Array, Array, Array], Array] | None = None
    """Called with the step count, x, a history entry, the status, y and z. True stops."""


class Answer(NamedTuple):
    x: Array
    y: Array
    """The rows' multipliers."""
    z: Array
    """The lower bounds' multipliers minus the upper bounds'."""
    activity: tuple[Array, Array]
    """`INACTIVE`, `WEAK` or `ACTIVE`, for each row and for each variable's bounds."""
    regular: Array | None
    """Whether the Hessian along the active constraints is nonsingular. None if not examined."""
    f: Array
    faulty: tuple[Array, Array]
    """Who is to blame, of f and the rows: a hard row's violation, or infinity if not finite."""
    status: Array
    steps: Array
    residuals: Residuals
    omega_tilde: Array
    history: History | None
    rank: tuple[Array, Array]
    """The violation, which is 0 at a feasible point, and the objective with its penalty."""
    units: Units
    """Powers of two in which the Newton system at x is balanced."""

    @property
    def active(self) -> tuple[Array, Array]:
        """The rows and the bounds that hold x in place."""
        return self.activity[0] == ACTIVE, self.activity[1] == ACTIVE

    @property
    def weak(self) -> tuple[Array, Array]:
        """Those with neither a gap nor a multiplier."""
        return self.activity[0] == WEAK, self.activity[1] == WEAK
