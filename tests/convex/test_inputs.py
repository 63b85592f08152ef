"""What the entry points accept, and how they name a mistake."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from compiling import new_programs
from numpy.testing import assert_allclose

from almjax.convex import Exponential, Nonnegative, SecondOrder, Semidefinite, conic


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"f": lambda x: x}, "f must return a scalar"),
        ({"f": lambda x: np.sin(x).sum()}, "f calls NumPy"),
        ({"ineq": lambda x: x if x[0] > 0 else -x}, "ineq needs the Python value"),
        ({"c": 3}, "c must be a function"),
        ({"cones": Nonnegative}, "cones must hold cones"),
        ({"cones": (Nonnegative(), SecondOrder())}, "cones must be one cone"),
        ({"cones": Exponential()}, r"cones: Exponential\(\) needs shape"),
        ({"cones": Semidefinite()}, r"cones: Semidefinite\(\) needs shape"),
        ({"tol": 0.0}, "tol"),
        ({"warm_start": np.ones(2)}, "warm_start"),
    ],
)
def test_mistakes_name_the_argument(changes, message):
    arguments = {"f": jnp.sum, "c": None, "x0": np.ones(2), "cones": Nonnegative()} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        conic(**arguments)


@dataclasses.dataclass
class Settings:
    least: float


def test_new_closures_and_changed_arguments_share_one_program():
    def lowest(cost, settings):
        f = lambda x, settings: cost @ x["v"]
        g = lambda x, settings: x["v"] - settings.least
        x0 = {"v": np.zeros(2), "label": "kept"}
        return conic(f, None, x0, settings, cones=Nonnegative(), ineq=g)

    settings = Settings(1.5)
    with new_programs() as programs:
        first = lowest(np.array([1.0, 2.0]), settings)
        settings.least = -2.5
        second = lowest(np.array([3.0, 1.0]), settings)
    assert len(programs) == 1
    assert_allclose([first.fun, second.fun], [4.5, -10], rtol=1e-7)
    assert second.x["label"] == "kept" and "SUCCESS" in repr(second) and "gap" in repr(second)
