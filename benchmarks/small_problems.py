"""Families of small problems, written once for both JAX and CasADi."""

import dataclasses
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import almjax

QUIET = {"print_time": False, "error_on_fail": False, "calc_lam_p": False}
IPOPT = {**QUIET, "ipopt.print_level": 0, "ipopt.sb": "yes"}
FATROP = {**QUIET, "fatrop.print_level": 0}
SQP = {
    **QUIET,
    **dict.fromkeys(["print_header", "print_iteration", "print_status"], False),
    "tol_pr": 1e-8,
    "tol_du": 1e-8,
    "max_iter": 200,
    "qpsol": "daqp",
    "qpsol_options": {"error_on_fail": False},
}


def gauss_newton_sqp(nlp: dict, diagonal: np.ndarray) -> dict:
    """Return the options for SQP with f's own Hessian, which keeps each subproblem convex."""
    weights = casadi.SX.sym("of_f"), casadi.SX.sym("of_rows", nlp["g"].numel())
    hessian = casadi.SX(casadi.diag(diagonal))
    return SQP | {"hess_lag": casadi.Function("f_only", [nlp["x"], nlp["p"], *weights], [hessian])}


@dataclasses.dataclass(frozen=True)
class Arm:
    """A planar arm of length 1 reaches for a target and stays near its rest pose."""

    joints: int
    limited: bool = False

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The shoulder turns freely. In a `limited` arm, the other joints bend only one way."""
        bends = self.limited & (np.arange(self.joints) > 0)
        return np.where(bends, 0.05, -np.inf), np.where(bends, 0.75, np.inf)

    @property
    def x0(self) -> np.ndarray:
        return np.full(self.joints, 1.2 / self.joints)

    def draw(self, count: int) -> np.ndarray:
        radius, angle = np.random.default_rng(1).uniform([0.4, 0.2], [0.9, 1.4], (count, 2)).T
        return (radius * [np.cos(angle), np.sin(angle)]).T

    def cost(self, q: jax.Array, target: jax.Array) -> jax.Array:
        return jnp.sum((q - self.x0) ** 2) / 2

    def miss(self, q: jax.Array, target: jax.Array) -> jax.Array:
        heading = jnp.cumsum(q)
        return jnp.stack([jnp.cos(heading).mean(), jnp.sin(heading).mean()]) - target

    def solve(self, target: jax.Array, **options: Any) -> almjax.Solution:
        options |= {"bounds": self.bounds if self.limited else None}
        return almjax.solve(self.cost, self.miss, self.x0, (target,), **options)

    def verify(self, q: jax.Array, target: jax.Array) -> jax.Array:
        """The joints away from their limits give the multipliers, and a projected step the test."""
        normals, (lower, upper) = jax.jacfwd(self.miss)(q, target), self.bounds
        inner = normals * (jnp.minimum(q - lower, upper - q) > 1e-4)
        along = jnp.linalg.solve(inner @ inner.T, inner @ (q - self.x0)) @ normals
        step = jnp.clip(self.x0 + along, lower, upper) - q
        return (abs(step).max() < 1e-4) & (abs(self.miss(q, target)).max() < 1e-6)

    def peers(self) -> tuple[dict, dict, dict]:
        """The problem, each solver's options, and the arguments of a call."""
        q, target = casadi.SX.sym("q", self.joints), casadi.SX.sym("target", 2)
        heading = casadi.cumsum(q)
        tip = casadi.vertcat(*(casadi.sum1(wave(heading)) for wave in (casadi.cos, casadi.sin)))
        nlp = {
            "x": q,
            "p": target,
            "f": casadi.sumsqr(q - self.x0) / 2,
            "g": tip / self.joints - target,
        }
        options = {"ipopt": IPOPT, "fatrop": FATROP | {"equality": [True] * 2}}
        options["sqpmethod"] = gauss_newton_sqp(nlp, np.ones(self.joints))
        limits = dict(zip(("lbx", "ubx"), self.bounds, strict=True))
        return nlp, options, {"x0": self.x0, "lbg": 0, "ubg": 0, **limits}


