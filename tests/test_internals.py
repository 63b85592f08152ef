"""What `_core/internals.py` relies on. A failure here means that a new version has changed it."""

import gc
import re
from pathlib import Path
from unittest import mock

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import jaxpr_as_fun

import almjax
from almjax._core import internals
from almjax._core.jaxprs import constants_as_arguments, equations
from almjax._core.platforms import tuned_for_cpu


def test_no_other_module_uses_an_undocumented_name():
    private = re.compile(r"jax\._src|jax\.interpreters|core\.eval_context|f_locals|\.jaxpr\b")
    sources = Path(almjax.__file__).parent.rglob("*.py")
    assert {p.name for p in sources if private.search(p.read_text())} == {
        "internals.py",
        "jaxprs.py",
    }


def test_a_new_primitive_takes_its_rules():
    doubled = lambda x: primitive.bind(x)[0]
    primitive = internals.new_primitive(
        "doubled",
        run=lambda x: [2 * x],
        types=lambda x: [x],
        by_platform={"cpu": lambda x: [3 * x]},
        jvp=lambda x, t: (primitive.bind(*x), primitive.bind(*t)),
        transpose=lambda c, x: [doubled(c[0]) * internals.is_undefined_primal(x)],
        vmap=lambda axis, x, axes: ([axis.size * x[0]], axes),
    )
    assert [doubled(1.0), jax.jit(doubled)(1.0), jax.grad(doubled)(1.0)] == [2, 3, 2]
    assert jax.vmap(doubled)(np.ones(4))[0] == 4


def test_eval_context_computes_within_a_trace():
    @jax.jit
    def traced():
        with internals.eval_context():
            assert jnp.ones(2).sum() == 2

    traced()


def test_dead_code_is_found():
    traced = jax.make_jaxpr(lambda x, y: (jnp.sin(y), x * np.ones(2))[1])(1.0, 1.0)
    pruned, used = internals.without_dead_code(constants_as_arguments(traced))
    assert used == [True, True, False] and "sin" not in str(pruned)


def test_a_reference_becomes_its_value():
    count = jax.new_ref(jnp.ones(()))
    traced = jax.make_jaxpr(lambda x: (count.__setitem__(..., x * count[...]), count[...])[1])(3.0)
    pure = internals.without_references(traced)
    assert not pure.effects and jaxpr_as_fun(pure)(3.0) == [3] and count[...] == 1


def test_the_loop_of_diffrax_is_recognised():
    term = diffrax.ODETerm(lambda t, y, args: -y)
    traced = jax.make_jaxpr(lambda y: diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, y).ys)
    calls = [e for e in equations(traced(1.0)) if e.primitive.name == "custom_vjp_call"]
    assert any(internals.is_equinox_loop(call.params["call_jaxpr"]) for call in calls)


def test_the_errors_of_equinox_are_known_by_their_messages():
    def errors(message):
        traced = jax.make_jaxpr(lambda x: eqx.error_if(x, x < 0, message))(1.0)
        calls = [e for e in equations(traced) if e.primitive.name == "pure_callback"]
        return [internals.equinox_error(call.params["callback"]) for call in calls]

    assert all(errors("one")) and errors("one") == errors("one") != errors("other")


def test_the_wrappers_of_optax_are_seen():
    seen = []

    def update(updates, state, params):
        seen.append(internals.enclosing_optax_updates())
        return updates, state

    spy = optax.GradientTransformation(lambda _: (), update)
    optimizer, w = optax.chain(optax.MultiSteps(spy, 1)), jnp.ones(2)
    optimizer.update(w, state := optimizer.init(w), w)
    names, outermost = seen[0]
    assert outermost is state and any(name.startswith("MultiSteps.") for name in names)


def test_jax_converts_an_array_anew_once_its_conversions_have_expired():
    data, held = np.ones(2), []
    for x64, new in (False, 1), (False, 2), (True, 3), (False, 4):
        data[:] = new
        internals.expire_conversions()
        with jax.enable_x64(x64):
            held.append(jax.make_jaxpr(lambda x: x * data)(np.ones(2)))
        (constant,) = held[-1].consts
        assert constant.tolist() == [new, new] and constant.itemsize == (8 if x64 else 4)


