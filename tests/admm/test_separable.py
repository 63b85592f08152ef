"""What is read from a proximal operator's code: its groups, and its value with a step for each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from optax import projections

from almjax.admm import prox_l1, prox_l2, prox_nuclear, prox_scaled
from almjax.admm._separable import find_groups, with_steps

V = np.array([3.0, -0.2, 1.5, -4.0, 0.7, 2.0])
WEIGHTS = np.linspace(0.1, 0.6, 6)
SOME = np.array([4, 1])
APART, TOGETHER = [0, 1, 2, 3, 4, 5], [0] * 6


def in_rows(prox):
    return lambda v, t: jax.vmap(prox, (0, None))(v.reshape(2, 3), t).ravel()


def by_bisection(v, t):
    """The projection onto the simplex, with a derivative that looks diagonal."""

    def halve(_, ends):
        above = jnp.maximum(v - ends.mean(), 0).sum() > 1
        return ends.at[jnp.where(above, 0, 1)].set(ends.mean())

    return jnp.maximum(v - jax.lax.fori_loop(0, 60, halve, jnp.array([-9.0, 9.0]))[0], 0)


OPERATORS = {
    "box": (lambda v, t: projections.projection_box(v, -WEIGHTS, 1.0), APART),
    "relu": (lambda v, t: projections.projection_non_negative(v), APART),
    "some clipped": (lambda v, t: v.at[:2].set(jnp.clip(v[:2], 0, 1)), APART),
    "indexed": (lambda v, t: v.at[SOME].set(jnp.clip(v[SOME], 0, 1)), APART),
    "l1": (lambda v, t: prox_l1(v, t, WEIGHTS), APART),
    "own l1": (lambda v, t: jnp.sign(v) * jax.nn.relu(abs(v) - t / 2), APART),
    "scaled": (lambda v, t: prox_scaled(v, t, prox_l1, 3.0, WEIGHTS), APART),
    "logarithm": (lambda v, t: (v + jnp.sqrt(v * v + 4 * t)) / 2, APART),
    "rows": (in_rows(prox_l2), [0, 0, 0, 1, 1, 1]),
    "mixed": (
        lambda v, t: jnp.concatenate([prox_l1(v[:2], t), prox_l2(v[2:5], t), 0 * v[5:]]),
        [0, 1, 2, 2, 2, 3],
    ),
    "ordered pair": (
        lambda v, t: jnp.where(v[0] > v[5], v.at[::5].set((v[0] + v[5]) / 2), v),
        TOGETHER,
    ),
    "mirrored": (lambda v, t: (v + v[::-1]) / 2, [0, 1, 2, 2, 1, 0]),
    "distant ball": (lambda v, t: projections.projection_l2_ball(v, 1e9), TOGETHER),
    "l1 ball": (lambda v, t: projections.projection_l1_ball(v, 1e9), TOGETHER),
    "simplex": (lambda v, t: projections.projection_simplex(v), TOGETHER),
    "bisection": (by_bisection, TOGETHER),
    "hidden mean": (lambda v, t: v - jax.lax.stop_gradient(v.mean()), TOGETHER),
    "nuclear": (lambda v, t: prox_nuclear(v.reshape(2, 3), t).ravel(), TOGETHER),
    "step in a loop": (lambda v, t: jax.lax.fori_loop(0, 3, lambda _, x: v - t * x, v), TOGETHER),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_each_group_takes_its_own_step(name):
    prox, labels = OPERATORS[name]
    groups = find_groups(prox, V)
    assert groups.labels.tolist() == labels
    steps = np.array([0.3, 2.0, 0.9, 5.0, 0.01, 1.1])[groups.labels]
    each_alone = jax.jit(jax.vmap(prox, (None, 0)))(V, steps).diagonal()
    assert_allclose(jax.jit(lambda v, t: with_steps(prox, groups, v, t))(V, steps), each_alone)


def test_a_traced_index_may_point_anywhere():
    def count(index):
        return find_groups(lambda v, t: v.at[index].set(v[0]), V).number

    assert jax.jit(count)(1) == 1


def test_a_custom_derivative_is_kept():
    @jax.custom_jvp
    def positive(v):
        return jax.lax.stop_gradient(jnp.maximum(v, 0))

    positive.defjvps(lambda tangent, result, v: jnp.where(v > 0, tangent, 0))
    prox = lambda v, t: positive(v - t)
    total = lambda v: with_steps(prox, find_groups(prox, V), v, jnp.asarray(WEIGHTS)).sum()
    assert_allclose(jax.grad(total)(V), V > WEIGHTS)
