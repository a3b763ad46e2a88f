"""Default options on variables in real units: NIST's fits as one number, and CUTEst.

Each problem is solved in its own units, and with each variable in a random unit from 1e-6 to 1e6.
The poor starts also have one variable at zero, or at 1e-8 of its value.
"""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

import jnewuoa as jn
from benchmarks import common, report
from benchmarks.counts import cutest, judge
from benchmarks.problems import nist

SEEDS = range(1, 6)
SETTINGS = [("own", 0), *itertools.product(("random", "random, poor start"), SEEDS)]


def disguise(start: np.ndarray, setting: tuple[str, int], number: int) -> tuple[Any, Any]:
    """The units and the start in them."""
    rng = np.random.default_rng([number, setting[1]])
    units = 10 ** (rng.uniform(-6, 6, start.size) * (setting[0] != "own"))
    start = start * units
    if "poor" in setting[0]:
        start[rng.integers(start.size)] *= rng.choice([0, 1e-8])
    return units, start


def fit_is_false(fit: nist.Fit, res: jn.Result, units: np.ndarray) -> bool:
    """Whether a run in these units falsely claims to have converged."""
    x, solved = np.array(res.x) / units, fit.is_solved(float(res.fun))
    return bool(res.success) and judge.is_false(fit.residuals, x, solved)


def on_nist(task: tuple[Path, int]) -> dict[tuple[Any, ...], tuple[float, bool]]:
    found = {}
    for number, fit in enumerate(nist.read_all(task[0])):
        for setting in SETTINGS if fit.start.size == task[1] else ():
            units, start = disguise(fit.start, setting, number)
            fun = jn.blackbox(lambda x, f=fit, u=units: f.value(x / u))
            res = jn.minimize(fun, start, history=True)
            found[setting, number] = fit.first_hit(res.history.fun), fit_is_false(fit, res, units)
    return found


def on_cutest(rows: list[cutest.Row]) -> dict[tuple[Any, ...], tuple[float, bool]]:
    found = {}
    for row, setting in itertools.product(rows, SETTINGS[:2]):
        (fun, x0, given), number = cutest.setting(row), cutest.ROWS.index(row)
        units, start = disguise(x0, setting, number)
        options = {side: given[side] * units for side in ("lower", "upper") if side in given}
        target = float(row["f_ref"]) + 0.9e-7 * (float(row["f0"]) - float(row["f_ref"]))
        options |= {"ftarget": target, "maxfev": given["maxfev"], "history": True}
        res = jn.minimize(jn.blackbox(lambda x, f=fun, u=units: f(x / u)), start, **options)
        hit = cutest.first_hits(row, res.history.fun)[-1]
        box = optimize.Bounds(given.get("lower", -np.inf), given.get("upper", np.inf))
        x = np.clip(np.array(res.x) / units, box.lb, box.ub)
        found[setting, number] = (
            hit,
            bool(res.success) and judge.is_false(fun, x, hit < np.inf, box),
        )
    return found


def summary(title: str, parts: list[dict[Any, Any]]) -> dict[str, tuple[int, int]]:
    """Print a table, and return the fewest solved and the false successes of each setting."""
    found, rows, figures = {key: run for part in parts for key, run in part.items()}, [], {}
    numbers = sorted({number for _, number in found})
    own = np.array([found[SETTINGS[0], number][0] for number in numbers])
    for name, group in itertools.groupby(SETTINGS, lambda setting: setting[0]):
        runs = np.array([[found[s, i][:2] for i in numbers] for s in group if (s, 0) in found])
        if runs.size:
            hits, false = runs[..., 0], int(runs[..., 1].sum())
            solved = np.isfinite(hits).sum(axis=1)
            ratio = cutest.compare(hits.ravel(), np.tile(own, len(hits)))[0]
            mean = common.geometric_mean(hits[np.isfinite(hits)])
            rows.append((name, ", ".join(map(str, solved)), false, mean, ratio))
            figures[name] = solved.min(), false
    header = ("units", "solved, by seed", "false successes", "evaluations", "over own units")
    report.table(title, header, rows)
    return figures


def main() -> None:
    folder = nist.folder_argument(__doc__).parse_args().folder
    tasks = [(folder, n) for n in sorted({fit.start.size for fit in nist.read_all(folder)})]
    figures = summary("NIST's 54 fits", common.in_parallel(on_nist, tasks[::-1], True))
    report.goal("solved in their own units", figures["own"][0], report.PROBLEMS, at_least=47)
    report.goal("solved in random units", figures["random"][0], report.PROBLEMS, at_least=44)
    parts = common.in_parallel(on_cutest, cutest.by_shape(cutest.ROWS), True)
    others = summary("70 CUTEst problems, τ = 1e-7", parts)
    false = sum(count for _, count in (*figures.values(), *others.values()))
    report.goal("false successes", false, report.FAULTS, at_most=0)


if __name__ == "__main__":
    report.run(main)
