"""The way in and out: mistakes, the compile cache, warm starts, pickles and messages."""

import collections
import copyreg
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import new_programs
from numpy.testing import assert_allclose

from almjax import admm
from almjax.admm import Projection, Prox, Quadratic, prox_l1, prox_l2

from .families import Samples, lasso, lasso_reference, least_squares, random_lasso, smooth_lasso


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"f": 1.0}, "f must be a function, a Prox"),
        ({"f": lambda x: x}, "f must return a scalar"),
        ({"f": Quadratic(np.eye(3))}, "f: P must have shape"),
        ({"g": Quadratic(np.eye(2), np.ones(3))}, "g: q must have"),
        ({"g": Projection(jnp.sum)}, "The result of g must have shape"),
        ({"g": prox_l1}, "g must return a scalar"),
        ({"A": np.ones((2, 3))}, "A has shape"),
        ({"A": np.ones(2)}, "A must be a scalar, a dense matrix"),
        ({"B": np.ones((3, 2))}, "B y must have shape"),
        ({"B": jnp.negative}, "y0 is needed"),
        ({"B": 0}, "B must not be 0"),
        ({"c": np.ones(3)}, "c does not fit the shape"),
        ({"f": lambda x: np.sin(x).sum()}, "f calls NumPy"),
        ({"g": Prox(lambda v, step: v if step > 1 else 0 * v)}, "g needs the Python value"),
        ({"A": lambda x: x[x > 0]}, "A indexes with a traced mask"),
        ({"rho": -1.0}, "rho"),
        ({"relaxation": 2.0}, "relaxation"),
        ({"warm_start": 1.0}, "warm_start"),
    ],
)
def test_mistakes_name_the_argument(changes, message):
    arguments = {"f": Prox(prox_l2), "g": Prox(prox_l1), "x0": np.ones(2)} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        admm.solve(**arguments)


def test_new_functions_values_and_options_share_a_program():
    D, b, weight = random_lasso(0)
    first = smooth_lasso(D, b, weight)
    fit = lambda x, own: ((own.D @ x - own.b) ** 2).sum() / 2
    l1 = Prox(lambda v, step, weights: prox_l1(v, step, weights), np.full(20, 2 * weight))
    options = {"tol": 1e-9, "rho": 3, "max_steps": 500, "warm_start": first}
    with new_programs() as seen:
        sol = admm.solve(fit, l1, np.ones(20), Samples(D, b), **options)
    assert not seen
    assert_allclose(sol.y, lasso_reference(D, b, 2 * weight), atol=1e-6)


def test_a_changed_object_is_read_again():
    D, b, weight = random_lasso(0)
    samples, l1 = Samples(D, b), Prox(prox_l1, np.full(20, weight))
    before = admm.solve(least_squares, l1, np.zeros(20), samples)
    samples.b = -b
    after = admm.solve(least_squares, l1, np.zeros(20), samples)
    assert before.y.any()
    assert_allclose(after.y, -before.y, atol=1e-7)


def test_a_named_tuple_holds_arguments():
    D, b, weight = random_lasso(0)
    args = collections.namedtuple("Args", "samples")(Samples(D, b))
    sol = admm.solve(least_squares, Prox(prox_l1, np.full(20, weight)), np.zeros(20), args)
    assert_allclose(sol.y, lasso_reference(D, b, weight), atol=1e-6)


def test_warm_start():
    D, b, weight = random_lasso(0)
    cold = lasso(D, b, weight)
    assert lasso(D, b, weight, cold.x, warm_start=cold).steps == 10
    sol = lasso(D, b, 1.001 * weight, cold.x, warm_start=cold)
    assert sol.success and sol.steps < cold.steps
    assert_allclose(sol.y, lasso_reference(D, b, 1.001 * weight), atol=1e-6)


def test_a_pickle_from_the_first_release_opens_and_starts_a_solve():
    cold = lasso(*random_lasso(0))

    class Released:
        def __reduce__(self):
            state = vars(cold) | {"_floors": jnp.ones(2)}
            return copyreg._reconstructor, (admm.Solution, object, None), state

    stream = pickle.dumps(Released())
    assert b"almjax.admm._solution" in stream
    for sol in pickle.loads(stream), pickle.loads(pickle.dumps(cold)):
        assert jax.tree.map(np.shape, vars(sol)) == jax.tree.map(np.shape, vars(cold))
        assert lasso(*random_lasso(0), sol.x, warm_start=sol).steps == 10


def test_a_solution_describes_itself():
    sol = lasso(*random_lasso(0), max_steps=3)
    assert sol.status_name == "MAX_STEPS" and "warm_start" in sol.message
    assert "steps: 3" in repr(sol) and sol.rho.shape == ()
