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


def first_calls(options: dict[str, Any]) -> tuple[float, int]:
    """The seconds of a first call, tracing included, and the compilations of a second."""
    jax.devices()
    begin = time.perf_counter()
    jax.block_until_ready(jn.minimize(problems.chrosen, np.full(10, 0.5), **options))
    seconds, events = time.perf_counter() - begin, []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    jn.minimize(problems.chrosen, np.full(10, 0.7), rhobeg=0.2, **options)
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
    variants = {"default": {}, "newuoa": {"method": "newuoa"}, "default, in a box": {"lower": -5.0}}
    runs = {name: [fresh(first_calls, v) for _ in range(3)] for name, v in variants.items()}
    rows = [(name, *sorted(seconds for seconds, _ in found)) for name, found in runs.items()]
    common.table("The first call at n = 10, in seconds", ("", "least", "median", "most"), rows)
    common.goal("first call, median", rows[0][2], at_most=5)
    again = sum(count for found in runs.values() for _, count in found)
    common.goal("compilations in repeated calls", again, at_most=0)
    tenth, million, peak, converged = fresh(many_starts)
    print(f"- a million starts at n = 4: {million:.1f} s, {converged:.2%} converged")
    common.goal("its peak memory, GiB", peak, at_most=1)
    common.goal("its time over that of 100,000", million / tenth, at_most=11)


if __name__ == "__main__":
    common.run(main)
