"""`solve_batch`, on one device, on two, and across processes."""

import os
import subprocess
import sys
import textwrap
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import new_programs
from distributed import run_processes
from numpy.testing import assert_allclose

import almjax
from almjax._api import solve_batch
from almjax._transforms.memory import peak_bytes

START = [-2.0, 0.5]


def f(x, radius):
    return x.sum()


def circle(x, radius):
    return x @ x - 2 * radius**2


def test_any_batch_size_with_one_compilation(capsys):
    for size in (11, 4, 3, 8):
        radii = np.linspace(1, 2, size)
        with new_programs() as seen:
            sol = almjax.solve_batch(f, circle, START, radii, chunk_size=4, progress=True)
        assert size == 11 or not seen
        assert type(sol.x) is np.ndarray and sol.success.all()
        assert_allclose(sol.x, -np.c_[radii, radii], atol=1e-7)
        assert_allclose(sol.multipliers.eq, -0.5 / radii, atol=1e-7)
        assert f"{size}/{size}" in capsys.readouterr().err


def test_a_bad_member_spoils_no_other():
    sol = almjax.solve_batch(f, circle, START, np.array([1, np.nan, 2]), chunk_size=4)
    assert sol.status.tolist() == [0, almjax.Status.NONFINITE, 0]
    assert "2 SUCCESS, 1 NONFINITE" in repr(sol) and "Not finite: c." in sol.message


def test_an_empty_batch():
    assert almjax.solve_batch(circle, None, START, np.zeros(0)).x.shape == (0, 2)


def test_every_argument_can_vary():
    def distance(x, key, shift):
        goal = x["squash"](jax.random.normal(key, (2,))) + shift
        return jnp.sum((x["v"] - goal) ** 2) / 2, goal

    c = lambda x, *_: x["v"][0]
    keys, omega = jax.random.split(jax.random.key(0), 5), np.array([0, 0.1, 1, 2, -1])
    upper = np.array([np.full(5, 9.0), np.arange(5.0)])
    run = lambda x0, axes, **options: almjax.solve_batch(
        distance,
        c,
        x0,
        (keys, 2.5),
        omega=omega,
        bounds=(None, {"v": upper, "squash": None}),
        has_aux=True,
        in_axes={"x0": 0, "args": [0, None], "omega": 0, "bounds": (None, -1)} | axes,
        **options,
    )
    sol = run({"v": np.ones((5, 2)), "squash": jnp.tanh}, {})
    goals = jax.vmap(lambda key: jnp.tanh(jax.random.normal(key, (2,))) + 2.5)(keys)[:4]
    wanted = np.c_[goals[:, 0] * (omega / (1 + abs(omega)))[:4], np.minimum(goals[:, 1], range(4))]
    assert sol.x["squash"] is jnp.tanh and sol.status[4] == almjax.Status.INVALID_INPUT
    assert_allclose(sol.x["v"][:4], wanted, atol=1e-7)
    assert_allclose(sol.aux[:4], goals)

    limits = [99, 99, 99, 0, 99]
    warm = run(sol.x, {"warm_start": 0, "max_steps": 0}, warm_start=sol, max_steps=limits)
    assert warm.success[:3].all() and (warm.steps[:3] < sol.steps[:3]).all() and warm.steps[3] == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"in_axes": 0}, "in_axes must be a dict"),
        ({"in_axes": {"method": 0}}, "in_axes must be a dict"),
        ({"in_axes": {"args": (0, 0)}}, r"in_axes\['args'\]"),
        ({"in_axes": {"args": 0, "x0": 0}}, r"different sizes.*'args\[0\]': 3, 'x0': 2"),
        ({"in_axes": {"omega": 0}}, "gives omega the axis 0"),
        ({"args": ()}, "in_axes selects no array"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"devices": 2}, "devices"),
        ({"omega": -1.0}, "omega"),
        ({"bounds": (1, 0)}, "bounds are crossed"),
        ({"verbose": True}, "verbose"),
        ({"maxiter": 3}, "solve_batch.*maxiter"),
    ],
)
def test_mistakes_name_the_argument(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        almjax.solve_batch(f, circle, START, **{"args": np.ones(3)} | change)


def test_the_peak_of_a_program_counts_only_the_arrays_that_are_alive_together():
    def program(x):
        for _ in range(5):
            x = jnp.sin(x)
        return jax.lax.fori_loop(0, 3, lambda _, total: total + jnp.outer(x, x).sum(), 0.0)

    assert 8 * 100**2 < peak_bytes(jax.make_jaxpr(program)(np.ones(100))) < 8 * (100**2 + 500)


@pytest.fixture
def chunk_on_a_gpu(monkeypatch):
    """Return the size of chunk that 2¹⁹ members get on a device with so many GiB."""

    class Chosen(Exception):
        pass

    def choose(members, form, pose, mesh, chunk_size):
        raise Chosen(size(members, form, pose, mesh, chunk_size))

    size = solve_batch._members_per_device
    monkeypatch.setattr(solve_batch, "_members_per_device", choose)

    def run(gibibytes, cost, n, **options):
        card = SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": gibibytes << 30}
        )
        mesh = SimpleNamespace(devices=[card], local_devices=[card], size=1, is_multi_process=False)
        monkeypatch.setattr(solve_batch, "_mesh", lambda _: mesh)
        with pytest.raises(Chosen) as chosen:
            almjax.solve_batch(cost, None, np.zeros(n), np.ones(2**19), **options)
        return chosen.value.args[0]

    return run


