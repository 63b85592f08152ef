"""The options and the result that `solve` and `consensus` share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._results import finite, refuse_derivatives
from .._user.checks import PyTree, check_positive, check_stopping, check_values, tolerance
from ._iteration import Settings, State
from ._quadratic import Spectrum
from ._solution import Solution


class Options(NamedTuple):
    rho: Any
    adaptive: bool
    relaxation: Any
    tol: Any
    max_steps: Any
    warm_start: Solution | None

    def checked(self) -> "Options":
        if self.rho is not None:
            check_positive("rho", self.rho)
        if not isinstance(self.adaptive, bool):
            raise TypeError(f"adaptive must be True or False, not {self.adaptive!r}.")
        check_positive("relaxation", self.relaxation)
        check_values("relaxation", self.relaxation, lambda v: v < 2, "below 2")
        check_stopping(self.tol, self.max_steps)
        if not isinstance(self.warm_start, Solution | None):
            kind = type(self.warm_start).__name__
            raise TypeError(f"warm_start must be an admm.Solution, not {kind}.")
        return self

    def settings(self, dtype: Any) -> Settings:
        relaxation = jnp.asarray(self.relaxation, dtype)
        max_steps = jnp.asarray(self.max_steps).astype(jnp.int32)
        return Settings(relaxation, self.adaptive, tolerance(self.tol, dtype), max_steps)

    def first_rho(self, dtype: Any, *spectra: Spectrum | None) -> Array:
        """The ρ given, else the warm start's, else one that matches a quadratic's curvature."""
        if self.rho is not None:
            return jnp.asarray(self.rho, dtype)
        if self.warm_start is not None:
            return self.warm_start.rho.astype(dtype)
        rho = jnp.ones((), dtype)
        for spectrum in filter(None, spectra):
            ratio = finite(spectrum.curvatures.sum() / spectrum.gains.sum())
            rho = jnp.where(ratio > jnp.finfo(dtype).tiny ** 0.5, ratio, rho)
        return rho

    def floors(self, dtype: Any) -> Array:
        warm = self.warm_start
        return jnp.zeros(2, dtype) if warm is None else warm._floors.astype(dtype)


def all_convex(*spectra: Spectrum | None) -> Array:
    return jnp.array([s.convex.all() for s in spectra if s is not None], bool).all()


def like(tree: PyTree, original: PyTree) -> PyTree:
    return jax.tree.map(lambda new, old: new.astype(old.dtype), tree, original)


def as_solution(state: State, x: PyTree, y: PyTree, multipliers: PyTree) -> Solution:
    solution = Solution(
        x=x,
        y=y,
        multipliers=jax.tree.map(finite, multipliers),
        status=state.status,
        steps=state.steps,
        primal_residual=state.primal.norm,
        dual_residual=state.dual.norm,
        rho=state.penalty.rho,
        _floors=finite(jnp.stack([state.primal.floor, state.dual.floor])),
    )
    return refuse_derivatives("almjax.admm", solution)
