"""Objectives as people write them: no crash under any transformation, and no leak in a loop.

A seeded generator varies the size of the data, the way that the objective reaches it, its
operations, the transformation around the solve, whether float64 is on, and whether its owner jits
it first. Cases run in subprocesses, since the faults that it looks for abort the process or
write to its stderr. `python -m benchmarks.hostile.objectives --seeds 3 7` runs two of them.
"""

import argparse
import gc
import os
import resource
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jnewuoa as jn
from benchmarks import common, report

CASES, CASES_PER_PROCESS = 200, 10
# Both sides of XLA's thresholds: 10,000 bytes for a constant, and 4096 elements for a sum.
SIZES = (1, 7, 300, 1250, 1251, 2500, 4095, 4096, 4097, 20_000, 300_000)
ROUTES = ("closure", "jax closure", "args", "traced args", "jitted closure")
# With float64 off, only an eager call can solve in float64.
EAGER = ("eager", "eager fused", "eager multistart", "eager constrained")
TRANSFORMS = ("eager", "jit", "vmap", "jit(vmap)", "scan", "grad", "multistart", "step", "lanes")
# The gain is near 0, where a share of it would allow nothing.
MIB_GAINED = report.MEMORY._replace(amount=5)
Misfit = Callable[[Any, Any], Any]
# Each is least where x[0] is the mean of the data.
BODIES: dict[str, Misfit] = {
    "sum": lambda x, d: jnp.mean((x[0] - d) ** 2),
    "dot": lambda x, d: (x[0] - d) @ (x[0] - d) / len(d),
    "matrix": lambda x, d: jnp.mean((jnp.stack([d * 0 + 1, d * 0], 1) @ x - d) ** 2),
    "scan": lambda x, d: jax.lax.scan(lambda s, y: (s + (x[0] - y) ** 2, None), 0.0, d)[0] / len(d),
    "loop": lambda x, d: jax.lax.fori_loop(
        0, len(d), lambda i, s: s + (x[0] - jnp.asarray(d)[i]) ** 2 / len(d), 0.0
    ),
    "gather": lambda x, d: jnp.mean((x[np.zeros(len(d), int)] - d) ** 2),
    "branch": lambda x, d: jax.lax.cond(
        x[0] > 0, lambda: jnp.mean((x[0] - d) ** 2), lambda: jnp.mean((d - x[0]) ** 2)
    ),
    "cumsum": lambda x, d: jnp.cumsum((x[0] - d) ** 2)[-1] / len(d),
    "slice": lambda x, d: (x[0] - jnp.asarray(d)[-1]) ** 2,
    "rule": lambda x, d: jnp.mean(jax.nn.relu(x[0] - d + 50) ** 2) - 100 * x[0],
}


class Case(NamedTuple):
    size: int
    route: str
    body: str
    transform: str
    x64: bool = True
    jitted_before: bool = False
    """Whether the owner has run it under `jit` before the solve. The owner always does after."""


