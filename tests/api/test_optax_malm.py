"""`optax_malm` in ordinary training loops, against closed forms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from almjax import optax_malm


def train(loss, params, malm, optimizer, steps, draw=lambda key: {}):
    """The final parameters and MALM's state. `draw(key)` gives a step's keyword arguments."""
    chained = optax.chain(malm, optimizer)

    def step(carry, key):
        params, state = carry
        updates, state = chained.update(jax.grad(loss)(params), state, params, **draw(key))
        return (optax.apply_updates(params, updates), state), None

    keys = jax.random.split(jax.random.key(0), steps)
    run = jax.jit(lambda params: jax.lax.scan(step, (params, chained.init(params)), keys)[0])
    params, state = run(params)
    return params, state[0]


def half_square(x):
    return x @ x / 2


def test_one_step_follows_the_formula():
    x, omega, omega_tilde, anchor = jnp.array([1.0, 2.0]), 0.3, 0.5, 0.7
    malm = optax_malm(lambda x: x @ x - 2, omega=omega, omega_tilde=omega_tilde, rate=0.25)
    updates, state = malm.update(jnp.ones(2), malm.init(x)._replace(eq=jnp.array(anchor)), x)
    penalty = lambda x: (x @ x - 2 - omega_tilde * anchor) ** 2 / (2 * (omega + omega_tilde))
    assert_allclose(updates, 1 + jax.grad(penalty)(x))
    assert_allclose(state.eq, anchor - 0.25 * (3 + omega * anchor) / (omega + omega_tilde))


@pytest.mark.parametrize("omega", [0.0, 1e-10, 0.1])
def test_linear_rows_at_a_learning_rate_too_large_for_the_penalty(omega):
    a = np.random.default_rng(0).normal(size=(3, 6)) / 2
    malm = optax_malm(lambda x: a @ x - 1, omega=omega, rate=0.1)
    x, state = train(half_square, jnp.zeros(6), malm, optax.sgd(0.2), 3000)
    multipliers = np.linalg.solve(a @ a.T + omega * np.eye(3), np.ones(3))
    assert_allclose(state.eq, multipliers, atol=1e-9)
    assert_allclose(x, a.T @ multipliers, atol=1e-9)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_pytrees_of_hard_soft_active_and_inactive_rows(dtype):
    malm = optax_malm(
        lambda p: {"hard": p["a"][0] - 1, "soft": p["a"][1:] - 1},
        omega={"hard": 0.0, "soft": 1.0},
        ineq=lambda p: (p["b"] - jnp.array([2, -2], dtype), p["c"] - 3),
        ineq_omega=(0.0, 0.5),
        rate=optax.constant_schedule(0.05),
    )
    params = {"a": jnp.zeros(2, dtype), "b": jnp.full(2, -5, dtype), "c": jnp.zeros((), dtype)}
    loss = lambda p: optax.tree.norm(p, squared=True) / 2
    params, state = train(loss, params, malm, optax.sgd(0.2), 5000)
    close = lambda tree, values: assert_allclose(
        np.hstack(jax.tree.leaves(tree)), values, atol=1e-4
    )
    close(params, [1, 0.5, 2, 0, 2])
    close((state.eq, state.ineq), [1, 0.5, 2, 0, 2])
    assert state.omega_tilde == 1  # Rounding is no reason to lower it.
    chex.assert_type(jax.tree.leaves((params, state.eq, state.omega_tilde)), dtype)


def test_omega_tilde_falls_to_its_floor_when_a_row_is_weak():
    malm = optax_malm(lambda x: (x - 1) / 100, period=100, min_omega_tilde=1e-4, rate=0.01)
    x, state = train(half_square, jnp.zeros(1), malm, optax.sgd(0.2), 6000)
    assert 1e-4 <= state.omega_tilde < 1e-3
    assert_allclose(x, 1, atol=1e-6)


@pytest.mark.parametrize("kind", ["c", "ineq"])
def test_a_noisy_row_holds_in_expectation_without_bias(kind):
    """E[a]·x = 2 with E[a] = (1, 1). Squaring one batch's value would shrink the noisy x[0]."""
    row = lambda x, noise: (1 + noise) * x[0] + x[1] - 2
    rows = {"c": None} | {kind: row}
    malm = optax_malm(**rows, args=(0.0,), smoothing=0.9, rate=0.005)
    draw = lambda key: {"args": (jax.random.normal(key),)}
    optimizer = optax.sgd(optax.cosine_decay_schedule(0.01, 30_000))
    x, state = train(half_square, jnp.zeros(2), malm, optimizer, 30_000, draw)
    assert_allclose(x, [1, 1], atol=0.05)
    assert state.omega_tilde == 1  # Nor is noise.


