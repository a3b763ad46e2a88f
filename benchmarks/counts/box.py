"""In a box: more bounded problems beside NLopt's BOBYQA, and what an idle box costs.

The problems are every third of the bounded ones of S2MPJ with n ≤ 12 that `cutest.csv` lacks. Runs
are set up as in `cutest.py`, and f_ref is the least value that either solver finds.
"""

import contextlib
import itertools

import numpy as np

import jnewuoa as jn
from benchmarks import common, report
from benchmarks.counts import cutest
from benchmarks.problems import scalable

NAMES = """
BIGGSB1 CHENHARK DGOSPEC DIAGIQT DIAGPQT EXPQUAD HATFLDA HS25 HS5 LEVYMONT LEVYMONT9 NCVXBQP1
OSLBQP PALMER1B PALMER2A PALMER3 PALMER3E PALMER4B PALMER5B PALMER7A PALMER8E PFIT2LS POWERSUMB
S368 TRIGON2B YFIT
""".split()  # noqa: SIM905
METHODS, SIZES, IDLE = ("adaptive", "newuoa", "trb"), (8, 20), 1e3


def bobyqa_values(name: str, x0: np.ndarray, rhobeg: float) -> list[float]:
    import nlopt

    problem, values = cutest.load(name), []

    def logged(x: np.ndarray, _: np.ndarray) -> float:
        values.append(problem.fun(x))
        return values[-1]

    solver = nlopt.opt(nlopt.LN_BOBYQA, problem.n)
    solver.set_min_objective(logged)
    solver.set_lower_bounds(problem.xl)
    solver.set_upper_bounds(problem.xu)
    solver.set_initial_step(rhobeg)
    solver.set_xtol_abs(1e-8 * rhobeg)
    solver.set_maxeval(100 * (problem.n + 1))
    with contextlib.suppress(nlopt.RoundoffLimited):
        solver.optimize(x0)
    return values


def both_hits(name: str) -> list[list[float]]:
    """Fixed variables pad the problems to one size, which spares most of the compilation."""
    problem = cutest.load(name)
    n, rhobeg = problem.n, min(1.0, 0.25 * float((problem.xu - problem.xl).min()))
    x0 = np.clip(problem.x0, problem.xl, problem.xu)
    start, lower, upper = (np.pad(part, (0, 12 - n)) for part in (x0, problem.xl, problem.xu))
    options = {"rhobeg": rhobeg, "rhoend": 1e-8 * rhobeg, "maxfev": 100 * (n + 1), "history": True}
    fun = jn.blackbox(lambda x: problem.fun(x[:n]))
    ours = jn.minimize(fun, start, lower=lower, upper=upper, **options).history.fun
    runs = np.asarray(ours), np.array(bobyqa_values(name, x0, rhobeg))
    row = {"f0": str(runs[0][0]), "f_ref": str(min(map(np.nanmin, runs)))}
    return [cutest.first_hits(row, values) for values in runs]


def idle_ratios(task: tuple[str, int]) -> dict[str, float]:
    (method, n), ratios = task, {}
    for name, (fun, x0) in scalable.named(n).items():
        free, boxed = (
            jn.minimize(jn.blackbox(fun), x0, method=method, maxfev=1000 * n, **box).nfev
            for box in ({}, {"lower": -IDLE, "upper": IDLE})
        )
        ratios[name] = float(boxed / free)
    return ratios


def main() -> None:
    ours, theirs = np.array(common.in_parallel(both_hits, NAMES)).transpose(1, 2, 0)
    cells = list(map(cutest.compare, ours, theirs))
    title = f"Evaluations over NLopt's BOBYQA on {len(NAMES)} problems (solved: ours / theirs)"
    header = [f"τ = {t}" for t in cutest.TOLERANCES]
    report.table(title, header, [["{:.2f} ({} / {})".format(*cell) for cell in cells]])
    report.goal(
        "least lead in problems solved",
        min(a - b for _, a, b in cells),
        report.PROBLEMS,
        at_least=0,
    )

    tasks = list(itertools.product(METHODS, SIZES))
    found = dict(zip(tasks, common.in_parallel(idle_ratios, tasks), strict=True))
    rows = [
        (m, *(common.geometric_mean(found[m, n].values()) for n in SIZES), found[m, 20]["PENALTY1"])
        for m in METHODS
    ]
    header = ["method", *(f"n = {n}" for n in SIZES), "PENALTY1, n = 20"]
    report.table("Evaluations in an idle box over those in none", header, rows)
    for method, *means, _ in rows:
        report.goal(
            f"an idle box, {method}", common.geometric_mean(means), report.EVALUATIONS, at_most=1.1
        )


if __name__ == "__main__":
    report.run(main)