def draw(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    x64 = seed % 2 == 0
    choices = SIZES, ROUTES, list(BODIES), TRANSFORMS if x64 else EAGER, [x64], (False, True)
    return Case(*(c[rng.integers(len(c))] for c in choices))


def check_case(case: Case) -> None:
    """Solve it, and raise `AssertionError` if the answer or the owner's own call is wrong."""
    usual = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", case.x64)  # for every thread, as a user's setting is
    try:
        _check_case(case)
        assert jax.config.read("jax_enable_x64") == case.x64
    finally:
        jax.config.update("jax_enable_x64", usual)


def _check_case(case: Case) -> None:
    data = np.random.default_rng(case.size).normal(2.0, 1.0, case.size)
    wanted, zero = data[-1] if case.body == "slice" else data.mean(), np.zeros(2)

    def misfit(x: Any, shift: Any, rows: Any) -> Any:
        return BODIES[case.body](x, rows) + (x[1] - shift) ** 2

    def problem(shift: Any, passed: Any) -> tuple[Any, Any]:
        if "args" in case.route:
            return misfit, (shift, data if case.route == "args" else passed)
        rows = held if case.route == "jax closure" else data
        wrap: Any = jax.jit if case.route == "jitted closure" else lambda f: f
        return wrap(lambda x: misfit(x, shift, rows)), ()

    def solve(shift: Any, passed: Any, **options: Any) -> Any:
        fun, args = problem(shift, passed)
        return jn.minimize(fun, zero, args, **options).x

    def many(shift: Any, passed: Any) -> Any:
        fun, args = problem(shift, passed)
        return jn.multistart(fun, np.zeros((3, 2)), args).best.x

    def stepped(shift: Any, passed: Any) -> Any:
        fun, args = problem(shift, passed)
        state = jax.lax.while_loop(
            lambda s: ~s.done, lambda s: jn.step(fun, s, args), jn.init(zero)
        )
        return jn.result(state).x

    def slope(shift: Any, passed: Any) -> Any:
        change, x = jax.grad(lambda s: ((x := solve(s, passed))[1], x), has_aux=True)(shift)
        return x * change

    def batch(shift: Any, passed: Any, **options: Any) -> Any:
        return jax.vmap(lambda s: solve(s, passed, **options))(jnp.stack([0.0, shift]))[1]

    def constrained(shift: Any, passed: Any) -> Any:
        weights = np.array([0.0, 1.0])
        limit = jn.NonlinearConstraint(lambda x, *_: x @ weights, shift, np.inf)
        return solve(shift - 1, passed, constraints=limit)

    def owners_call() -> Any:
        value = owners(np.ones(2), *owners_args)
        assert value.dtype == (np.float64 if case.x64 else np.float32)
        return value

    held = jnp.asarray(data)
    passed = held if case.transform in EAGER else data
    owners, owners_args = problem(1.5, passed)
    owners = jax.jit(owners)
    runs = {
        "eager": solve,
        "eager fused": lambda s, d: solve(s, d, driver="fused"),
        "eager multistart": many,
        "eager constrained": constrained,
        "jit": jax.jit(solve),
        "vmap": batch,
        "jit(vmap)": jax.jit(batch),
        "scan": lambda s, d: jax.lax.scan(lambda s, _: (s, solve(s, d)), s, length=2)[1][1],
        "grad": jax.jit(slope),
        "multistart": jax.jit(many),
        "step": jax.jit(stepped),
        "lanes": jax.jit(lambda s, d: batch(s, d, lanes=2)),
    }
    before = owners_call() if case.jitted_before else None
    np.testing.assert_allclose(runs[case.transform](1.5, passed), [wanted, 1.5], atol=1e-4)
    after = owners_call()
    assert before is None or after == before
    # A sum of 300,000 terms, one after another, keeps only some of float32's digits.
    np.testing.assert_allclose(after, misfit(jnp.ones(2), 1.5, data.copy()), rtol=1e-2)


def failures(seeds: Sequence[int], environment: dict[str, str] | None = None) -> list[str]:
    """Run cases in a subprocess, and in a new one after each that fails."""
    failed, seeds = [], list(seeds)
    while seeds:
        command = [
            sys.executable,
            "-m",
            "benchmarks.hostile.objectives",
            "--seeds",
            *map(str, seeds),
        ]
        done = subprocess.run(
            command, capture_output=True, text=True, cwd=common.ROOT, env=environment, timeout=1800
        )
        if done.returncode == 0 and done.stderr:
            failed.append(f"seeds {seeds} wrote to stderr: {done.stderr[:400]}")
        seeds = seeds[done.stdout.count("passed") :]
        if seeds:
            failed.append(f"seed {seeds[0]}, {draw(seeds.pop(0))}: {done.stderr[-400:]}")
    return failed


def footprint() -> tuple[float, int]:
    """Resident MiB and memory mappings, on Linux."""
    gc.collect()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    mappings = len(Path("/proc/self/maps").read_text().splitlines())
    return pages * resource.getpagesize() / 2**20, mappings


def loop(functions: Sequence[Callable[[Any], Any]], marks: Sequence[int]) -> list[tuple[Any, ...]]:
    """Solve each in turn. At each mark: the calls, the calls that compiled, and the footprint."""
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    rows, compiling = [], 0
    for count, fun in enumerate(functions, 1):
        events.clear()
        assert jn.minimize(fun, np.zeros(2)).fun < 1e-10
        compiling += any("backend_compile" in name for name in events)
        if count in marks:
            rows.append((count, compiling, *footprint()))
    return rows


def _unlike(number: int) -> Callable[[Any], Any]:
    def fun(x: Any) -> Any:
        x = x - 1
        for digit in f"{number:b}":
            x = x + x if digit == "1" else x * 0.5
        return (x**2).sum()

    return fun


def leaks() -> None:
    header = ("calls", "calls that compiled", "MiB", "mappings")
    rows = np.random.default_rng(0).standard_normal((500, 2))
    alike = loop([lambda x, d=d: ((x - d) ** 2).sum() for d in rows], (20, 500))
    report.table("New closures over new data", header, alike)
    report.goal("calls that compiled", alike[1][1], report.FAULTS, at_most=1)
    report.goal("MiB gained after 20 calls", alike[1][2] - alike[0][2], MIB_GAINED, at_most=10)
    unlike = loop([_unlike(number) for number in range(1, 301)], (100, 200, 300))
    report.table("Functions of different structure", header, unlike)
    report.goal(
        "mappings at the end over those at 100",
        unlike[2][3] / unlike[0][3],
        report.MEMORY,
        at_most=1.1,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", help="run these cases in this process")
    parser.add_argument("--only", choices=("crashes", "leaks"))
    given = parser.parse_args()
    for seed in given.seeds or ():
        check_case(draw(seed))
        print("passed", flush=True)
    if not given.seeds and given.only != "leaks":
        # The faults are in XLA's passes, which run at any level of LLVM's optimization.
        quick = {**os.environ, "JAX_DISABLE_MOST_OPTIMIZATIONS": "True"}
        groups = np.arange(CASES).reshape(-1, CASES_PER_PROCESS).tolist()
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            failed = sum(pool.map(lambda group: failures(group, quick), groups), [])
        print(*failed, sep="\n")
        report.goal(
            f"failures in {CASES} generated objectives", len(failed), report.FAULTS, at_most=0
        )
    if not given.seeds and given.only != "crashes":
        leaks()


if __name__ == "__main__":
    report.run(main)
