"""A derivative that was not found is NaN, unless it is masked out or skipped."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import almjax
from almjax import admm, convex

SKIP = almjax.Implicit(skip_failures=True)
F, R = jax.jacfwd, jax.jacrev
MODES = {
    "forward": F,
    "reverse": R,
    "hessian": jax.hessian,
    "reverse twice": lambda f: R(R(f)),
    "reverse of forward": lambda f: R(F(f)),
}


def by_solve(r, **options):
    return almjax.solve(lambda x: x @ x, x0=np.ones(2), ineq=lambda x: (x - r, 2 - x), **options)


def by_convex(r, **options):
    g, cones = lambda x: (x - r, 2 - x), convex.Nonnegative()
    return convex.conic(lambda x: x @ x, None, np.ones(2), ineq=g, cones=cones, **options)


def by_admm(r, **options):
    above, below = lambda v: jnp.maximum(v, r), lambda v, step: jnp.minimum(v / (1 + step), 2)
    return admm.solve(admm.Projection(above), admm.Prox(below), np.ones(2), **options)


@pytest.mark.parametrize(
    ("solve", "mode"),
    [(by_solve, mode) for mode in MODES]
    + [(solve, mode) for solve in (by_convex, by_admm) for mode in ("forward", "reverse")],
)
def test_a_failed_member(solve, mode):
    """Each x is r, if r ≤ 2. So the first member gives a loss of scale², and the second fails."""

    def loss(scale, masked, **options):
        sol = jax.vmap(lambda r: solve(scale * r, **options))(np.array([1.0, 3.0]))
        return jnp.sum(jnp.where(sol.success | ~masked, sol.x[:, 0], 0) ** 2)

    derivative = MODES[mode](loss)
    assert_allclose(derivative(1.0, np.True_), 2, rtol=1e-5)
    assert np.isnan(derivative(1.0, np.False_))
    assert_allclose(derivative(1.0, np.False_, derivative=SKIP), 2, rtol=1e-5)


def test_members_with_data_of_their_own_do_not_spoil_each_other():
    levels = np.array([1.0, 3.0])
    for mode in F, R:
        jacobian = mode(jax.vmap(lambda r: by_solve(r).x[0]))(levels)
        assert_allclose(jacobian, [[1, 0], [0, np.nan]], atol=1e-6)


def test_the_auxiliary_output_follows_the_convention():
    def aux(r, **options):
        f, g = lambda x: (x @ x, 3 * r), lambda x: (x - r, 2 - x)
        return almjax.solve(f, x0=np.ones(2), ineq=g, has_aux=True, **options).aux

    slopes = [jax.grad(aux)(1.0), jax.grad(aux)(3.0), jax.grad(aux)(3.0, derivative=SKIP)]
    assert_allclose(slopes, [3, np.nan, 0])


VALLEYS = {
    "straight": (lambda x, p: (x.sum() - p) ** 2 + p**2, None, jnp.sum),
    "curved": (lambda x, p: (x @ x - p) ** 2 + p**2, None, lambda x: x @ x),
    "constrained": (lambda x, p: (x @ x) ** 2, lambda x, p: x @ x - p, lambda x: x @ x),
    "no objective": (lambda x, p: p**2, lambda x, p: x @ x - p, lambda x: x @ x),
}


@pytest.mark.parametrize("name", VALLEYS)
def test_in_a_flat_valley_only_what_all_minimisers_share_has_a_derivative(name):
    f, c, shared = VALLEYS[name]

    def results(p, x0, **options):
        sol = almjax.solve(f, c, x0, (p,), **options)
        return jnp.stack([sol.x[0], shared(sol.x), sol.fun]), sol

    starts = np.random.default_rng(0).normal(size=(8, 2))
    slopes, sol = jax.vmap(R(results, has_aux=True), (None, 0))(1.0, starts)
    assert sol.success.all() and not sol.differentiable.any()
    assert_allclose(slopes, [[np.nan, 1, 2]] * 8, rtol=1e-6)
    assert_allclose(R(results, has_aux=True)(1.0, starts[0], derivative=SKIP)[0], [0, 1, 2], 1e-6)


@pytest.mark.parametrize("solve", [by_admm, by_convex])
def test_only_solve_smooths(solve):
    with pytest.raises(ValueError, match="derivative"):
        solve(1.0, derivative=almjax.Implicit(smoothing=0.1))
    with pytest.raises(TypeError, match="derivative"):
        solve(1.0, derivative="skip")
