"""The `OptimizeResult` of one point, for the end of a solve and for its callback."""

import dataclasses
import time
from typing import Any

import numpy as np
import scipy
from jax.tree_util import Partial

from .._outputs.summary import Summary
from .._solution import Solution
from .._status import Status
from . import inverse_hessian
from .forms import constraint_name
from .host import Host
from .model import Model, Point

_COUNTS = "nfev", "njev", "nhev"
_FLAT = (
    "Stalled: fun has the same value wherever it was tried, which is no proof of a minimum. "
    "Start where it varies, or raise options['eps']."
)


class Reporter:
    def __init__(self, model: Model, box: np.ndarray | None, host: Host, method: Any) -> None:
        self.model, self.box, self.method = model, box, method
        self.evaluators = {evaluator.name: evaluator for evaluator in host.evaluators}
        self.started = time.perf_counter()

    def state(self, point: Point, fun: Any, steps: int, solved: bool = False) -> Any:
        """The fields of SLSQP and of trust-constr together. No two share an array."""
        point, model = Point(*(np.array(v, float) for v in point)), self.model
        if self.box is not None and not solved:
            point = _projected(point, self.box)
        nearest = np.minimum(np.maximum(point.rows, model.limits[0]), model.limits[1])
        outside = point.rows != nearest  # An infinite row may lie within its limits.
        violation = float(abs(point.rows[outside] - nearest[outside]).max(initial=0))
        # trust-constr has the other sign, and takes the bounds as a last constraint.
        v = model.by_constraint(0 - point.multipliers)
        v += [0 - point.bound_multipliers] * (self.box is not None)
        counts = [self._counts(constraint_name(k), steps) for k in range(len(v))]
        return scipy.optimize.OptimizeResult(
            x=point.x,
            fun=np.float64(fun),
            jac=point.gradient,
            grad=point.gradient.copy(),
            lagrangian_grad=point.lagrangian_gradient,
            optimality=float(abs(point.lagrangian_gradient).max()),
            constr=model.by_constraint(point.rows),
            maxcv=violation,
            constr_violation=violation,
            multipliers=model.by_constraint(point.multipliers),
            bound_multipliers=point.bound_multipliers,
            v=v,
            nit=steps,
            niter=steps,
            **self._counts("fun", steps),
            **{f"constr_{key}": [row[key] for row in counts] for key in _COUNTS},
            execution_time=time.perf_counter() - self.started,
        )

    def _counts(self, name: str, steps: int) -> dict[str, int]:
        """A function in NumPy counts its calls. One in JAX has one of each kind at each iterate."""
        calls = steps + 1, steps + 1
        if evaluator := self.evaluators.get(name):
            calls = evaluator.calls, evaluator.derivative_calls
        return dict(zip(_COUNTS, (*calls, 0 if self.evaluators else steps + 1), strict=True))

    def result(self, point: Point, solution: Solution, stop: str | None) -> Any:
        """`stop` says how the callback stopped the solve. As in SciPy, that is never a success."""
        status = Status.STOPPED if stop else Status(int(solution.status))
        if status == Status.SUCCESS and self._has_seen_nothing():
            status, stop = Status.STALLED, _FLAT
        solved = status == Status.SUCCESS
        result = self.state(point, float(solution.fun), int(solution.steps), solved)
        message = stop or self._message(solution, status)
        result.update(success=solved, status=status, message=message)
        if (name := self._scipys_method()) in ("bfgs", "l-bfgs-b"):
            result.hess_inv = self._inverse_hessian(result.x, solution, name == "l-bfgs-b")
        return result

    def _has_seen_nothing(self) -> bool:
        """Whether the objective alone decides x, and no finite difference has ever changed it."""
        fun = self.evaluators.get("fun")
        differenced = fun is not None and not fun.is_exact and not self.model.constraints
        return differenced and not fun.differences.has_seen_change  # type: ignore[union-attr]

    def _scipys_method(self) -> str:
        if self.method is not None:
            return str(self.method).lower()
        return "slsqp" if self.model.constraints else "bfgs" if self.box is None else "l-bfgs-b"

    def _inverse_hessian(self, x: np.ndarray, solution: Solution, as_operator: bool) -> Any:
        if (evaluator := self.evaluators.get("fun")) is not None:
            return inverse_hessian.of_host(evaluator, as_operator)
        box = np.full((2, x.size), [[-np.inf], [np.inf]]) if self.box is None else self.box
        objective, exact = (
            Partial(Model.objective, self.model),
            not Summary.unpacked(solution._summary).uses_bfgs,
        )
        return inverse_hessian.of_traced(objective, x, box, exact=exact, as_operator=as_operator)

    def _message(self, solution: Solution, status: Status) -> str:
        if status == Status.MAX_STEPS:
            return "Out of steps. Raise options['maxiter']."
        rows = self.model.by_constraint(np.asarray(solution._faulty["constraints"]))
        faulty = solution._faulty | {"constraints": rows}
        return dataclasses.replace(solution, _faulty=faulty).message


def _projected(point: Point, box: np.ndarray) -> Point:
    """Short of a solution, a distant bound's multiplier could hide any slope from `optimality`.

    As in a projected gradient, it keeps only the part that exceeds the distance to that bound.
    """
    z = point.bound_multipliers
    free = np.clip(z, point.x - box[1], point.x - box[0])
    gradient = point.lagrangian_gradient + free
    return point._replace(bound_multipliers=z - free, lagrangian_gradient=gradient)
