"""1,000 starts of CHROSEN at n = 10, compilation included, beside what a Python user would pick.

We run in a fresh process that finds the solver on disk, and compiles the objective. No
contestant's import is timed.

All stop at a radius or tolerance of 1e-6. Nelder-Mead then ends far from the minimum. For a like
accuracy it needs a better first simplex, and restarts until it stops moving.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optimistix as optx

import jnewuoa as jn
from benchmarks import common, report
from benchmarks.problems import classic

N, STARTS = 10, 1000
# Nelder-Mead did better with this first simplex than with one of 0.1.
SIMPLEX, RESTARTS = 0.5, 30
# Starts are whole, so one more is within the noise.
BREAK_EVEN = report.TIMING._replace(amount=1)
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


class FullSimplex(optx.NelderMead):
    """Optimistix 0.1's own first simplex spans only two dimensions."""

    def init(self, fn: Any, y: jax.Array, *rest: Any) -> Any:
        simplex = y + SIMPLEX * np.eye(N + 1, N, -1)
        return dataclasses.replace(super().init(fn, y, *rest), simplex=simplex)


def nelder_mead(x0: jax.Array, kind: type[optx.NelderMead] = optx.NelderMead) -> jax.Array:
    solver = kind(rtol=1e-6, atol=1e-6)
    return optx.minimise(_with_args, solver, x0, max_steps=20_000, throw=False).value


def restarted_nelder_mead(x0: jax.Array) -> jax.Array:
    def unsettled(carry: tuple[int, jax.Array, jax.Array]) -> jax.Array:
        count, before, x = carry
        return (count < RESTARTS) & (abs(x - before).max() > 1e-5)

    def again(carry: tuple[int, jax.Array, jax.Array]) -> tuple[int, jax.Array, jax.Array]:
        count, _, x = carry
        return count + 1, x, nelder_mead(x, FullSimplex)

    return jax.lax.while_loop(unsettled, again, (0, x0 + 1, x0))[2]


def _with_args(x: jax.Array, _: None) -> jax.Array:
    return classic.chrosen(x)


def timed(
    solve: Callable[[np.ndarray], np.ndarray], starts: np.ndarray
) -> tuple[float, np.ndarray]:
    begin = time.perf_counter()
    found = np.asarray(solve(starts))
    return time.perf_counter() - begin, np.abs(found - 1).max(axis=1)


def our_costs(starts: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The seconds that only a first call takes, those for each start, and the errors."""

    def solve(x0: np.ndarray) -> np.ndarray:
        return jn.multistart(classic.chrosen, x0, rhobeg=0.1).runs.x

    (first, _), (again, errors) = timed(solve, starts[:2]), timed(solve, starts)
    return max(first - 2 * again / len(starts), 0.0), again / len(starts), errors


def main() -> None:
    starts = np.random.default_rng(0).uniform(0.5, 2, (STARTS, N))
    common.fresh(our_costs, starts[:2])  # store the solver
    costs = {"jnewuoa": common.fresh(our_costs, starts)}  # seconds once, seconds per start, errors
    for name, solve, sample in (
        ("Optimistix's Nelder-Mead", jax.jit(jax.vmap(nelder_mead)), STARTS),
        ("the same, restarted", jax.jit(jax.vmap(restarted_nelder_mead)), 50),
    ):
        (first, _), (again, errors) = timed(solve, starts[:sample]), timed(solve, starts[:sample])
        costs[name] = (max(first - again, 0.0), again / sample, errors)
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
    report.table(f"{STARTS} starts at n = {N}", (*header, "starts to break even"), rows)
    evens = {row[0]: row[-1] or np.inf for row in rows}
    for name, most in (("NLopt from Python", 80), ("SciPy's COBYQA", 2)):
        report.goal(f"starts to break even with {name}", evens[name], BREAK_EVEN, at_most=most)


if __name__ == "__main__":
    report.run(main)
