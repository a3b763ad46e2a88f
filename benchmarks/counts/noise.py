"""`noisy=True` on the CUTEst problems with noise, beside our default and Py-BOBYQA.

All have 100(n+1) evaluations, and are judged by the true F at the point that they return.
Py-BOBYQA is slow, so it runs on the problems with up to three variables.
"""

import logging

import numpy as np

import jnewuoa as jn
from benchmarks import common, report
from benchmarks.counts import cutest

NOISE = 1e-2
KINDS = ("additive", "multiplicative")
TOLERANCES = (1e-1, 1e-3, 1e-5)
PEER_SIZE = 3


def final_gap(solver: str, kind: str, row: cutest.Row) -> float:
    fun, x0, options = cutest.setting(row)
    rng = np.random.default_rng(0)

    def noisy(x: np.ndarray) -> float:
        value = fun(x)
        return value + NOISE * rng.standard_normal() * (1 if kind == "additive" else value)

    if solver != "Py-BOBYQA":
        x = jn.minimize(jn.blackbox(noisy), x0, noisy=solver == "noisy=True", **options).x
        return float(cutest.gap(row, fun(np.array(x))))
    import pybobyqa

    logging.disable()
    np.random.seed(0)
    bounds = None
    if "lower" in options:
        bounds = tuple(np.clip(options[side], -1e20, 1e20) for side in ("lower", "upper"))
    radii = {name: options[name] for name in ("rhobeg", "rhoend")}
    found = pybobyqa.solve(
        noisy, x0, bounds=bounds, maxfun=options["maxfev"], objfun_has_noise=True, **radii
    )
    return float(cutest.gap(row, fun(found.x)))


def measure(task: tuple[str, list[cutest.Row]]) -> dict[tuple[str, str, str], float]:
    solver, rows = task
    return {(solver, k, row["name"]): final_gap(solver, k, row) for k in KINDS for row in rows}


def main() -> None:
    small = [row for row in cutest.ROWS if int(row["n"]) <= PEER_SIZE]
    tasks = [(s, rows) for s in ("noisy=True", "default") for rows in cutest.by_shape(cutest.ROWS)]
    tasks += [("Py-BOBYQA", [row]) for row in small]
    gaps = {
        key: gap for part in common.in_parallel(measure, tasks, True) for key, gap in part.items()
    }

    def solved(solver: str, kind: str, rows: list[cutest.Row]) -> list[int]:
        return [sum(gaps[solver, kind, row["name"]] <= t for row in rows) for t in TOLERANCES]

    contests = (("default", cutest.ROWS, 1), ("Py-BOBYQA", small, 0))
    results = [
        (kind, peer, len(rows), solved("noisy=True", kind, rows), solved(peer, kind, rows), margin)
        for kind in KINDS
        for peer, rows, margin in contests
    ]
    report.table(
        f"Problems solved under noise of {NOISE}: noisy=True / the other",
        ("noise", "against", "problems", *(f"τ = {t:.0e}" for t in TOLERANCES)),
        [(*r[:3], *(f"{a} / {b}" for a, b in zip(r[3], r[4], strict=True))) for r in results],
    )
    for kind, peer, _, ours, theirs, margin in results:
        lead = min(np.subtract(ours, theirs).tolist())
        report.goal(f"{kind}, least lead over {peer}", lead, report.PROBLEMS, at_least=margin)


if __name__ == "__main__":
    report.run(main)
