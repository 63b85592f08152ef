"""Each entry point computes in float64 for a caller in float32, under each transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

import almjax
from almjax import admm, convex

# Each problem has the solution x = (t, t²). float32 keeps only two digits of it beside the offset.
OFFSET, START = 1e5 + np.array([0.3, 0.7]), np.zeros(2, np.float32)
target = lambda t: jnp.stack([t, t**2])
misfit = lambda x, t: (x + OFFSET - target(t)) - OFFSET
cost = lambda x, t: jnp.sum(misfit(x, t) ** 2)
ENTRIES = {
    "solve": lambda t, **k: almjax.solve(cost, None, START, (t,), bounds=(-9, 9), **k),
    "closure": lambda t, **k: almjax.solve(jnp.sum, lambda x: misfit(x, t), START, **k),
    "least_squares": lambda t, **k: almjax.least_squares(misfit, None, START, (t,), **k),
    "conic": lambda t, **k: convex.conic(
        lambda x: x.sum(), None, START, ineq=lambda x: misfit(x, t), cones=convex.Nonnegative(), **k
    ),
    "barrier": lambda t, **k: convex.barrier(
        lambda x: x.sum(), None, START, ineq=lambda x: misfit(x, t), **k
    ),
    "admm": lambda t, **k: admm.solve(cost, admm.Prox(lambda v, step: v), START, (t,), **k),
}
close = lambda actual, desired: assert_allclose(actual, desired, rtol=1e-5, atol=1e-5)
each_entry = pytest.mark.parametrize("solve", ENTRIES.values(), ids=ENTRIES)


def assert_narrow(tree):
    assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(tree))


@each_entry
def test_plain_compiled_and_batched(solve):
    for sol in solve(0.6), jax.jit(solve)(0.6):
        assert sol.success and "precision" not in repr(sol)
        assert_narrow(sol)
        close(sol.x, [0.6, 0.36])
    close(jax.vmap(solve)(jnp.array([0.6, 2])).x, [[0.6, 0.36], [2, 4]])
    assert not jax.config.jax_enable_x64


@each_entry
def test_both_modes_and_second_order(solve):
    x = lambda t: solve(t).x
    derivatives = jax.jit(lambda t: (jax.jacfwd(x)(t), jax.jacrev(x)(t), jax.hessian(x)(t)))(0.6)
    assert_narrow(derivatives)
    close(np.stack(derivatives), [[1, 1.2], [1, 1.2], [0, 2]])


@each_entry
def test_float32_on_request(solve):
    sol = solve(0.6, precision=jnp.float32)
    assert "precision: float32" in repr(sol)
    assert sol.success or "float64" in sol.message
    assert not np.allclose(sol.x, [0.6, 0.36], atol=1e-5)


@each_entry
@pytest.mark.parametrize("precision", [jnp.float16, int, "double precision"])
def test_a_bad_precision_is_named(solve, precision):
    with pytest.raises((TypeError, ValueError), match="^precision must be"):
        solve(0.6, precision=precision)


def test_solve_batch_keeps_the_digits_of_numpys_data():
    t = np.linspace(0.1, 2, 5)
    f = lambda x, shifted: cost(x, shifted - 1e5)
    assert_narrow(sol := almjax.solve_batch(f, None, START, t + 1e5, chunk_size=2))
    close(sol.x, target(t).T)


def test_solve_batch_of_a_model_with_draws_and_a_float32_carry():
    def f(x, key, index, scales):
        term = scales[index] * (x - jax.random.normal(key)) ** 2
        return lax.scan(lambda total, _: (total + term, None), np.float32(0), length=2)[0], term

    keys, axes = jax.random.split(jax.random.key(0), 3), {"args": (0, 0, None)}
    args = keys, np.arange(3), np.ones(3)
    assert_narrow(sol := almjax.solve_batch(f, None, 0.0, args, in_axes=axes, has_aux=True))
    close(sol.x, jax.vmap(jax.random.normal)(keys))
    assert "precision" not in repr(sol)
    narrow = almjax.solve_batch(f, None, 0.0, args, in_axes=axes, has_aux=True, precision="float32")
    assert "precision: float32" in repr(narrow)


def test_consensus_on_a_mesh():
    mesh, t = jax.make_mesh((1,), ("blocks",)), jnp.array([0.2, 1.0])
    x = lambda t: admm.consensus(cost, None, START, data=t, mesh=mesh).x
    close(x(t), [0.6, 0.52])
    close(jax.jacrev(x)(t), [[0.5, 0.5], [0.2, 1]])


def test_reverse_mode_through_a_scan_of_solves():
    step = lambda t, _: (ENTRIES["solve"](t).x[1], None)
    close(jax.grad(lambda t: lax.scan(step, t, length=2)[0])(0.9), 4 * 0.9**3)


def test_a_derivative_does_not_solve_twice():
    steps = []
    solve = lambda t: ENTRIES["solve"](t, callback=lambda *_: steps.append(1))
    jax.block_until_ready(solve(0.6)), jax.effects_barrier()
    once = len(steps)
    jax.block_until_ready(jax.hessian(lambda t: solve(t).x[1])(0.6)), jax.effects_barrier()
    assert len(steps) == 2 * once > 0


def test_an_export_with_a_batch_of_any_size():
    t = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), jnp.float32)
    slopes = jax.vmap(jax.grad(lambda t: ENTRIES["solve"](t).x[1]))
    stored = jax.export.export(jax.jit(slopes))(t).serialize()
    close(jax.export.deserialize(stored).call(jnp.array([0.6, 1, 2])), [1.2, 2, 4])


def test_auxiliary_results_come_back_in_float32():
    sol = almjax.solve(lambda x: (cost(x, 0.6), {"twice": 2 * x}), x0=START, has_aux=True)
    assert_narrow(sol)
    close(sol.aux["twice"], [1.2, 0.72])


def test_a_first_order_method_keeps_the_callers_dtype():
    seen = set()
    f = lambda x: seen.add(x.dtype.name) or jnp.sum((x - 1) ** 2)
    assert almjax.solve(f, x0=START, method=almjax.FirstOrder(optax.sgd(0.1))).success
    assert seen == {"float32"}


def test_float32_arrays_in_a_program_with_x64():
    with jax.enable_x64():
        sol = ENTRIES["solve"](jnp.float32(0.6))
        assert sol.x.dtype == jnp.float32
        close(sol.x, [0.6, 0.36])
        t = jnp.linspace(1, 2, 5)
    # The reverse: an array in float64 that outlived the setting.
    with pytest.warns(UserWarning, match="float64"):
        sol = almjax.least_squares(lambda p: (p * t) ** 1.5 - t**1.5, x0=2.0, precision=np.float32)
    close(sol.x, 1)


@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-7])
@pytest.mark.parametrize("softness", [100, 1, 1e-2])
def test_float32_fails_where_its_rounding_hides_a_clash_of_soft_rows(gap, softness):
    rows = lambda x: (x[0] + np.array([gap, -gap])) ** 2 + x[1] ** 2 - 2
    solve = lambda **k: almjax.solve(
        lambda x: -x.sum(), rows, [2.0, 1], omega=softness * gap**2, **k
    )
    wide, narrow = solve(), solve(precision=jnp.float32)
    assert wide.success and narrow.success == (gap == 1e-3)
    assert (
        np.allclose(narrow.x, wide.x, atol=1e-3) if narrow.success else "float64" in narrow.message
    )