@pytest.mark.parametrize("omega", [0.0, 0.5])
def test_rows_that_belong_to_examples(omega):
    a = jnp.asarray(np.random.default_rng(0).normal(size=(12, 2, 60)) / 8)
    rate = optax.cosine_decay_schedule(0.01, 20_000)
    malm = optax_malm(lambda x, a: a @ x - 1, a[:4], omega=omega, examples=12, rate=rate)

    def draw(key):
        indices = jax.random.choice(key, 12, (4,), replace=False)
        return {"args": a[indices], "indices": indices}

    x, state = train(half_square, jnp.zeros(60), malm, optax.sgd(rate), 20_000, draw)
    rows = a.reshape(24, 60)
    multipliers = np.linalg.solve(rows @ rows.T + omega * np.eye(24), np.ones(24))
    assert_allclose(state.eq.ravel(), multipliers, atol=0.1)
    assert_allclose(x, rows.T @ multipliers, atol=0.05)


def test_only_the_examples_in_the_batch_change_and_padding_counts_for_nothing():
    malm = optax_malm(lambda x, a: a * x - 1, jnp.ones(3), examples=5, rate=1.0)
    x, batch = jnp.array(1.0), {"args": jnp.array([2.0, 3.0, 9.0]), "indices": jnp.array([4, 1, 5])}
    gradient, state = malm.update(0.0, malm.init(x), x, **batch)
    assert_allclose(state.eq, [0, -2, 0, 0, -1])
    assert_allclose(gradient, 5 / 2 * (2 * 1 + 3 * 2))


def test_a_batch_with_nan_leaves_the_state_usable():
    malm = optax_malm(lambda x, target: x - target, (1.0,), rate=0.1)
    draw = lambda key: {"args": (jnp.where(jax.random.uniform(key) < 0.1, jnp.nan, 1.0),)}
    optimizer = optax.apply_if_finite(optax.sgd(0.2), 100)
    x, _ = train(half_square, jnp.zeros(1), malm, optimizer, 1000, draw)
    assert_allclose(x, 1, atol=1e-8)


@pytest.mark.parametrize(
    "name, value",
    [
        ("omega", -1.0),
        ("omega_tilde", 0.0),
        ("min_omega_tilde", -1.0),
        ("rate", 2.0),
        ("period", 0),
        ("smoothing", 1.0),
        ("examples", 0),
        ("ineq", 3),
        ("name", "two words"),
    ],
)
def test_bad_options_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        optax_malm(jnp.sin, **{name: value})


def test_bad_calls_are_explained():
    x, malm = jnp.ones(3), optax_malm(jnp.sin, examples=5)
    with pytest.raises(ValueError, match="needs params"):
        malm.update(x, malm.init(x))
    with pytest.raises(ValueError, match="needs indices"):
        malm.update(x, malm.init(x), x)
    with pytest.raises(ValueError, match="shapes"):
        malm.update(x, malm.init(x), x, indices=jnp.arange(2))
    with pytest.raises(ValueError, match="minibatch axis"):
        optax_malm(jnp.sum, examples=5).init(x)
    with pytest.raises(ValueError, match="without smoothing"):
        optax_malm(jnp.sin, smoothing=0.9).update(x, optax_malm(jnp.sin).init(x), x)


def test_complex_parameters():
    """The nearest point of the unit circle, with gradients conjugated as Optax expects."""
    target, z = 3 + 4j, jnp.array(0.5 - 0.5j)
    optimizer = optax.chain(optax_malm(lambda z: jnp.abs(z) ** 2 - 1, rate=0.1), optax.sgd(0.01))

    def step(_, carry):
        z, state = carry
        updates, state = optimizer.update(2 * (z - target), state, z)
        return optax.apply_updates(z, updates), state

    assert_allclose(jax.lax.fori_loop(0, 3000, step, (z, optimizer.init(z)))[0], target / 5)
    with pytest.raises(TypeError, match="^c"):
        optax_malm(lambda z: z - 1).init(z)
