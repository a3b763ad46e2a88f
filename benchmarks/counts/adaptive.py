"""method="adaptive" over method="newuoa": evaluations on two families, and time per solve."""

import functools
import itertools

import numpy as np

import jnewuoa as jn
from benchmarks import common, report
from benchmarks.problems import classic

METHODS = ("adaptive", "newuoa")
CONDITIONS = (1e2, 1e4, 1e6)
ROTATED_SIZES = (5, 10, 20, 40)
PAPER_SIZES = (20, 40)
PAPER = ("VARDIM", "TRIGSSQS", "TRIGSABS", "SPHRPTS", "ARWHEAD", "CHROSEN")
PAPER += ("PENALTY1", "PENALTY2", "PENALTY3")
SEEDS = 3
TIMED = {2: 10_000, 5: 2000, 10: 400, 20: 80, 40: 16}


def measure(task: tuple[str, int]) -> dict[tuple, tuple[int, float]]:
    method, n = task
    cases = {
        (condition, shape): classic.rotated(shape, n, condition, 1)
        for condition, shape in itertools.product(CONDITIONS, classic.ROTATED_SHAPES)
    }
    if n in PAPER_SIZES:
        cases |= {
            (p, seed): classic.powell_2006(p, n, seed) for p in PAPER for seed in range(SEEDS)
        }
    results = {
        key: common.solve(case, method=method, maxfev=100_000) for key, case in cases.items()
    }
    return {(*task, *key): (int(r.nfev), float(r.fun)) for key, r in results.items()}


def time_ratio(n: int) -> float:
    starts = np.random.default_rng(n).uniform(0.5, 2, (TIMED[n], n))
    solve = functools.partial(jn.multistart, classic.chrosen, starts, rhobeg=0.1, driver="fused")
    times, _ = common.race([functools.partial(solve, method=method) for method in METHODS], 6)
    return float(times[0, 0] / times[1, 0])


def main() -> None:
    tasks = list(itertools.product(METHODS[::-1], ROTATED_SIZES[::-1]))
    runs = {key: run for part in common.in_parallel(measure, tasks) for key, run in part.items()}

    def ratio(n: int, group: object) -> float:
        keys = [key[1:] for key in runs if key[:3] == ("adaptive", n, group)]
        return common.geometric_mean(runs["adaptive", *k][0] / runs["newuoa", *k][0] for k in keys)

    rows = [(f"{c:.0e}", *(ratio(n, c) for n in ROTATED_SIZES)) for c in CONDITIONS]
    report.table("Rotated problems", ("condition", *(f"n = {n}" for n in ROTATED_SIZES)), rows)
    report.goal(
        "rotated",
        common.geometric_mean(v for row in rows for v in row[1:]),
        report.EVALUATIONS,
        at_most=0.5,
    )
    for method in METHODS:
        worst = max(
            run[1] for key, run in runs.items() if key[0] == method and key[2] in CONDITIONS
        )
        print(f"- the worst final F of {method}: {worst:.1e}")

    rows = [(f"n = {n}", *(ratio(n, name) for name in PAPER)) for n in PAPER_SIZES]
    report.table("The problems of Powell (2006)", ("", *PAPER), rows)
    ratios = [value for row in rows for value in row[1:]]
    report.goal(
        "their geometric mean", common.geometric_mean(ratios), report.EVALUATIONS, at_most=0.85
    )
    report.goal("the worst of them", max(ratios), report.EVALUATIONS, at_most=1.5)
    for method in METHODS:
        values = [f"{runs[method, 40, name, 0][1]:.6g}" for name in PAPER]
        print(f"- final F of {method} at n = 40: {', '.join(values)}")

    ratios = [time_ratio(n) for n in TIMED]
    report.table("Time per solve on CHROSEN", [f"n = {n}" for n in TIMED], [ratios])
    report.goal("time per solve, at the worst n", max(ratios), report.TIMING, at_most=2)


if __name__ == "__main__":
    report.run(main)
