"""Compile time, and the memory and time of a million starts. Each figure has a fresh process."""

import functools
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import jnewuoa as jn
from benchmarks import common, problems

MINIMIZE = functools.partial(jn.minimize, problems.chrosen)
VARIANTS: dict[str, tuple[Callable[..., Any], tuple[int, ...]]] = {
    "minimize": (MINIMIZE, (10,)),
    'minimize, "newuoa"': (functools.partial(MINIMIZE, method="newuoa"), (10,)),
    "minimize, in a box": (functools.partial(MINIMIZE, lower=-5.0), (10,)),
    "jit(minimize)": (jax.jit(MINIMIZE), (10,)),
    "multistart, 2 starts": (functools.partial(jn.multistart, problems.chrosen), (2, 10)),
}


def fresh(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def first_calls(variant: str) -> tuple[float, float, int]:
    """The seconds of a first call and of a later one, and the compilations of later ones."""
    solve, shape = VARIANTS[variant]
    jax.devices()

    def seconds(x0: float, rhobeg: float) -> float:
        begin = time.perf_counter()
        jax.block_until_ready(solve(np.full(shape, x0), rhobeg=rhobeg))
        return time.perf_counter() - begin

    first, events = seconds(0.5, 1.0), []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    again = min(seconds(0.7, 0.2) for _ in range(5))
    return first, again, sum("backend_compile" in name for name in events)


def many_starts() -> tuple[float, float, float, float]:
    starts = np.random.default_rng(0).uniform(0.5, 2, (1_000_000, 4))

    def seconds(count: int) -> tuple[float, float]:
        begin = time.perf_counter()
        runs = jn.multistart(problems.chrosen, starts[:count], rhobeg=0.1).runs
        return time.perf_counter() - begin, float(np.mean(np.asarray(runs.status) == 1))

    seconds(1)
    before, (million, converged), after = seconds(100_000), seconds(1_000_000), seconds(100_000)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # KiB on Linux
    return (before[0] + after[0]) / 2, million, peak, converged


def main() -> None:
    rounds = np.array([[fresh(first_calls, variant) for variant in VARIANTS] for _ in range(3)])
    first, again, compilations = rounds.T
    rows = list(zip(VARIANTS, *np.sort(first).T, 1e3 * again.min(axis=1), strict=True))
    header = ("", "least, s", "median, s", "most, s", "a later call, ms")
    common.table("The first call at n = 10", header, rows)
    common.goal("first minimize, median", rows[0][2], at_most=5)
    common.goal("compilations in later calls", compilations.sum(), at_most=0)
    tenth, million, peak, converged = fresh(many_starts)
    print(f"- a million starts at n = 4: {million:.1f} s, {converged:.2%} converged")
    common.goal("its peak memory, GiB", peak, at_most=1)
    common.goal("its time over that of 100,000", million / tenth, at_most=11)


if __name__ == "__main__":
    common.run(main)
