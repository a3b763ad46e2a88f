"""Tables 1 to 5 of Powell (2006), beside method="newuoa"."""

import numpy as np

import jnewuoa as jn
from benchmarks import common, report
from benchmarks.problems import classic

# Evaluations by (table, problem, choice of m), for n = 20, 40, 80 and 160. Left out: the rows at
# n = 160 that take over a minute a run.
PAPER = {
    (1, "VARDIM", "2n+1"): (5028, 17480, 57678),
    (2, "TRIGSSQS", "2n+1"): (931, 1809, 3159, 6013),
    (2, "TRIGSSQS", "average"): (833, 1716, 3471),
    (2, "TRIGSSQS", "full"): (649, 2061),
    (3, "TRIGSABS", "2n+1"): (1454, 3447, 7626, 16496),
    (3, "TRIGSABS", "average"): (2172, 6232, 16504),
    (3, "TRIGSABS", "full"): (4947, 24039),
    (4, "SPHRPTS", "2n+1"): (2077, 7245, 9043, 24031),
    (4, "SPHRPTS", "average"): (1285, 4775, 18679),
    (4, "SPHRPTS", "full"): (1161, 6636),
    (5, "ARWHEAD", "2n+1"): (404, 1497, 3287, 8504),
    (5, "CHROSEN", "2n+1"): (845, 1876, 4314, 9875),
    (5, "PENALTY1", "2n+1"): (7476, 14370, 32390, 72519),
    (5, "PENALTY2", "2n+1"): (2443, 2455, 5703),
    (5, "PENALTY3", "2n+1"): (3219, 16589, 136902),
}
# The paper's accuracy: F(x) in Table 1, and the distance to the solution elsewhere.
ACCURACY = {
    ("VARDIM", "2n+1"): (4e-11, 1e-10, 3e-10),
    ("TRIGSSQS", "2n+1"): (1.4e-6, 4.2e-6, 3.8e-6, 5.8e-6),
    ("TRIGSSQS", "average"): (6.9e-7, 1.3e-6, 2.1e-6),
    ("TRIGSSQS", "full"): (2.0e-7, 5.5e-7),
    ("TRIGSABS", "2n+1"): (1.0e-8, 1.6e-8, 1.2e-8, 2.2e-8),
    ("TRIGSABS", "average"): (6.6e-9, 7.7e-9, 7.2e-9),
    ("TRIGSABS", "full"): (4.8e-9, 5.9e-9),
    **{(name, "2n+1"): (6.1e-6,) * 4 for name in ("ARWHEAD", "CHROSEN", "PENALTY1")},
}
SIZES = (20, 40, 80, 160)


def npt(choice: str, n: int) -> int:
    average = round(((n + 0.5) * (n + 1) * (n + 2)) ** 0.5)
    return {"2n+1": 2 * n + 1, "average": average, "full": (n + 1) * (n + 2) // 2}[choice]


def measure(task: tuple[str, int]) -> list[tuple]:
    choice, size = task
    n, rows = SIZES[size], []
    for (number, name, wanted), counts in PAPER.items():
        if wanted != choice or size >= len(counts):
            continue
        cases = 5 if name.startswith("TRIG") else 2 if number == 1 else 1  # as in the paper
        runs = [classic.powell_2006(name, n, seed) for seed in range(cases)]
        results = [common.solve(run, method="newuoa", npt=npt(choice, n)) for run in runs]
        values = [float(result.fun) for result in results]
        errors = values if number == 1 else list(map(common.error, runs, results))
        count = float(np.mean([result.nfev for result in results]))
        accuracy = ACCURACY.get((name, choice), (np.nan,) * 4)[size]
        row = (number, name, choice, n, count, counts[size], count / counts[size])
        rows.append((*row, float(np.mean(errors)), accuracy, f"{np.mean(values):.10g}"))
    return rows


def trapped_share() -> float:
    """How often rounding alone leads a run on CHROSEN to its local minimum, at n = 20."""
    problem = classic.powell_2006("CHROSEN", 20, 0)
    starts = problem.x0 + 1e-13 * np.random.default_rng(0).normal(size=(300, problem.x0.size))
    runs = jn.multistart(problem.fun, starts, problem.args, method="newuoa", **problem.options).runs
    return float(np.mean(runs.fun > 1))


def main() -> None:
    tasks = {(choice, size) for (*_, choice), row in PAPER.items() for size in range(len(row))}
    ordered = sorted(tasks, key=lambda task: -npt(task[0], SIZES[task[1]]))
    rows = sorted(row for part in common.in_parallel(measure, ordered) for row in part)
    header = ("table", "problem", "m", "n", "ours", "Powell", "ratio", "error", "his error", "F")
    report.table("Powell (2006)", header, rows)
    report.goal(
        "evaluations over Powell's",
        common.geometric_mean(r[6] for r in rows),
        report.EVALUATIONS,
        at_most=1.15,
    )
    errors = [row[7] / row[8] for row in rows if np.isfinite(row[8])]
    print(f"- error over Powell's: median {np.median(errors):.2f}, worst {max(errors):.3g}")
    print(f"- CHROSEN from within 1e-12 of his start, at the local minimum: {trapped_share():.0%}")


if __name__ == "__main__":
    report.run(main)
