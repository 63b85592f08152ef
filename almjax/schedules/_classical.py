"""Textbook rules: solve a subproblem, then move λ or ω̃."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.checks import check_positive, check_scalar
from .._core.record import record
from ._interface import Progress, Schedule


def _check_fraction(name: str, value: Any) -> None:
    check_scalar(name, value, lambda v: (v > 0) & (v < 1), "strictly between 0 and 1")


def _check_factor(name: str, value: Any) -> None:
    check_scalar(name, value, lambda v: v > 1, "greater than 1")


def _solved(progress: Progress) -> Array:
    return progress.subproblem_error <= progress.tol


def _sufficient(progress: Progress, target: Array) -> Array:
    """Whether the violation meets `target`, which may be below what can be resolved."""
    return progress.violation <= jnp.maximum(target, progress.tol)


@record
class Fixed(Schedule):
    """Keep ω̃, and set λ ← y after each subproblem.

    Converges linearly, and on inconsistent rows at the very slow rate ω̃/(ω + ω̃).

    Attributes:
        start: The value of ω̃.
    """

    start: Any = 1e-2

    def __post_init__(self) -> None:
        check_positive("start", self.start)

    def update(self, progress: Progress, state: Any) -> tuple[Array, Array, Any]:
        return progress.omega_tilde, _solved(progress), state


@record
class BestViolation(Schedule):
    """The rule of Neuenhofen's MALM paper.

    After each subproblem, set λ ← y if the violation is at most θ_λ times the least so far.
    Otherwise multiply ω̃ by θ_ω.

    Attributes:
        start: The first ω̃.
        theta_omega: θ_ω.
        theta_lambda: θ_λ.
        increase: Whether to divide ω̃ by √θ_ω along with each update of λ.
    """

    start: Any = 1e-2
    theta_omega: Any = 0.1
    theta_lambda: Any = 0.1
    increase: bool = False

    def __post_init__(self) -> None:
        check_positive("start", self.start)
        _check_fraction("theta_omega", self.theta_omega)
        _check_fraction("theta_lambda", self.theta_lambda)

    def init(self, progress: Progress) -> Array:
        return jnp.where(progress.violation > progress.tol, progress.violation, jnp.inf)

    def update(self, progress: Progress, state: Array) -> tuple[Array, Array, Array]:
        solved, good = _solved(progress), _sufficient(progress, self.theta_lambda * state)
        reward = jnp.where(self.increase, self.theta_omega**-0.5, 1)
        factor = jnp.where(solved, jnp.where(good, reward, self.theta_omega), 1)
        least = jnp.where(solved, jnp.minimum(state, progress.violation), state)
        return factor * progress.omega_tilde, solved & good, least


@record
class ToleranceDriven(Schedule):
    """Solve subproblems loosely at first, and tighten two tolerances as λ settles.

    A subproblem ends at the error w. If the violation is then at most η: λ ← y, w ← ω̃w and
    η ← ω̃^β η. Otherwise ω̃ ← ω̃/τ, and both restart from w = ω̃₀ω̃ and η = η₀(ω̃/ω̃₀)^α. In the first
    case ω̃ counts as at most 1/τ, or with ω̃ = 1 the tolerances would never tighten.

    Attributes:
        start: ω̃₀, the inverse of the first penalty weight.
        tau: τ.
        alpha: α.
        beta: β.
        eta: η₀.
    """

    start: Any = 1e-1
    tau: Any = 10.0
    alpha: Any = 0.1
    beta: Any = 0.9
    eta: Any = 0.1

    def __post_init__(self) -> None:
        for name in ("start", "alpha", "beta", "eta"):
            check_positive(name, getattr(self, name))
        _check_factor("tau", self.tau)

    def init(self, progress: Progress) -> tuple[Any, Any]:
        return jnp.asarray(self.start, float), jnp.asarray(self.eta, float)

    def update(self, progress: Progress, state: Any) -> tuple[Array, Array, Any]:
        precision, target = state
        current = jnp.max(progress.omega_tilde, initial=0)
        solved = progress.subproblem_error <= jnp.maximum(precision, progress.tol)
        good = _sufficient(progress, target)
        rate, lowered = jnp.minimum(current, 1 / self.tau), current / self.tau
        tightened = jnp.stack([precision * rate, target * rate**self.beta])
        restarted = jnp.stack(
            [self.start * lowered, self.eta * (lowered / self.start) ** self.alpha]
        )
        new = jnp.where(solved, jnp.where(good, tightened, restarted), jnp.stack(state))
        return jnp.where(solved & ~good, lowered, current), solved & good, (new[0], new[1])


@record
class PerConstraint(Schedule):
    """Give each row its own ω̃.

    After each subproblem, set λ ← y if the violation has fallen to `decrease` times its value at
    the last update. Otherwise divide ω̃ by `factor` in each row that is above that level.

    Attributes:
        start: The first ω̃.
        decrease: The required fall in the violation.
        factor: What a lagging row's ω̃ is divided by.
    """

    start: Any = 1e-2
    decrease: Any = 0.25
    factor: Any = 10.0

    def __post_init__(self) -> None:
        check_positive("start", self.start)
        _check_fraction("decrease", self.decrease)
        _check_factor("factor", self.factor)

    def init(self, progress: Progress) -> Array:
        return jnp.full_like(progress.violation, jnp.inf)

    def update(self, progress: Progress, state: Array) -> tuple[Array, Array, Array]:
        level, solved = jnp.maximum(self.decrease * state, progress.tol), _solved(progress)
        lagging = solved & (progress.residuals > level)
        accept = solved & ~lagging.any()
        omega_tilde = progress.omega_tilde / jnp.where(lagging, self.factor, 1)
        return omega_tilde, accept, jnp.where(accept, progress.violation, state)


@record
class LastViolation(Schedule):
    """The method of multipliers' usual rule.

    After each subproblem set λ ← y, and divide ω̃ by β unless the violation is at most γ times
    that of the subproblem before.

    Attributes:
        start: The first ω̃.
        beta: β > 1.
        gamma: γ.
    """

    start: Any = 1e-2
    beta: Any = 10.0
    gamma: Any = 0.25

    def __post_init__(self) -> None:
        check_positive("start", self.start)
        _check_factor("beta", self.beta)
        _check_fraction("gamma", self.gamma)

    def init(self, progress: Progress) -> Array:
        return jnp.full_like(progress.violation, jnp.inf)

    def update(self, progress: Progress, state: Array) -> tuple[Array, Array, Array]:
        solved = _solved(progress)
        slow = solved & ~_sufficient(progress, self.gamma * state)
        omega_tilde = progress.omega_tilde / jnp.where(slow, self.beta, 1)
        return omega_tilde, solved, jnp.where(solved, progress.violation, state)


@record
class DifficultyDriven(Schedule):
    """Lower ω̃ after every subproblem: boldly if it was cheap, gently if it was not.

    Attributes:
        start: The first ω̃.
        bold: What ω̃ is divided by after a cheap subproblem.
        gentle: What it is divided by after an expensive one.
        cheap: The most Newton steps that count as cheap.
    """

    start: Any = 1e-2
    bold: Any = 10.0
    gentle: Any = 1.5
    cheap: Any = 5

    def __post_init__(self) -> None:
        check_positive("start", self.start)
        check_positive("cheap", self.cheap)
        _check_factor("bold", self.bold)
        _check_factor("gentle", self.gentle)

    def init(self, progress: Progress) -> Array:
        return progress.steps

    def update(self, progress: Progress, state: Array) -> tuple[Array, Array, Array]:
        solved = _solved(progress)
        factor = jnp.where(progress.steps - state <= self.cheap, self.bold, self.gentle)
        omega_tilde = progress.omega_tilde / jnp.where(solved, factor, 1)
        return omega_tilde, solved, jnp.where(solved, progress.steps, state)
