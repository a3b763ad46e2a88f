"""Evaluations beside PRIMA's on 70 CUTEst problems.

`cutest.csv` holds PRIMA's results (commit 0b267dd13: NEWUOA, or BOBYQA with bounds; 2n+1 points) on
the problems as optiprofiler 2.0.0 ships them from S2MPJ. A run has the row's `rhobeg`,
`rhoend` = 1e-8 `rhobeg` and 100(n+1) evaluations. It solves a problem to the tolerance τ at its
first value below f_ref + τ (f0 - f_ref).
"""

import argparse
import csv
import functools
import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jnewuoa as jn
from benchmarks import common, report

TOLERANCES = ("1e-3", "1e-5", "1e-7")
ROWS = list(csv.DictReader(Path(__file__).with_suffix(".csv").read_text().splitlines()))
Row = dict[str, str]


@functools.cache
def load(name: str) -> Any:
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    warnings.simplefilter("ignore")  # the problems overflow far from their solutions
    return s2mpj_load(name)


def setting(row: Row) -> tuple[Any, np.ndarray, dict[str, Any]]:
    """A problem's function, its start and its options."""
    problem, rhobeg = load(row["name"]), float(row["rhobeg"])
    options = {"rhobeg": rhobeg, "rhoend": 1e-8 * rhobeg, "maxfev": 100 * (problem.n + 1)}
    if row["bounded"] == "1":
        options |= {"lower": problem.xl, "upper": problem.xu}
    return problem.fun, np.clip(problem.x0, problem.xl, problem.xu), options


def by_shape(rows: list[Row]) -> list[list[Row]]:
    """The rows in groups that share a compilation."""

    def shape(row: Row) -> tuple[int, str]:
        return int(row["n"]), row["bounded"]

    return [list(group) for _, group in itertools.groupby(sorted(rows, key=shape), shape)]


def gap(row: Row, values: Any) -> np.ndarray:
    """The share of the possible decrease that these values leave."""
    return (np.asarray(values) - float(row["f_ref"])) / (float(row["f0"]) - float(row["f_ref"]))


def first_hits(row: Row, values: Any) -> list[float]:
    """For each tolerance, the number of the first value that meets it."""
    hits = [np.flatnonzero(gap(row, values) <= float(tolerance)) for tolerance in TOLERANCES]
    return [hit[0] + 1.0 if hit.size else np.inf for hit in hits]


def prima_hits(rows: list[Row]) -> np.ndarray:
    return np.array([[float(row[f"prima_{t}"] or "inf") for t in TOLERANCES] for row in rows])


def compare(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, int, int]:
    """The ratio of evaluations where both solve, and how many each solves."""
    both = np.isfinite(ours) & np.isfinite(theirs)
    ratio = common.geometric_mean(ours[both] / theirs[both])
    return ratio, int(np.isfinite(ours).sum()), int(np.isfinite(theirs).sum())


def measure(task: tuple[str, str | None, list[Row]]) -> dict[tuple[str, str], list[float]]:
    method, geometry, rows = task
    hits = {}
    for row in rows:
        fun, x0, options = setting(row)
        options |= {"method": method, "geometry": geometry, "history": True}
        result = jn.minimize(jn.blackbox(fun), x0, **options)
        hits[method, row["name"]] = first_hits(row, result.history.fun)
    return hits


def draw_profiles(hits: dict[str, np.ndarray], path: Path) -> None:
    """The data profiles of Moré and Wild."""
    import matplotlib.pyplot as plt

    budgets, sizes = np.arange(101), np.array([int(row["n"]) + 1 for row in ROWS])
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
    for column, (tolerance, ax) in enumerate(zip(TOLERANCES, axes, strict=True)):
        for label, counts in hits.items():
            solved = (counts[:, column] / sizes <= budgets[:, None]).sum(axis=1)
            ax.step(budgets, solved, where="post", label=label)
        ax.set(title=f"τ = {tolerance}", xlabel="evaluations / (n + 1)", ylim=(0, len(ROWS)))
    axes[0].set(ylabel="problems solved")
    axes[0].legend(loc="lower right")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--geometry", help="another step than the default; only prints the table")
    geometry, methods = parser.parse_args().geometry, ("adaptive", "newuoa")
    tasks = [(method, geometry, rows) for method in methods for rows in by_shape(ROWS)]
    found = {key: hit for part in common.in_parallel(measure, tasks) for key, hit in part.items()}
    hits = {method: np.array([found[method, row["name"]] for row in ROWS]) for method in methods}
    prima = prima_hits(ROWS)
    bounded = np.array([row["bounded"] == "1" for row in ROWS])
    parts = {"all": bounded | True, "unbounded": ~bounded, "bounded": bounded}
    rows = [
        (method, f"{name} ({part.sum()})")
        + tuple(
            "{:.2f} ({} / {})".format(*compare(hits[method][part, i], prima[part, i]))
            for i in range(3)
        )
        for method in methods
        for name, part in parts.items()
    ]
    title = "Evaluations over PRIMA's (problems solved: ours / PRIMA's)"
    report.table(title, ("method", "problems", *(f"τ = {t}" for t in TOLERANCES)), rows)
    if geometry is not None:
        return
    for method, limits, fewer in (("adaptive", (0.9, 0.9, 0.68), 0), ("newuoa", (1.1,) * 3, 2)):
        for i, tolerance in enumerate(TOLERANCES):
            ratio, ours, theirs = compare(hits[method][:, i], prima[:, i])
            report.goal(
                f"{method}, τ = {tolerance}, evaluations",
                ratio,
                report.EVALUATIONS,
                at_most=limits[i],
            )
            report.goal(
                f"{method}, τ = {tolerance}, solved", ours, report.PROBLEMS, at_least=theirs - fewer
            )
    for i, limit in ((0, 0.9), (2, 0.75)):
        ratio, ours, theirs = compare(hits["adaptive"][bounded, i], prima[bounded, i])
        report.goal(
            f"in a box, τ = {TOLERANCES[i]}, evaluations", ratio, report.EVALUATIONS, at_most=limit
        )
        report.goal(
            f"in a box, τ = {TOLERANCES[i]}, solved", ours, report.PROBLEMS, at_least=theirs
        )
    draw_profiles({**hits, "PRIMA": prima}, common.ROOT / "docs" / "images" / "profiles.png")


if __name__ == "__main__":
    report.run(main)