def test_a_gpus_chunk_follows_the_programs_memory_and_the_devices(chunk_on_a_gpu):
    chain = lambda x, r: jnp.sum((x - r) ** 2) + jnp.sum(jnp.diff(x) ** 4)
    banded = chunk_on_a_gpu(64, chain, 500)
    dense = chunk_on_a_gpu(64, chain, 500, linear_solver=almjax.Dense())
    assert banded >= 2**14 and 2**9 <= dense <= (32 << 30) / (2 * 8 * 500**2)
    assert chunk_on_a_gpu(8, chain, 500) == banded / 8

    # This model has two variables, but each of its own arrays takes 8 MB.
    sampled = lambda x, r: jnp.sum(jnp.cosh(x[0] + x[1] * jnp.linspace(0, r, 10**6)))
    assert chunk_on_a_gpu(64, sampled, 2) <= (32 << 30) / 8e6


def test_under_jit_the_error_points_to_vmap():
    with pytest.raises(TypeError, match="vmap"):
        jax.jit(lambda radii: almjax.solve_batch(f, circle, START, radii))(np.ones(3))


def test_two_devices_work_at_once_and_shard_map_works_by_hand():
    source = """
        import threading
        import jax, numpy as np, pytest, almjax
        from jax.sharding import Mesh, PartitionSpec

        # Neither device gets past its aux until the other has reached its own.
        barrier = threading.Barrier(2, timeout=60)
        wait = lambda r: np.int32(barrier.wait())
        place = lambda r: jax.pure_callback(wait, np.int32(0), r, vmap_method="sequential")
        f = lambda x, r: ((x + r) ** 2).sum()
        radii = np.linspace(1, 2, 7)
        sol = almjax.solve_batch(
            lambda x, r: (f(x, r), place(r)), None, [-2.0, 0.5], radii, has_aux=True, chunk_size=4
        )
        np.testing.assert_allclose(sol.x[:, 0], -radii, atol=1e-4)
        assert sorted(sol.aux[:2]) == [0, 1]

        one = lambda r: almjax.solve(f, None, [-2.0, 0.5], r).x[0]
        split = PartitionSpec("i")
        layout = dict(mesh=Mesh(jax.devices(), "i"), in_specs=split, out_specs=split)
        both = jax.shard_map(jax.vmap(jax.value_and_grad(one)), **layout, check_vma=False)
        np.testing.assert_allclose(jax.jit(both)(radii[:6]), [-radii[:6], [-1] * 6], atol=1e-4)
        with pytest.raises(TypeError, match="check_vma=False"):
            jax.jit(jax.shard_map(jax.vmap(one), **layout))(radii[:6])
    """
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, "-c", textwrap.dedent(source)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def test_each_of_two_processes_gets_the_whole_result():
    outputs = run_processes(
        """
        import numpy as np, almjax

        f = lambda x, r, weight: weight * ((x + r) ** 2).sum()
        args, axes = (np.arange(1.0, 8.0), 2.0), {"args": (0, None)}
        sol = almjax.solve_batch(f, None, [-2.0, 0.5], args, in_axes=axes, chunk_size=4)

        # Each process would choose another chunk if it went by its own device's memory.
        from types import SimpleNamespace
        from almjax._api.solve_batch import _usable_bytes

        card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 2 << 30 + jax.process_index()})
        assert _usable_bytes(SimpleNamespace(local_devices=[card], is_multi_process=True)) == 2**30
        print(jax.device_count(), sol.x[:, 0].round(6).tolist())
        """
    )
    assert [text.splitlines()[-1] for text in outputs] == [f"2 {[-1.0 - k for k in range(7)]}"] * 2
