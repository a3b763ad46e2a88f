"""The global search on problems with many minima, beside other global solvers.

`landscapes.csv` holds six peers' evaluations on draw 0, each with its default options and restarted
if it ended early. On the other draws, SciPy's dual annealing runs here.
"""

import contextlib
import csv
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

import jnewuoa as jn
from benchmarks import common, report
from benchmarks.problems.landscapes import Landscape, problems

TEXT = Path(__file__).with_name("landscapes.csv").read_text()
ROWS = {row["name"]: row for row in csv.DictReader(TEXT.splitlines())}
PEERS = "annealing", "biteopt", "cma", "direct", "evolution", "mlsl"
FAMILIES, DRAWS = ("classic", "gkls", "bbob", "fit"), 3


class Done(BaseException):
    """The target or the budget was reached."""


def first_hit(problem: Landscape, solve: Callable[..., Any]) -> float:
    values: list[float] = []

    def logged(x: np.ndarray) -> float:
        values.append(float(problem.fun(np.array(x, float))))
        if values[-1] <= problem.target or len(values) >= problem.budget:
            raise Done
        return values[-1]

    with contextlib.suppress(Done), np.errstate(all="ignore"):
        solve(logged, problem)
    return len(values) if values[-1] <= problem.target else np.inf


def search(fun: Callable[..., float], problem: Landscape) -> None:
    box = {"lower": problem.lower, "upper": problem.upper}
    x0 = np.random.default_rng(0).uniform(problem.lower, problem.upper)
    jn.minimize(jn.blackbox(fun), x0, method="global", maxfev=problem.budget, **box)


def anneal(fun: Callable[..., float], problem: Landscape) -> None:
    for seed in range(problem.budget):
        optimize.dual_annealing(fun, np.c_[problem.lower, problem.upper], seed=seed)


def counted(task: tuple[int, bool]) -> list[tuple[int, str, str, float, float]]:
    """The small problems or the others, so that each process compiles half of the sizes."""
    warnings.simplefilter("ignore")
    (draw, small), rows = task, []
    for each in (each for each in problems(draw) if (each.lower.size <= 4) == small):
        peer = first_hit(each, anneal) if draw else float(ROWS[each.name]["annealing"] or "inf")
        rows.append((draw, each.family, each.name, first_hit(each, search), peer))
    return rows


def of_all_draws(small: bool) -> list[tuple[int, str, str, float, float]]:
    return [row for draw in range(DRAWS) for row in counted((draw, small))]


def main() -> None:
    rows = [row for part in common.in_parallel(of_all_draws, [True, False], True) for row in part]
    draws, families, _, ours, theirs = map(np.array, zip(*rows, strict=True))
    both, table = (ours < np.inf) & (theirs < np.inf), []
    for draw in range(DRAWS):
        here = draws == draw
        ratio = float(np.exp(np.log(ours[here & both] / theirs[here & both]).mean()))
        for name, counts, share in (("jnewuoa", ours, ratio), ("annealing", theirs, 1.0)):
            solved = [int((counts[here & (families == f)] < np.inf).sum()) for f in FAMILIES]
            table.append([draw, name, *solved, sum(solved), share])
    report.table("Solved", ["draw", "solver", *FAMILIES, "all", "evaluations"], table)
    for draw, _, *solved, ratio in table[::2]:
        count = (draws == draw).sum()
        report.goal(
            f"draw {draw}, solved", solved[-1], report.Noise(amount=4), at_least=0.9 * count
        )
        report.goal(f"draw {draw}, evaluations", ratio, report.Noise(share=0.1), at_most=0.75)
    for family, solved in zip(FAMILIES, table[0][2:], strict=False):
        theirs = [row for row in ROWS.values() if row["family"] == family]
        best = max(sum(bool(row[peer]) for row in theirs) for peer in PEERS)
        report.goal(
            f"{family}, lead on the best", solved - best, report.Noise(amount=3), at_least=-1
        )


if __name__ == "__main__":
    report.run(main)