def test_expiring_conversions_does_not_search_all_objects():
    internals.expire_conversions()
    data = np.ones(2)
    held = jax.make_jaxpr(lambda x: x * data)(np.ones(2))
    with mock.patch.object(gc, "get_referrers") as search:
        internals.expire_conversions()
    assert held.consts and not search.called


@pytest.mark.skipif(jax.__version_info__ < (0, 11), reason="This XLA ignores the mark.")
def test_xla_leaves_invariant_work_in_a_marked_loop():
    def kernels(mark):
        def run(a, x):
            return mark(jax.lax.while_loop(lambda x: x.sum() < 9, lambda x: x + 2 * a, x))

        return jax.jit(run).lower(np.ones(3), np.ones(3)).compile().as_text().count(" fusion(")

    assert kernels(internals.without_hoisting) < kernels(lambda result: result)


@pytest.mark.skipif(jax.__version_info__ < (0, 12, 2), reason="This XLA is not asked.")
def test_xla_keeps_a_call_that_is_to_be_one_kernel():
    run = internals.in_one_kernel(lambda x: jnp.cumsum(x) * x.max())
    assert "xla_cpu_small_call" in jax.jit(run).lower(np.ones(3)).compile().as_text()
    with_a_library = internals.in_one_kernel(lambda x: jnp.linalg.cholesky(jnp.diag(jnp.sort(x))))
    assert jax.jit(with_a_library)(np.array([9.0, 4.0])).tolist() == [[2, 0], [0, 3]]


def test_unused_results_of_such_a_call_are_not_computed():
    run = lambda x: tuned_for_cpu(lambda x: [x + 1, jnp.tanh(x)], joined=True)(x)[0]
    assert "tanh" not in jax.jit(run).lower(np.ones(100)).compile().as_text()


def test_scopes_and_the_batch_primitives_of_equinox_are_seen():
    (eqn,) = jax.make_jaxpr(jax.named_scope("marked")(jax.lax.sin))(1.0).eqns
    assert internals.has_scope(eqn, "marked") and not internals.needs_vmap(eqn)
    term = diffrax.ODETerm(lambda t, y, args: -y)
    end = lambda y: diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, y, throw=False).ys
    assert any(map(internals.needs_vmap, equations(jax.make_jaxpr(end)(1.0))))


def test_a_solve_refuses_to_run_if_conversions_cannot_expire(monkeypatch):
    conversions = internals._Conversions()
    monkeypatch.setattr(conversions, "_expire", lambda: None)
    with pytest.raises(RuntimeError, match="old data"):
        conversions.expire()


def test_results_are_pruned_with_the_arguments_that_only_they_need():
    traced = jax.make_jaxpr(lambda x, y: (jnp.sin(y), x * np.ones(2)))(1.0, 1.0)
    program, read = internals.pruned(traced, [False, True])
    assert read == [True, False] and jaxpr_as_fun(program)(3.0)[0].tolist() == [3, 3]


def test_the_use_of_a_named_axis_is_seen():
    total = lambda x: jax.lax.psum(jnp.sin(x), "member")
    traced = jax.make_jaxpr(total, axis_env=[("member", 3)])(1.0)
    assert list(map(internals.named_axes, traced.eqns)) == [set(), {"member"}]


@pytest.mark.skipif(jax.__version_info__ < (0, 12, 2), reason="This JAX expands it at once.")
def test_an_operation_that_jax_expands_late_has_a_program():
    traced = jax.make_jaxpr(lambda x: jnp.interp(x, np.arange(2.0), np.array([1.0, 3.0])))(0.5)
    late = [eqn for eqn in equations(traced) if internals.is_expandable(eqn)]
    assert late and not any(map(internals.is_expandable, equations(internals.expansion(late[0]))))
