"""multistart, vmap, the schedules and devices."""

import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnewuoa as jn
from jnewuoa._xla import eager
from jnewuoa._xla.kernel import fits_one_kernel, work_of
from tests.helpers import STARTS, X0, assert_same, chrosen, environment

BOX = {"lower": [-5, -5], "upper": 5}


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@pytest.mark.parametrize("schedule", [{}, {"lanes": 3}], ids=str)
def test_each_lane_has_its_own_problem_and_fate(schedule):
    def solve(x0, a, upper, rhobeg):
        return jn.minimize(lambda x: chrosen(x, a), x0, upper=upper, rhobeg=rhobeg, **schedule)

    a = np.array([1.0, np.nan, 1.1, 1, 1, 0.9, 1])
    upper, rhobeg = np.array([9, 9, 9, 0.5, 9, 9, 9]), np.array([1, 1, 1, 1, -1, 1, 1.0])
    starts = np.where(np.arange(7)[:, None] == 6, np.nan, STARTS)
    res = jax.jit(jax.vmap(solve))(starts, a, upper, rhobeg)
    assert [jn.Status(s).name[0] for s in res.status.tolist()] == list("CNCCICI")
    assert res.nfev[4] == res.nfev[6] == 0
    for i in (0, 2, 3, 5):
        alone = jn.minimize(jn.blackbox(chrosen), STARTS[i], (a[i],), upper=upper[i], rhobeg=1)
        np.testing.assert_allclose(res.x[i], alone.x, atol=2e-5)


def test_nested_vmap_inside_scan():
    def body(a, _):
        grid = jax.vmap(
            jax.vmap(lambda x0, a: jn.minimize(chrosen, x0, (a,)).x[-1], (0, None)), (None, 0)
        )
        return a + 0.1, grid(STARTS[:3], jnp.stack([a, a + 0.05]))

    found = jax.lax.scan(body, 1.0, length=2)[1]
    np.testing.assert_allclose(found[0, 0], 1, atol=1e-5)
    np.testing.assert_allclose(found[1, 1], jn.minimize(chrosen, X0, (1.15,)).x[-1], atol=1e-5)


def test_multistart_lists_minima_and_compiles_once(compilations):
    out = jn.multistart(himmelblau, 700, **BOX, key=jax.random.key(0))
    minima = out.minima()
    assert len(minima) == 4 and sum(m.count for m in minima) == 700
    assert [m.fun for m in minima] == sorted(m.fun for m in minima)
    assert any(np.allclose(m.x, [3, 2]) for m in minima)
    assert [m.count for m in out.minima(by="fun")] == [700]
    assert out.best.fun == np.min(np.asarray(out.runs.fun)) and out.runs.x.shape == (700, 2)
    compilations.clear()
    assert_same(jn.multistart(himmelblau, 700, **BOX, key=jax.random.key(0)), out)
    jn.multistart(himmelblau, 3, **BOX, rhoend=1e-3)
    assert not compilations


def test_a_count_spreads_starts_evenly_and_by_the_key():
    starts = [
        np.asarray(jn.multistart(himmelblau, 64, **BOX, maxfev=1, key=k).runs.x) for k in (0, 1)
    ]
    assert not np.allclose(*starts)
    for column in np.hstack(starts).T:
        assert np.ptp(np.histogram(column, 8, (-5, 5))[0]) <= 2


def test_multistart_under_jit_and_on_a_mesh():
    starts = np.random.default_rng(0).uniform(-5, 5, (601, 2))
    plain = jn.multistart(himmelblau, starts, **BOX)
    traced = jax.jit(lambda starts: jn.multistart(himmelblau, starts, **BOX))(starts)
    meshed = jn.multistart(himmelblau, starts, mesh=jax.make_mesh((3,), ("d",)), **BOX)
    for out in (traced, meshed):
        np.testing.assert_allclose(out.runs.x, plain.runs.x, atol=1e-5)
        assert out.best.fun == np.min(np.asarray(out.runs.fun)) and len(out.minima()) == 4
    assert len(meshed.best.x.sharding.device_set) == 3


