"""Which answer stands after an attempt, and which attempt follows.

Most solves that get this far are chaotic, so the outcomes of the attempts are given directly.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import N, quadratics, solve_eq

from almjax import Status
from almjax._core.problem import Answer, Settings, Units
from almjax._engine.attempts import _Kind, _Record, _review
from almjax._engine.state import Level
from almjax._solution import Residuals

ONES = jnp.ones(2)
UNITS = Units(ONES, ONES, jnp.ones(()))


def answer(status, violation):
    """An answer whose x is its violation, to tell it from another."""
    blank = Answer(*[None] * len(Answer._fields))
    return blank._replace(
        x=violation * ONES,
        y=ONES,
        status=jnp.int32(status),
        steps=jnp.int32(100),
        faulty=(0.0, violation * ONES),
        residuals=Residuals(*jnp.array([1.0, 1e-3, 0.0])),
    )


def review(earlier, latest, kind, reached):
    record = _Record(
        kind=jnp.int32(kind),
        reached=jnp.int32(reached),
        x=latest.x,
        end=latest.x,
        answer=earlier,
        level=Level(*jnp.array([0.0, latest.x[0], 0.0])),
        leanest=jnp.inf,
        roof=jnp.inf,
        feasible=jnp.bool_(False),
        original=UNITS,
        unit=ONES,
        astray=jnp.bool_(False),
    )
    return _review(record, latest, Settings(tol=1e-8, max_steps=1000))


@pytest.mark.parametrize("kind", [_Kind.RESUMED, _Kind.AFRESH, _Kind.SETTLING])
@pytest.mark.parametrize(
    "violation, status, x", [(0.1, Status.INFEASIBLE, 0.3), (1e-7, Status.STALLED, 1e-7)]
)
def test_infeasible_stands_unless_a_far_less_violated_point_is_found(kind, violation, status, x):
    record = review(answer(Status.INFEASIBLE, 0.3), answer(Status.STALLED, violation), kind, kind)
    assert record.answer.status == status and record.answer.x[0] == x


@pytest.mark.parametrize("kind", [_Kind.SETTLING, _Kind.RESUMED])
def test_a_way_out_of_a_dead_end_is_followed(kind):
    earlier, latest = answer(Status.INFEASIBLE, 0.3), answer(Status.STALLED, 1e-7)
    record = review(earlier, latest, kind, reached=_Kind.SETTLING)
    assert record.kind == _Kind.RESUMED and record.x[0] == 1e-7


def test_a_dead_end_with_no_way_out_ends_the_solve():
    earlier, latest = answer(Status.INFEASIBLE, 0.3), answer(Status.STALLED, 0.1)
    assert review(earlier, latest, _Kind.SETTLING, _Kind.SETTLING).kind == _Kind.NONE


@pytest.mark.parametrize("seed", range(8))
def test_parallel_planes_stay_infeasible_though_f_falls_along_them(seed):
    rng = np.random.default_rng(seed)
    normal, slope, x0 = rng.normal(size=(3, N))
    sol = solve_eq(quadratics((-2, slope, 0), [(0, normal, -1), (0, normal, 1)]), x0)
    assert sol.status == Status.INFEASIBLE
    assert abs(normal @ sol.x) < 1
