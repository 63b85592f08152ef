"""Long formulas run as single kernels on a CPU, and give what they give unfused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import almjax
from almjax._core.fusion import axes, program, sharing_work
from almjax._core.fusion.program import fused
from almjax._core.jaxprs import equations

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(4, 4))


def kernels(closed):
    written = jax.make_jaxpr(fused(closed))(*closed.in_avals)
    return sum(eqn.primitive.name == "reduce" for eqn in equations(written))


def by_entries(s):
    a, b, c, d = s
    return jnp.stack([b * jnp.sin(a), c / (2 + d**2), jnp.tanh(a - d), jnp.where(a > 0, b, c * c)])


def by_vectors(s):
    turned = jnp.cross(s[:3], s[:0:-1]) + jnp.outer(s[:3], s[1:]).T.sum(0)
    return jnp.append(turned, jax.nn.softplus(s @ MATRIX @ s)) / 9


def by_pieces(s):
    first, rest = jnp.split(s, [1])
    grid = jnp.pad(s[::2], (1, 1)).reshape(2, 2) @ jnp.broadcast_to(first, (2, 2))
    return grid.ravel() + lax.pad(rest, 0.5, [(-1, 0, 1)]) * s[0].astype(jnp.float32) ** 3 / 9


def by_updates(s):
    rates = jnp.zeros(4).at[0].set(s[1] * s[2]).at[1:3].add(jnp.sin(s[:2])).at[-1].set(s[3] ** 2)
    return rates.at[2].add(s[0])


def runge_kutta(rates, s, h=0.1):
    k1 = rates(s)
    k2 = rates(s + h / 2 * k1)
    k3 = rates(s + h / 2 * k2)
    return s + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(s + h * k3))


def derivatives(advance, stages, directions):
    """Return the program of a gradient and of some columns of a Hessian, with its arguments."""
    x, seeds = RNG.normal(size=4 * stages + 4), RNG.normal(size=(directions, 4 * stages + 4))

    def both(x, seeds):
        defects = lambda s: jnp.sum(jnp.cos(s[1:] - advance(s[:-1])))
        gradient, times = jax.linearize(jax.grad(lambda x: defects(x.reshape(-1, 4))), x)
        return [gradient, jax.vmap(times)(seeds)]

    return jax.make_jaxpr(both)(x, seeds), (x, seeds), jax.jit(both)


def assert_same(closed, arguments, plain, rtol=1e-11):
    for found, expected in zip(jax.jit(fused(closed))(*arguments), plain(*arguments), strict=True):
        assert_allclose(found, expected, rtol=rtol, atol=rtol)


@pytest.mark.parametrize(
    "rates, stages, directions",
    [(by_entries, 9, 9), (by_vectors, 7, 2), (by_pieces, 6, 8), (by_updates, 5, 6)],
)
def test_the_derivatives_of_a_trajectory_take_few_kernels(rates, stages, directions):
    advance = jax.vmap(lambda s: runge_kutta(rates, s))
    closed, *rest = derivatives(advance, stages, directions)
    assert 1 <= kernels(closed) <= 4
    assert_same(closed, *rest, rtol=1e-6 if rates is by_pieces else 1e-11)


@pytest.mark.parametrize(
    "mix",
    [
        lambda s: jnp.roll(s, 1, 0),
        lambda s: s - s.mean(0),
        lambda s: (s @ s.T) @ s / 50,
        lambda s: s.T.reshape(s.shape),
        lambda s: jnp.sort(s, 1),
    ],
    ids=["shift", "mean", "all pairs", "reshape", "unknown"],
)
def test_stages_may_be_mixed_in_between(mix, monkeypatch):
    monkeypatch.setattr(axes, "_FEWEST_EQUATIONS", 10)
    monkeypatch.setattr(axes, "_MOST_BREAKS", 0.9)
    monkeypatch.setattr(program, "_MOST_SWEEPS", 99)
    rates = jax.vmap(by_entries)
    closed, *rest = derivatives(lambda s: rates(mix(rates(s)) + s), 6, 5)
    assert kernels(closed) >= 2
    assert_same(closed, *rest)


def test_a_stencil_is_left_to_xla():
    def smooth(u):
        for _ in range(40):
            u = jnp.tanh(jnp.roll(u, 1) - u * jnp.roll(u, -1))
        return u

    assert kernels(jax.make_jaxpr(smooth)(np.ones(50))) == 0


def test_a_deep_formula_compiles():
    """It has 3¹⁰⁰ paths, which the compiler must not walk one by one."""

    def deep(u):
        for _ in range(100):
            u = u - u * u / 99
        return [u]

    u = RNG.uniform(size=8)
    assert kernels(closed := jax.make_jaxpr(deep)(u)) == 1
    assert_same(closed, [u], deep)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_elementwise_operation_works_in_a_kernel_even_a_dead_one(dtype, monkeypatch):
    monkeypatch.setattr(axes, "_FEWEST_EQUATIONS", 10)
    monkeypatch.setattr(program, "_SHORT", 10)

    def every(u):
        count, results = (9 * u).astype(np.int32), [lax.integer_pow(u, 5)]
        for name in sorted(axes.FUSIBLE):
            for operands in (u,), (u, 1 - u), (count,), (count, count + 1), (u / 2, u, 1 - u):
                try:
                    results.append(getattr(lax, name)(*operands).astype(dtype))
                    break
                except (AttributeError, TypeError, ValueError):
                    continue
        return [jnp.stack(results)]

    u = RNG.uniform(0.1, 0.9, 8).astype(dtype)
    closed = jax.make_jaxpr(every)(u)
    assert closed.out_avals[0].shape[0] > 40 and kernels(closed) == 1
    assert_same(closed, [u], every, rtol=300 * np.finfo(dtype).eps)
    unused = lambda u: lax.select(np.True_, u[0], sharing_work(lambda: every(u))[0].sum())
    assert jax.jit(unused)(u) == u[0]


@pytest.mark.parametrize("check_vma", [False, True])
def test_within_shard_map(check_vma):
    closed, arguments, plain = derivatives(jax.vmap(lambda s: runge_kutta(by_entries, s)), 6, 5)
    mesh, split = jax.make_mesh((1,), ("members",), (jax.sharding.AxisType.Auto,)), jax.P("members")
    shared = lambda *given: sharing_work(lambda: plain(*given))
    run = jax.shard_map(shared, mesh=mesh, in_specs=split, out_specs=split, check_vma=check_vma)
    for found, expected in zip(jax.jit(run)(*arguments), plain(*arguments), strict=True):
        assert_allclose(found, expected, rtol=1e-11, atol=1e-11)


def test_a_compiled_plan_and_its_gradient_are_those_of_the_unfused_program():
    def first_control(state):
        advance = lambda s, u: runge_kutta(lambda s: by_updates(s).at[0].add(u), s)
        defects = lambda z: z[:, :4] - jax.vmap(advance)(jnp.vstack([state, z[:-1, :4]]), z[:, 4])
        return almjax.solve(lambda z: jnp.sum(z**2), defects, jnp.zeros((12, 5))).x[0, 4]

    state = RNG.uniform(-1, 1, 4)
    found, gradient = jax.jit(jax.value_and_grad(first_control))(state)
    with jax.disable_jit():  # NumPy runs the unfused program.
        along = [first_control(state + step) for step in (-1e-5, 0, 1e-5)]
    assert_allclose(found, along[1], rtol=1e-8)
    assert_allclose(gradient.sum(), (along[2] - along[0]) / 2e-5, rtol=1e-5)
