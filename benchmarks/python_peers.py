"""1,000 starts of CHROSEN at n = 10, compilation included, beside what a Python user would pick.

All stop at a radius of 1e-6, and Nelder-Mead at the tolerance that gives it a like accuracy.
"""

import time
from collections.abc import Callable

import jax
import numpy as np

import jnewuoa as jn
from benchmarks import common, problems

N, STARTS = 10, 1000
Function = Callable[[np.ndarray], float]


def chrosen(x: np.ndarray) -> float:
    return float(np.sum(4 * (x[:-1] - x[1:] ** 2) ** 2 + (1 - x[1:]) ** 2))


def nlopt_newuoa(fun: Function, x0: np.ndarray) -> np.ndarray:
    import nlopt

    solver = nlopt.opt(nlopt.LN_NEWUOA, x0.size)
    solver.set_min_objective(lambda x, _: fun(x))
    solver.set_initial_step(0.1)
    solver.set_xtol_abs(1e-6)
    return solver.optimize(x0)


def cobyqa(fun: Function, x0: np.ndarray) -> np.ndarray:
    from scipy.optimize import minimize

    radii = {"initial_tr_radius": 0.1, "final_tr_radius": 1e-6}
    return minimize(fun, x0, method="COBYQA", options=radii).x


def py_bobyqa(fun: Function, x0: np.ndarray) -> np.ndarray:
    import pybobyqa

    return pybobyqa.solve(fun, x0, rhobeg=0.1, rhoend=1e-6).x


def nelder_mead(starts: np.ndarray) -> jax.Array:
    import optimistix as optx

    def solve(x0: jax.Array) -> jax.Array:
        solver = optx.NelderMead(rtol=1e-6, atol=1e-6)
        return optx.minimise(_with_args, solver, x0, max_steps=20_000, throw=False).value

    return jax.vmap(solve)(starts)


def _with_args(x: jax.Array, _: None) -> jax.Array:
    return problems.chrosen(x)


def timed(
    solve: Callable[[np.ndarray], np.ndarray], starts: np.ndarray
) -> tuple[float, np.ndarray]:
    begin = time.perf_counter()
    found = np.asarray(solve(starts))
    return time.perf_counter() - begin, np.abs(found - 1).max(axis=1)


def main() -> None:
    starts = np.random.default_rng(0).uniform(0.5, 2, (STARTS, N))
    compiled = {
        "jnewuoa": lambda x0: jn.multistart(problems.chrosen, x0, rhobeg=0.1).runs.x,
        "Optimistix's Nelder-Mead": jax.jit(nelder_mead),
    }
    costs = {}  # seconds once, seconds per start, errors
    for name, solve in compiled.items():
        (first, _), (again, errors) = timed(solve, starts), timed(solve, starts)
        costs[name] = (first - again, again / STARTS, errors)
    for name, peer, sample in (
        ("NLopt from Python", nlopt_newuoa, STARTS),
        ("SciPy's COBYQA", cobyqa, 5),
        ("Py-BOBYQA", py_bobyqa, 5),
    ):
        seconds, errors = timed(lambda x0, p=peer: [p(chrosen, x) for x in x0], starts[:sample])
        costs[name] = (0.0, seconds / sample, errors)

    once, each, _ = costs["jnewuoa"]
    rows = []
    for name, (fixed, per_start, errors) in costs.items():
        total = fixed + STARTS * per_start
        even = max(int(np.ceil((once - fixed) / (per_start - each))), 1) if per_start > each else ""
        accuracy = (float(np.median(errors)), f"{np.mean(errors < 1e-4):.0%}")
        rows.append((name, total, total / (once + STARTS * each), 1e3 * per_start, *accuracy, even))
    header = ("", "seconds", "over ours", "ms per further start", "median error", "within 1e-4")
    common.table(f"{STARTS} starts at n = {N}", (*header, "starts to break even"), rows)


if __name__ == "__main__":
    common.run(main)
