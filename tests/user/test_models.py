"""Models as people write them: each works, or the error says what to change."""

import math

import diffrax
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import almjax
from almjax._inputs.staging import stage

INPUTS = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0], [2.0, -1.0]])
OUTPUTS = INPUTS @ [2.0, -1.0] + 0.5


def by_scan(x):
    return lax.scan(lambda product, _: (product * x, None), x, length=2)[0]


def by_cond(x):
    return lax.cond(x.sum() > 0, lambda: x**3, lambda: x * x * x)


def by_while_loop(x):
    return lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x), (1, x))[1]


def by_linalg(x):
    return jnp.linalg.solve(jnp.diag(1 / x), jnp.linalg.cholesky(jnp.diag(x**4)).diagonal())


# In the next three, only the custom rule has the derivative.
@jax.custom_jvp
def by_custom_jvp(x):
    return lax.stop_gradient(x**3)


@jax.custom_vjp
def by_custom_vjp(x):
    return lax.stop_gradient(x**3)


@jax.custom_vjp
def by_looping_vjp(x):
    return lax.stop_gradient(by_while_loop(x))


by_custom_jvp.defjvps(lambda t, cube, x: 3 * cube / x * t)
by_custom_vjp.defvjp(lambda x: (by_custom_vjp(x),) * 2, lambda y, u: (3 * jnp.cbrt(y) ** 2 * u,))
by_looping_vjp.defvjp(
    lambda x: (by_looping_vjp(x), x), lambda x, u: (3 * by_while_loop(x) / x * u,)
)


def by_nested_vjp(x):
    return jax.jit(lambda x: lax.cond(x[0] > 0, by_custom_vjp, jnp.sin, x))(x)


CUBES = [
    by_scan,
    by_cond,
    by_while_loop,
    by_linalg,
    by_custom_jvp,
    by_custom_vjp,
    by_looping_vjp,
    by_nested_vjp,
    jax.checkpoint(by_scan),
]


@pytest.mark.parametrize("cube", CUBES)
def test_a_traced_function_has_derivatives_in_both_modes(cube):
    x = jnp.array([0.5, 2.0])
    traced = stage({"f": lambda x: cube(x).sum()}, (x,))["f"]
    orders = [jax.jacfwd(traced), jax.hessian(traced), jax.jacrev(jax.grad(traced))]
    gradient, *hessians = jax.jit(lambda x: [derivative(x) for derivative in orders])(x)
    assert_allclose(gradient, 3 * x**2)
    assert_allclose(hessians, [np.diag(6 * x)] * 2, atol=1e-12)


def test_control_flow_and_custom_rules_solve_and_differentiate():
    def roots(volume):
        f = lambda x: by_custom_vjp(x).sum()
        c = lambda x: [cube(x[k : k + 1]) - volume for k, cube in enumerate(CUBES[:-3])]
        return almjax.solve(f, c, np.ones(len(CUBES) - 3)).x.mean()

    assert_allclose(jax.value_and_grad(roots)(8.0), (2, 1 / 12), rtol=1e-7)


def test_a_diffrax_solve_with_its_default_adjoint():
    def misfit(rate):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        return (diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.01, 1.0, rate).ys[0] - 0.5) ** 2

    sol = almjax.solve(misfit, None, 0.1)
    assert sol.success and sol.x == pytest.approx(math.log(2), rel=1e-4)


class Misfit(eqx.Module):
    inputs: jax.Array

    def __call__(self, net, outputs):
        return jnp.sum((jax.vmap(net)(self.inputs) - outputs) ** 2)


def test_equinox_modules_as_x_and_f_with_bounds_warm_start_and_transformations():
    net = eqx.nn.MLP(2, "scalar", 1, depth=0, key=jax.random.key(0))
    upper = jax.tree.map(lambda v: jnp.full_like(v, 5) if eqx.is_array(v) else v, net)
    upper = eqx.tree_at(lambda net: net.layers[0].bias, upper, jnp.zeros(1))
    fit = lambda net, outputs, **options: almjax.solve(
        Misfit(INPUTS), None, net, outputs, bounds=(None, upper), **options
    )
    sol = fit(net, OUTPUTS)
    best = np.linalg.pinv(INPUTS)
    assert sol.success and sol.x.activation is net.activation
    assert_allclose(sol.x.layers[0].weight[0], best @ OUTPUTS, atol=1e-7)
    assert sol.multipliers.upper.layers[0].bias > 0
    assert ".layers[0].weight: float64[1, 2]" in repr(sol)

    weight = lambda outputs: fit(sol.x, outputs, warm_start=sol).x.layers[0].weight[0, 0]
    slopes = jax.jit(jax.vmap(jax.grad(weight)))(np.stack([OUTPUTS, OUTPUTS + 1]))
    assert_allclose(slopes, [best[0]] * 2, atol=1e-7)


