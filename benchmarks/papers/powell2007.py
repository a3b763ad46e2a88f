"""Tables 1 to 5, 8 and 9 of Powell (2007), beside each geometry step of method="newuoa"."""

from collections import defaultdict

import numpy as np

from benchmarks import common, report
from benchmarks.problems import classic
from benchmarks.problems.classic import Problem

GEOMETRIES = ("full", "cd", "ip", "ip+", "ip++")
SIZES = (10, 20, 40, 80)
CASES = 5
# The mean of the paper's five cases, by table, problem and geometry, for each of SIZES.
PAPER = {
    (1, "trig", "full"): (365, 918, 1877, 3301),
    (2, "square", "full"): (None, 757, 3280, 15684),
    (3, "square", "cd"): (None, 720, 2606, 10387),
    (4, "trig", "cd"): (325, 814, 1695, 3629),
    (5, "trig", "ip+"): (315, 846, 1755, 3181),
    (8, "chrosen", "full"): (326, 772, 1744, 3810),
    (8, "chrosen", "cd"): (329, 708, 1666, 3582),
    (8, "chrosen", "ip"): (375, 822, 2749, 7965),
    (8, "chrosen", "ip+"): (367, 745, 1786, 3566),
    (8, "chrosen", "ip++"): (325, 727, 1801, 3523),
}
# Table 9: the range over all five geometries and cases, by m.
RANGES = {
    "2n+1": ((235, 446), (711, 1021), (1451, 2284), (2933, 4079)),
    "1.5n+1": ((327, 614), (885, 1640), (2049, 3289), (5825, 7346)),
    "n+6": ((327, 614), (1025, 1830), (2747, 4749), (6263, 12246)),
}
LARGE, LARGE_COUNT = 320, 11739


def npt(choice: str, n: int) -> int:
    return {"2n+1": 2 * n + 1, "1.5n+1": 3 * n // 2 + 1, "n+6": n + 6}[choice]


def problem(name: str, n: int, seed: int) -> Problem:
    rng = np.random.default_rng([n, seed])
    if name == "trig":
        return classic.trigonometric("TRIG2007", n, seed)
    if name == "chrosen":
        return Problem(classic.chrosen, 2 ** rng.uniform(-1, 1, n), (), {"rhobeg": 0.1}, np.ones(n))
    while True:  # (2.8)
        points = rng.uniform(size=(n // 2, 2))
        gaps = np.linalg.norm(points[:, None] - points, axis=2) + np.eye(n // 2)
        if gaps.min() > 0.2 * (n / 2) ** -0.5:
            options = {"rhobeg": 0.01, "lower": 0.0, "upper": 1.0}
            return Problem(classic.points_in_square, points.ravel(), (), options)


def measure(task: tuple[tuple[str, ...], str, int, int]) -> dict[tuple, list[tuple[int, float]]]:
    names, geometry, n, m = task
    found = defaultdict(list)
    for name in names:
        for seed in range(1 if n == LARGE else CASES):
            case = problem(name, n, seed)
            result = common.solve(case, method="newuoa", geometry=geometry, npt=m)
            found[name, geometry, n, m].append((int(result.nfev), common.error(case, result)))
    return found


def main() -> None:
    tasks = [(("trig",), "full", LARGE, 2 * LARGE + 1)]
    for n in reversed(SIZES):
        for geometry in GEOMETRIES:
            tasks += [(("trig", "chrosen"), geometry, n, 2 * n + 1)]
            tasks += [(("trig",), geometry, n, m) for m in {npt("1.5n+1", n), npt("n+6", n)}]
            tasks += [(("square",), geometry, n, 2 * n + 1)] * (n > 10)
    runs = {
        key: np.array(v) for part in common.in_parallel(measure, tasks) for key, v in part.items()
    }

    rows = []
    for (number, name, geometry), counts in PAPER.items():
        found = [(n, runs.get((name, geometry, n, 2 * n + 1))) for n in SIZES]
        pairs = [(r[:, 0].mean(), c) for (_, r), c in zip(found, counts, strict=True) if c]
        cells = [""] * (len(SIZES) - len(pairs)) + [f"{a:.0f} / {b}" for a, b in pairs]
        worst = float(max(r[:, 1].max() for _, r in found if r is not None))
        ratio = common.geometric_mean(a / b for a, b in pairs)
        rows.append((number, name, geometry, *cells, ratio, worst))
    sizes = [f"n = {n}" for n in SIZES]
    header = ("table", "problem", "geometry", *sizes, "ratio", "worst error")
    report.table("Powell (2007): ours / the paper's", header, rows)
    report.goal(
        "worst ratio to a table", max(row[-2] for row in rows), report.EVALUATIONS, at_most=1.3
    )
    count, distance = runs["trig", "full", LARGE, 2 * LARGE + 1][0]
    print(f"- n = {LARGE}: {count:.0f} evaluations beside {LARGE_COUNT}, error {distance:.1e}")

    rows = []
    for choice, ranges in RANGES.items():
        ours = [[runs["trig", g, n, npt(choice, n)][:, 0] for g in GEOMETRIES] for n in SIZES]
        ends = [(np.min(counts), np.max(counts)) for counts in ours]
        cells = [f"{a:.0f}-{b:.0f} / {c}-{d}" for (a, b), (c, d) in zip(ends, ranges, strict=True)]
        rows.append((choice, *cells, common.geometric_mean(np.ravel(ends) / np.ravel(ranges))))
    report.table("Table 9: ranges, ours / the paper's", ("m", *sizes, "ratio"), rows)
    report.goal(
        "worst ratio to Table 9", max(row[-1] for row in rows), report.EVALUATIONS, at_most=1.3
    )

    def mean(name: str, geometry: str) -> float:
        found = [runs.get((name, geometry, n, 2 * n + 1)) for n in SIZES]
        return common.geometric_mean(c for r in found if r is not None for c in r[:, 0])

    names = ("trig", "chrosen", "square")
    rows = [(name, *(mean(name, g) / mean(name, "full") for g in GEOMETRIES)) for name in names]
    report.table('Evaluations over those of "full"', ("problem", *GEOMETRIES), rows)


if __name__ == "__main__":
    report.run(main)
