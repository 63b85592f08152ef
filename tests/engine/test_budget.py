"""The size of the program, which every user compiles. Raise a limit only for a good reason."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import almjax
from almjax._core.jaxprs import equations

f, c = (lambda x: x @ x), (lambda x: jnp.sin(x[:2]) - x[2:] ** 2)
T = np.linspace(0, 1, 20)
SOLVES = {
    "equalities": (lambda x: almjax.solve(f, c, x), 3150),
    "bounds and inequalities": (
        lambda x: almjax.solve(f, c, x, ineq=jnp.prod, bounds=(0, 5)),
        4850,
    ),
    "a fit": (lambda x: almjax.least_squares(lambda p: jnp.exp(jnp.polyval(p, T)) - T, x0=x), 1650),
}


@pytest.mark.parametrize("name", SOLVES)
def test_operations_stay_within_the_budget(name):
    solve, budget = SOLVES[name]
    count = sum(1 for _ in equations(jax.make_jaxpr(solve)(np.ones(4))))
    assert 0.8 * budget < count <= budget