def test_spare_places_on_a_mesh_reach_neither_the_best_nor_its_derivative():
    def best(shift):
        def fun(x, key):
            return (x[0] - shift) ** 2 + 1e-14 * jax.random.uniform(key)

        mesh = jax.make_mesh((3,), ("d",))
        out = jn.multistart(fun, np.zeros((1, 1)), mesh=mesh, noise_key=0, rhoend=1e-4)
        return out.best.x[0], out.best.fun - out.runs.fun[0]

    slope, gap = jax.grad(best, has_aux=True)(0.3)
    assert slope == pytest.approx(1) and gap == 0


@pytest.mark.parametrize(
    ("starts", "options", "message"),
    [
        (5, {}, "needs both lower and upper"),
        (5, {"lower": [0, 0], "upper": np.inf}, "needs finite"),
        (0, BOX, "1 or more"),
        (np.zeros((0, 2)), {}, "at least one point"),
        ([[0, np.nan]], {}, "starts must be finite"),
        (5, {**BOX, "mesh": 2}, "mesh must be"),
    ],
)
def test_bad_starts(starts, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jn.multistart(himmelblau, starts, **options)


def test_side_by_side_lowers_for_cuda_without_a_callback():
    solve = jax.jit(
        lambda starts: jn.multistart(chrosen, starts, lower=0, schedule="side_by_side").runs.fun
    )
    text = jax.export.export(solve, platforms=["cuda"])(STARTS).mlir_module()
    assert "stablehlo.while" in text and "stablehlo.custom_call" not in text


def test_a_simple_objective_compiles_to_one_kernel():
    text = jax.jit(lambda x0: jn.minimize(chrosen, x0, (1.0,)).x).lower(X0).compile().as_text()
    entry = text[text.index("ENTRY") :]
    assert "xla_cpu_small_call" in entry and " while(" not in entry


def test_an_objective_s_work_is_counted_at_any_depth():
    def work(fun):
        return work_of(jax.make_jaxpr(lambda x: jax.jit(fun)(x).sum())(X0).jaxpr)

    assert work(lambda x: jax.lax.fori_loop(0, 3, lambda _, y: jnp.sin(y), x)) == np.inf
    assert work(chrosen) < 100
    assert 40_000 <= work(lambda x: np.ones((10_000, 4)) @ x) <= 60_000


def test_compiler_options_that_xla_does_not_know_are_left_out():
    known = ("xla_cpu_prefer_vector_width", 128)
    assert eager._usable(("xla_cpu_option_of_another_version", True), known) == (known,)


def test_objectives_that_need_a_library_take_the_plain_path():
    matrix = np.random.default_rng(0).standard_normal((70, 70))
    parts = [
        lambda x: jnp.sort(x)[0],
        lambda x: jnp.linalg.slogdet(jnp.diag(x))[1],
        lambda x: x.at[np.array([0, 2])].add(1.0)[0],
        lambda x: ((matrix * x[0]) @ matrix)[0, 0],
        lambda x: jnp.sum(matrix * x[0]),
        lambda x: jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x),
    ]
    assert not any(fits_one_kernel(jax.make_jaxpr(part)(X0).jaxpr) for part in parts)

    def fun(x):
        return chrosen(x) + 1e-12 * jnp.tanh(sum(part(x**2 + 1) for part in parts))

    for res in (jn.minimize(fun, X0), jax.jit(lambda x0: jn.minimize(fun, x0))(X0)):
        np.testing.assert_allclose(res.x, 1, atol=1e-5)


def test_two_processes_each_get_the_global_best():
    script = """
import sys, jax, numpy as np
port, rank = sys.argv[1], int(sys.argv[2])
address = f"127.0.0.1:{port}"
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
from tests.helpers import gloo_on_loopback
gloo_on_loopback()
import jnewuoa as jn
starts = np.array([[1.0], [1.2], [0.9], [1.1], [-1.0]])
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("d",))
out = jn.multistart(lambda x: (x[0] ** 2 - 1) ** 2 + 0.1 * x[0], starts, rhobeg=0.1, mesh=mesh)
print("found", mesh.size, np.round(out.best.x[0], 3), [m.count for m in out.minima()])
"""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", script, str(port), str(rank)],
            env=environment(),
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in (0, 1)
    ]
    try:
        for process in processes:
            assert "found 2 -1.012 [1, 4]" in process.communicate(timeout=200)[0]
    finally:
        for process in processes:
            process.kill()
