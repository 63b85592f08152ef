"""Nonlinear constrained optimization for JAX: compiled, batched and differentiable."""

from . import admm, convex, schedules
from ._api.minimize import minimize
from ._api.optax_malm import optax_malm
from ._api.plot import plot_history
from ._api.solve import least_squares, solve
from ._api.solve_batch import solve_batch
from ._inputs.options import BFGS, Implicit
from ._linear.dense import Dense
from ._linear.matrix_free import MatrixFree
from ._linear.sparse import Sparse
from ._methods.exact_penalty import ExactPenalty
from ._methods.first_order import FirstOrder
from ._methods.linearly_constrained import LinearlyConstrained
from ._methods.presets import ALM, MALM, BoundConstrained, Penalty, ShiftedPenalty
from ._solution import Multipliers, Solution
from ._status import Status

__all__ = [
    "ALM",
    "BFGS",
    "MALM",
    "BoundConstrained",
    "Dense",
    "ExactPenalty",
    "FirstOrder",
    "Implicit",
    "LinearlyConstrained",
    "MatrixFree",
    "Multipliers",
    "Penalty",
    "ShiftedPenalty",
    "Solution",
    "Sparse",
    "Status",
    "admm",
    "convex",
    "least_squares",
    "minimize",
    "optax_malm",
    "plot_history",
    "schedules",
    "solve",
    "solve_batch",
]
