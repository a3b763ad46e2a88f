"""Tables 3 and 5 of Arouxét, Echebest and Pilotta (2011), beside "trb" and "newuoa".

The paper gives neither starts nor radii. Those here are Powell's, or else the standard ones.
"""

import dataclasses

import numpy as np

from benchmarks import common, report
from benchmarks.problems import classic
from benchmarks.problems.classic import Problem

SIZES = (20, 40)
# Evaluations by Powell's method and by TRB-Powell, for each of SIZES.
PAPER = {
    3: {
        "ARWHEAD": ((409, 495), (1441, 1079)),
        "PENALTY1": ((7348, 6768), (14620, 18217)),
        "PENALTY2": ((19060, 11180), (15301, 11889)),
        "PENALTY3": ((4660, 1645), (80000, 5423)),
        "CHROSEN": ((911, 1005), (2048, 2329)),
        "VARDIM": ((4791, 6449), (18725, 28972)),
        "ROSENBROCK": ((8585, 9301), (36435, 30310)),
        "CHEBYQAD": ((1817, 2177), (26743, 19970)),
    },
    5: {
        "INVDIST2": ((182, 236), (943, 826)),
        "ARWHEAD": ((636, 558), (1458, 1468)),
        "CHROSEN": ((242, 235), (464, 612)),
        "PENALTY1": ((5677, 5253), (15006, 11645)),
        "CHEBYQAD": ((2245, 2020), (20000, 19617)),
        "RASTRIGIN": ((120, 114), (1301, 297)),
        "GRIEWANK": ((882, 523), (2091, 1309)),
        "ACKLEY": ((570, 526), (1129, 1231)),
    },
}
BUDGET = {3: 80_000, 5: 20_000}
BOXES = {
    "INVDIST2": (-1, 1),
    "CHROSEN": (-3, 0),
    "RASTRIGIN": (-5.12, 5.12),
    "GRIEWANK": (-600, 600),
    "ACKLEY": (-15, 30),
}
METHODS = ("newuoa", "trb")


def problem(number: int, name: str, n: int) -> Problem:
    angles = 4 * np.pi * np.arange(1, n // 2 + 1) / n
    others = {
        "ROSENBROCK": (classic.extended_rosenbrock, np.tile([-1.2, 1.0], n // 2), 0.1),
        "CHEBYQAD": (classic.chebyquad, np.arange(1, n + 1) / (n + 1), 0.2 / (n + 1)),
        "INVDIST2": (classic.points_in_square, np.c_[np.cos(angles), np.sin(angles)].ravel(), 0.1),
        # The paper's final values show that it started Rastrigin's function beside x = 5.
        "RASTRIGIN": (classic.rastrigin, np.full(n, 5.0), 0.1),
        "GRIEWANK": (classic.griewank, np.ones(n), 0.1),
        "ACKLEY": (classic.ackley, np.full(n, 0.5), 0.1),
    }
    if name in others:
        fun, x0, rhobeg = others[name]
        case = Problem(fun, x0, (), {"rhobeg": rhobeg})
    else:
        case = classic.powell_2006(name, n)
    box = dict(zip(("lower", "upper"), BOXES.get(name, (-10, 10)), strict=True))
    options = {**case.options, **(box if number == 5 else {}), "maxfev": BUDGET[number]}
    return dataclasses.replace(case, args=(1e-5,) * (name == "PENALTY2"), options=options)


def measure(task: tuple[int, str, int]) -> dict[tuple, tuple[int, float]]:
    number, method, n = task
    options = {"method": method, "geometry": "cd" if number == 5 else None}
    results = {name: common.solve(problem(number, name, n), **options) for name in PAPER[number]}
    return {(*task, name): (int(r.nfev), float(r.fun)) for name, r in results.items()}


def main() -> None:
    tasks = [(number, method, n) for n in SIZES[::-1] for number in PAPER for method in METHODS]
    runs = {key: run for part in common.in_parallel(measure, tasks) for key, run in part.items()}
    for number, cases in PAPER.items():
        rows = []
        for name, counts in cases.items():
            for n, (powell, trb) in zip(SIZES, counts, strict=True):
                (ours, value), (cube, cube_value) = (runs[number, m, n, name] for m in METHODS)
                rows.append((name, n, ours, powell, cube, trb, f"{value:.7g}", f"{cube_value:.7g}"))
        header = ("problem", "n", "newuoa", "paper", "trb", "paper", "F, newuoa", "F, trb")
        report.table(f"Arouxét, Echebest and Pilotta (2011), Table {number}", header, rows)
        for method, column in zip(METHODS, (2, 4), strict=True):
            ratio = common.geometric_mean(row[column] / row[column + 1] for row in rows)
            report.goal(
                f"Table {number}, {method} over the paper", ratio, report.EVALUATIONS, at_most=1.3
            )
        ours, theirs = (common.geometric_mean(r[i + 2] / r[i] for r in rows) for i in (2, 3))
        print(f"- trb over newuoa: {ours:.2f} here, {theirs:.2f} in the paper")


if __name__ == "__main__":
    report.run(main)
