"""Compile time, and the memory and time of a million starts. Each figure has a fresh process."""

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


def fresh(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def first_calls(options: dict[str, Any], starts: int | None = None) -> tuple[float, int]:
    """The seconds of a first call, tracing included, and the compilations of a second."""
    solve, shape = (jn.minimize, (10,)) if starts is None else (jn.multistart, (starts, 10))
    jax.devices()
    begin = time.perf_counter()
    jax.block_until_ready(solve(problems.chrosen, np.full(shape, 0.5), **options))
    seconds, events = time.perf_counter() - begin, []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    solve(problems.chrosen, np.full(shape, 0.7), rhobeg=0.2, **options)
    return seconds, sum("backend_compile" in name for name in events)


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
    variants = {
        "minimize": ({},),
        'minimize, "newuoa"': ({"method": "newuoa"},),
        "minimize, in a box": ({"lower": -5.0},),
        "multistart": ({}, 2),
    }
    rounds = [[fresh(first_calls, *variant) for variant in variants.values()] for _ in range(3)]
    runs = dict(zip(variants, zip(*rounds, strict=True), strict=True))
    rows = [(name, *sorted(seconds for seconds, _ in found)) for name, found in runs.items()]
    common.table("The first call at n = 10, in seconds", ("", "least", "median", "most"), rows)
    common.goal("first minimize, median", rows[0][2], at_most=5)
    again = sum(count for found in runs.values() for _, count in found)
    common.goal("compilations in repeated calls", again, at_most=0)
    tenth, million, peak, converged = fresh(many_starts)
    print(f"- a million starts at n = 4: {million:.1f} s, {converged:.2%} converged")
    common.goal("its peak memory, GiB", peak, at_most=1)
    common.goal("its time over that of 100,000", million / tenth, at_most=11)


if __name__ == "__main__":
    common.run(main)