@dataclasses.dataclass(frozen=True)
class Oscillator:
    """Predictive control of a Van der Pol oscillator, with a bounded input and a state limit.

    x holds (position, velocity, input) for each stage, then the final position and velocity.
    """

    horizon: int = 10
    dt: float = 0.2

    @property
    def x0(self) -> np.ndarray:
        return np.zeros(3 * self.horizon + 2)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        limit = np.where(np.arange(self.x0.size) % 3 == 2, 1.0, np.inf)
        return -limit, limit

    def draw(self, count: int) -> np.ndarray:
        return np.random.default_rng(1).uniform([-1, -0.5], [1, 0.5], (count, 2))

    def stepped(self, p: Any, v: Any, u: Any) -> tuple[Any, Any]:
        return p + self.dt * v, v + self.dt * ((1 - p**2) * v - p + u)

    def room(self, p: Any, v: Any) -> Any:
        return 0.36 - v**2 + 0.05 * p**2

    def cost(self, x: jax.Array, state: jax.Array) -> jax.Array:
        return jnp.sum(x[0::3] ** 2) + 0.1 * (jnp.sum(x[1::3] ** 2) + jnp.sum(x[2::3] ** 2))

    def dynamics(self, x: jax.Array, state: jax.Array) -> jax.Array:
        p, v = self.stepped(x[0:-2:3], x[1:-1:3], x[2::3])
        return jnp.concatenate([x[:2] - state, x[3::3] - p, x[4::3] - v])

    def limits(self, x: jax.Array, state: jax.Array) -> jax.Array:
        return self.room(x[3::3], x[4::3])

    def solve(self, state: jax.Array, x0: Any = None, **options: Any) -> almjax.Solution:
        return almjax.solve(
            self.cost,
            self.dynamics,
            self.x0 if x0 is None else x0,
            (state,),
            ineq=self.limits,
            bounds=self.bounds,
            **options,
        )

    def verify(self, x: jax.Array, state: jax.Array) -> jax.Array:
        """Feasible, and stationary for some multipliers: one fit, weighted by the gaps."""
        lower, upper = (bound[2::3] for bound in self.bounds)
        rows = lambda x: jnp.r_[
            self.dynamics(x, state), self.limits(x, state), x[2::3] - lower, upper - x[2::3]
        ]
        values, normals = rows(x), jax.jacfwd(rows)(x)
        is_eq = jnp.arange(values.size) < 2 * self.horizon + 2
        system = jnp.vstack([normals.T, jnp.diag(jnp.where(is_eq, 0, values))])
        target = jnp.pad(jax.grad(self.cost)(x, state), (0, values.size))
        y = jnp.linalg.lstsq(system, target)[0]
        errors = jnp.r_[
            abs(system @ y - target), jnp.where(is_eq, abs(values), -jnp.minimum(values, y))
        ]
        return errors.max() < 1e-5

    def peers(self) -> tuple[dict, dict, dict]:
        """The rows come stage by stage, in the order from which Fatrop finds the structure."""
        x, state = casadi.SX.sym("x", self.x0.size), casadi.SX.sym("state", 2)
        rows, equality = [], []
        for k in range(0, x.numel() - 2, 3):
            rows.append(x[k + 3 : k + 5] - casadi.vertcat(*self.stepped(x[k], x[k + 1], x[k + 2])))
            rows.append(x[:2] - state if k == 0 else self.room(x[k], x[k + 1]))
            equality += [True] * 4 if k == 0 else [True, True, False]
        rows.append(self.room(x[-2], x[-1]))
        equality.append(False)
        weights = np.where(np.arange(self.x0.size) % 3 == 0, 1, 0.1)
        nlp = {"x": x, "p": state, "f": casadi.dot(weights * x, x), "g": casadi.vertcat(*rows)}
        structured = FATROP | {"equality": equality, "structure_detection": "auto"}
        limits = dict(zip(("lbx", "ubx"), self.bounds, strict=True))
        call = {"x0": self.x0, "lbg": 0, "ubg": np.where(equality, 0, np.inf), **limits}
        sqp = gauss_newton_sqp(nlp, 2 * weights)
        return nlp, {"ipopt": IPOPT, "fatrop": structured, "sqpmethod": sqp}, call
