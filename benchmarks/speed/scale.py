"""The memory and time of a million starts, in a fresh process."""

import resource
import time

import numpy as np

import jnewuoa as jn
from benchmarks import common, report
from benchmarks.problems import classic


def many_starts() -> tuple[float, float, float, float]:
    starts = np.random.default_rng(0).uniform(0.5, 2, (1_000_000, 4))

    def seconds(count: int) -> tuple[float, float]:
        begin = time.perf_counter()
        runs = jn.multistart(classic.chrosen, starts[:count], rhobeg=0.1).runs
        return time.perf_counter() - begin, float(np.mean(np.asarray(runs.status) == 1))

    jn.multistart(classic.chrosen, starts[:1], rhobeg=0.1, driver="fused")  # compile
    before, (million, converged), after = seconds(100_000), seconds(1_000_000), seconds(100_000)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # KiB on Linux
    return (before[0] + after[0]) / 2, million, peak, converged


def main() -> None:
    tenth, million, peak, converged = common.fresh(many_starts)
    print(f"- a million starts at n = 4: {million:.1f} s, {converged:.2%} converged")
    report.goal("its peak memory, GiB", peak, report.MEMORY, at_most=1)
    report.goal("its time over that of 100,000", million / tenth, report.TIMING, at_most=11)


if __name__ == "__main__":
    report.run(main)