def test_flax_trees_as_x_and_args_with_keys_and_counters():
    # NNX imports private names of JAX, so it can lag behind a release. CI tries an older JAX too.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class Net(nnx.Module):
        def __init__(self, rngs):
            self.linear = nnx.Linear(2, 1, rngs=rngs)
            self.dropout = nnx.Dropout(1e-9, rngs=rngs)

        def __call__(self, inputs):
            return self.linear(self.dropout(inputs))

    dense, teacher = nn.Dense(1), Net(nnx.Rngs(1))
    x0 = {"linen": dense.init(jax.random.key(0), INPUTS), "nnx": Net(nnx.Rngs(0))}

    def f(x, dense, teacher):
        inputs = INPUTS.astype(np.float32)
        answers = jnp.stack([dense.apply(x["linen"], inputs), x["nnx"](inputs)])
        return jnp.sum((answers - teacher(inputs)) ** 2)

    sol = almjax.solve(f, None, x0, (dense, teacher), bounds=(-10, {"linen": 10, "nnx": None}))
    assert sol.success
    assert_allclose(sol.x["linen"]["params"]["kernel"], teacher.linear.kernel[...], atol=1e-4)
    assert_allclose(sol.x["nnx"](INPUTS), teacher(INPUTS), atol=1e-4)
    assert sol.x["nnx"].dropout.rngs.count.dtype == jnp.uint32
    assert "key<" in repr(sol)


def test_mixed_dtypes_keys_and_aux():
    x0 = {
        "half": jnp.zeros(2, jnp.bfloat16),
        "single": np.float32(0),
        "whole": np.array([1, 2]),
        "key": jax.random.key(1),
        "raw key": jax.random.PRNGKey(1),
        "mask": np.array([True, False]),
        "label": "run",
    }

    def f(x, index, key):
        goal = jnp.where(x["mask"], jax.random.normal(x["key"], (2,)), jax.random.normal(key))
        gaps = jnp.r_[x["half"] - 1.5, x["single"] - 2, x["whole"][index] - goal]
        return gaps @ gaps, {"goal": goal, "draw": jax.random.uniform(x["raw key"]), "count": 3}

    args = np.array([1, 0]), jax.random.key(2)
    sol = almjax.solve(f, None, x0, args, has_aux=True)
    assert sol.success and sol.aux["count"] == 3
    assert [sol.x[k].dtype for k in ("half", "single", "whole")] == ["bfloat16", "float32", float]
    assert_allclose(sol.x["whole"][::-1], sol.aux["goal"], atol=1e-8)
    assert sol.x["half"].tolist() == [1.5, 1.5]
    assert all(sol.x[k] is x0[k] for k in ("key", "raw key", "mask", "label"))


def assigns_into_numpy(x):
    rows = np.zeros(1)
    rows[0] = x[0]
    return rows


def on_the_host(x):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@jax.custom_jvp
def once_differentiable(x):
    return jnp.cos(x)


once_differentiable.defjvps(lambda t, _, x: -on_the_host(x) * t)


@pytest.mark.parametrize(
    ("c", "advice"),
    [
        (np.sin, "c calls NumPy.*jax.numpy"),
        (assigns_into_numpy, "c writes .* NumPy array.*jax.numpy"),
        (lambda x: math.sin(x[0]), "c needs the Python value.*jax.numpy"),
        (lambda x: x if x[0] > 0 else -x, "c needs the Python value.*lax.cond"),
        (lambda x: x[x > 0], "c indexes with a traced mask.*jnp.where"),
        (lambda x: x[x[0]], "indices belong in args"),
        (on_the_host, "first derivative of c.*custom_jvp"),
    ],
)
def test_errors_say_what_to_change(c, advice):
    with pytest.raises(TypeError, match=advice):
        almjax.solve(jnp.sum, c, [1, 2])


def test_a_rule_without_a_derivative_of_its_own_gets_a_quasi_newton_hessian():
    sol = almjax.solve(lambda x: jnp.sum((x - 1) ** 2), once_differentiable, [1, 2])
    assert sol.success and "BFGS" in repr(sol)
    assert_allclose(sol.x, np.pi / 2)
