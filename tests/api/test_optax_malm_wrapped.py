"""`optax_malm` inside Optax's wrappers and utilities, and under JAX's strict modes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from almjax import optax_malm

pytestmark = pytest.mark.filterwarnings("error:Two optax_malm")

inject = optax.inject_hyperparams(optax_malm, static_args=("c", "ineq"))
W = np.array([-2.0, 0.5])
BATCH = np.array([[1.0, 2.0], [3.0, -1.0]])


def rows(w, batch):
    return {"near": batch @ w - 1, "far": (batch * w[None]) ** 2}


def margins(w, batch):
    return batch @ w


def run(optimizer, state=None, steps=5, **extra):
    """Each step's gradient, and the last state, for a batch that varies."""
    update, gradients = jax.jit(optimizer.update), []
    state = optimizer.init(W) if state is None else state
    for k in range(steps):
        gradient, state = update(np.ones(2), state, W, args=(BATCH + k / 8,), **extra)
        gradients.append(gradient)
    return np.array(gradients), state


@pytest.mark.parametrize(
    ("more", "extra"),
    [({}, {}), ({"smoothing": 0.5}, {}), ({"examples": 3}, {"indices": np.array([2, 0])})],
)
def test_every_number_may_be_injected(more, extra):
    settings = {"omega": 0.1, "ineq_omega": 0.2, "omega_tilde": 2.0, "min_omega_tilde": 1.5}
    settings |= {"ineq": margins, "rate": optax.linear_schedule(0.1, 0.0, 9), "period": 2} | more
    wanted, plain = run(optax_malm(rows, BATCH, **settings), **extra)
    found, state = run(inject(rows, BATCH, **settings), **extra)
    assert_allclose(found, wanted, rtol=1e-6)
    chex.assert_trees_all_close(state.inner_state[:5], plain[:5], rtol=1e-6)
    assert plain.omega_tilde == 1.5


def test_an_injected_number_takes_effect_when_it_is_changed():
    optimizer = inject(rows, (BATCH,))
    state = jax.jit(optimizer.init)(W)
    chex.assert_trees_all_equal(state, optimizer.init(W))
    changes = {"smoothing": 0.5, "rate": 0.25, "omega": 0.5}
    state.hyperparams.update({key: jnp.array(value) for key, value in changes.items()})
    assert_allclose(run(optimizer, state)[0], run(optax_malm(rows, (BATCH,), **changes))[0])


def test_what_cannot_be_injected_says_so():
    with pytest.raises(TypeError, match=r"static_args=\('c', 'ineq'\)"):
        optax.inject_hyperparams(optax_malm)(jnp.sum).init(W)
    with pytest.raises(TypeError, match="examples .* static_args"):
        jax.jit(inject(margins, BATCH, examples=4).init)(W)


@pytest.mark.parametrize("build", [optax_malm, inject])
def test_tree_map_params_takes_no_multiplier_for_a_parameter(build):
    optimizer = optax.chain(build(lambda w: w - 1, ineq=jnp.sum, smoothing=0.5), optax.adam(0.1))
    state = optimizer.init(W)
    marked = optax.tree_map_params(
        optimizer, lambda _: "param", state, transform_non_params=lambda _: "other"
    )
    assert jax.tree.structure(marked) == jax.tree.structure(state)
    assert set(jax.tree.leaves(marked[0])) == {"other"}
    assert marked[1][0].mu == marked[1][0].nu == "param"


def test_tree_map_params_on_a_pytree_of_rows():
    optimizer = optax_malm(rows, BATCH, examples=3)
    state = optimizer.init(W)
    shapes = optax.tree_map_params(optimizer, None, state, transform_non_params=jnp.shape)
    assert shapes.eq == {"near": (3,), "far": (3, 2)} and shapes.ineq is None
    unused = optax_malm(rows, BATCH, examples=3)
    chex.assert_trees_all_equal(optax.tree_map_params(unused, None, state), state)


def first(w, target):
    return w[0] - target


def second(w, target):
    return w[1] - target


def pulls(*parts, **extra):
    """With ω̃ = 1 and λ = 0, each row adds its value to the gradient."""
    optimizer = optax.chain(*parts)
    return optimizer.update(np.zeros(2), optimizer.init(W), W, **extra)[0]


