"""Runs side by side against runs in turn, on JAX's default device. Run this if you have a GPU."""

import argparse
import functools
import itertools

import jax
import numpy as np

import jnewuoa as jn
from benchmarks import common, report
from benchmarks.problems import classic


def main() -> None:
    on_cpu = jax.default_backend() == "cpu"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=10)
    parser.add_argument("--method", default="newuoa")
    parser.add_argument("--starts", type=int, default=1024 if on_cpu else 65_536)
    parser.add_argument(
        "--lanes", type=int, nargs="+", default=[4, 16, 64] if on_cpu else [1024, 4096]
    )
    drivers = ["stepped", "fused"]
    parser.add_argument("--drivers", nargs="+", choices=drivers, default=drivers)
    given = parser.parse_args()
    starts = np.random.default_rng(0).uniform(0.5, 2, (given.starts, given.n))
    solve = functools.partial(jn.multistart, classic.chrosen, rhobeg=0.1, method=given.method)
    # One run at a time would take very long on an accelerator, so there it gets a sample.
    variants = {"sequential": (starts if on_cpu else starts[:16], {"schedule": "sequential"})}
    variants |= {f"{lanes} lanes": (starts, {"lanes": lanes}) for lanes in given.lanes}
    cases = list(itertools.product(given.drivers, variants))
    contestants = [
        functools.partial(solve, variants[name][0], driver=driver, **variants[name][1])
        for driver, name in cases
    ]
    times, found = common.race(contestants, 3)
    rows = [
        (*case, len(out.runs.fun) / wall, 1e6 * wall / int(out.runs.nfev.sum()))
        for case, (_, wall), out in zip(cases, times, found, strict=True)
    ]
    title = f"{given.starts} starts at n = {given.n} on {jax.devices()[0].device_kind}"
    header = ("driver", "schedule", "solves per second", "µs per evaluation, by the clock")
    report.table(title, header, rows)


if __name__ == "__main__":
    report.run(main)