@pytest.mark.parametrize("wrap", [lambda t: t, lambda t: optax.apply_if_finite(optax.chain(t), 1)])
@pytest.mark.parametrize("compiled", [lambda f: f, jax.jit])
def test_two_with_different_args_do_not_share_new_ones(wrap, compiled):
    parts = optax_malm(first, 1.0), optax.clip(100.0), wrap(optax_malm(second, 2.0))
    assert_allclose(pulls(*parts), W - [1, 2])
    with pytest.raises(ValueError, match="different args.*name='left'"):
        compiled(lambda target: pulls(*parts, args=target))(5.0)


def test_two_built_alike_share_args_with_a_warning_or_by_one_name():
    with pytest.warns(UserWarning, match="same args.*one name"):
        assert_allclose(pulls(optax_malm(first, 0.0), optax_malm(second, 0.0), args=5.0), W - 5)
    both = optax_malm(first, 0.0, name="both"), optax_malm(second, 1.0, name="both")
    assert_allclose(pulls(*both, both_args=5.0), W - 5)


def test_each_name_has_its_own_args_and_indices():
    left, right = optax_malm(first, 1.0, name="left"), optax_malm(second, 2.0, name="right")
    assert_allclose(pulls(left, right, left_args=5.0, right_args=(7.0,)), W - [5, 7])
    assert_allclose(pulls(left, optax_malm(second, 2.0), args=7.0), W - [1, 7])

    optimizer = optax.chain(
        optax_malm(first, np.zeros(1), examples=2, rate=1.0),
        optax_malm(second, np.zeros(1), examples=3, rate=1.0, name="right"),
    )
    given = {"args": np.ones(1), "indices": [1], "right_args": np.full(1, 2.0)}
    with pytest.raises(ValueError, match="right_indices="):
        optimizer.update(W, optimizer.init(W), W, **given)
    _, state = optimizer.update(W, optimizer.init(W), W, **given, right_indices=[0])
    assert_allclose(np.hstack([state[0].eq, state[1].eq]), [0, 3, 1.5, 0, 0])


def test_a_function_of_params_alone_leaves_args_to_the_other():
    shared = optax_malm(lambda w: first(w, 1.0))
    assert_allclose(pulls(shared, optax_malm(second, 2.0), args=7.0), W - [1, 7])


def test_separate_optimizers_and_steps_may_take_the_same_args():
    for part in [optax_malm(first, 1.0), optax_malm(first, 2.0)] * 2:
        assert_allclose(pulls(part, args=5.0), [-7, 0])


def test_inside_multisteps_a_batch_is_refused_and_fixed_rows_work():
    inside = optax.MultiSteps(optax.chain(optax_malm(first, 1.0), optax.sgd(1.0)), 1)
    with pytest.raises(ValueError, match=r"optax.chain\(optax_malm\(...\), optax.MultiSteps"):
        jax.jit(inside.update)(np.zeros(2), inside.init(W), W, args=5.0)
    assert_allclose(pulls(inside), [3, 0])


def test_before_multisteps_every_microbatch_is_enforced():
    malm = optax_malm(lambda w, a: a @ w - 1, BATCH[:1], examples=2, rate=0.1)
    optimizer = optax.chain(malm, optax.MultiSteps(optax.sgd(0.05), 2, accumulator_dtype=float))

    def step(carry, index):
        w, state = carry
        updates, state = optimizer.update(w, state, w, args=jnp.array(BATCH)[index], indices=index)
        return (optax.apply_updates(w, updates), state), None

    (w, _), _ = jax.lax.scan(step, (W, optimizer.init(W)), jnp.arange(1000)[:, None] % 2)
    assert_allclose(BATCH @ w, 1, atol=1e-8)


@pytest.mark.parametrize("build", [optax_malm, inject])
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.float64])
@pytest.mark.parametrize("more", [{"smoothing": np.float64(0.5)}, {"examples": 3}])
def test_strict_modes(build, dtype, more):
    w, batch = jnp.array(W, dtype), jnp.array(BATCH, dtype)
    narrow = lambda w, batch: margins(w, batch).astype(jnp.float32)
    optimizer = optax.chain(build(rows, batch, ineq=narrow, omega=0.1, period=2.0, **more))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        state = optimizer.init(w)
        step = lambda w, state: optimizer.update(w, state, w, args=2 * batch, indices=[0, 3])
        with jax.checking_leaks():
            after = jax.eval_shape(step, w, state)
    chex.assert_trees_all_equal_shapes_and_dtypes(after, (w, state))


def test_it_forms_no_product_that_an_accelerator_would_round():
    malm = optax_malm(jnp.sin, ineq=jnp.cos, smoothing=0.5)
    assert "dot_general" not in str(jax.make_jaxpr(malm.update)(W, malm.init(W), W))
