"""Blackboxes: our overhead beside other Python solvers', and our use of threads."""

import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import jnewuoa as jn
from benchmarks import report
from benchmarks.speed import python_peers

N, PASSES, BATCH = 10, 6, 256


def overhead(solve: Callable[..., Any], starts: np.ndarray) -> float:
    """Microseconds per evaluation outside the objective."""
    calls, inside = 0, 0.0

    def timed(x: np.ndarray) -> float:
        nonlocal calls, inside
        begin = time.perf_counter()
        value = python_peers.chrosen(x)
        calls, inside = calls + 1, inside + time.perf_counter() - begin
        return value

    begin = time.perf_counter()
    for x0 in starts:
        solve(timed, x0)
    return 1e6 * (time.perf_counter() - begin - inside) / calls


def vectorized_overhead(starts: np.ndarray) -> float:
    """Microseconds per point outside an objective that takes many at once."""
    points, inside = 0, 0.0

    def timed(x: np.ndarray) -> np.ndarray:
        nonlocal points, inside
        begin = time.perf_counter()
        values = np.sum(4 * (x[:, :-1] - x[:, 1:] ** 2) ** 2 + (1 - x[:, 1:]) ** 2, axis=1)
        points, inside = points + len(x), inside + time.perf_counter() - begin
        return values

    begin = time.perf_counter()
    jn.multistart(jn.blackbox(timed, vectorized=True), starts, rhobeg=0.1)
    return 1e6 * (time.perf_counter() - begin - inside) / points


def one_run(method: str, fun: Callable[..., float], x0: np.ndarray) -> None:
    jn.minimize(jn.blackbox(fun), x0, rhobeg=0.1, method=method)


def ask_and_tell(fun: Callable[..., float], x0: np.ndarray) -> None:
    state = jn.init(x0, rhobeg=0.1)
    while not state.done:
        state = jn.tell(state, fun(np.asarray(jn.ask(state))))


def call_cost(arrays: int) -> float:
    """Microseconds for a jitted call that does next to nothing to this many arrays."""
    add, tree = jax.jit(lambda tree: [leaf + 1 for leaf in tree]), [np.zeros(2)] * arrays
    tree = add(add(tree))
    begin = time.perf_counter()
    for _ in range(2000):
        tree = add(tree)
        np.asarray(tree[0])
    return 1e6 * (time.perf_counter() - begin) / 2000


def sleeping(threads: int) -> float:
    def slow(x: np.ndarray) -> float:
        time.sleep(0.02)
        return python_peers.chrosen(x)

    starts = np.random.default_rng(0).uniform(0.5, 2, (16, 2))
    with ThreadPoolExecutor(threads) as pool:
        jn.multistart(jn.blackbox(python_peers.chrosen, pool), starts)  # compile
        begin = time.perf_counter()
        jn.multistart(jn.blackbox(slow, pool), starts)
        return time.perf_counter() - begin


def main() -> None:
    starts = np.random.default_rng(0).uniform(0.5, 2, (10, N))
    loops = {f'one run, "{m}"': functools.partial(one_run, m) for m in ("adaptive", "newuoa")}
    contestants = {name: (loop, starts) for name, loop in loops.items()} | {
        "NLopt from Python": (python_peers.nlopt_newuoa, starts),
        "SciPy's COBYQA": (python_peers.cobyqa, starts[:1]),
    }
    # They take turns, and each keeps its best pass, since the machine's speed varies.
    passes = [[overhead(*contestant) for contestant in contestants.values()] for _ in range(PASSES)]
    costs = dict(zip(contestants, np.min(passes, axis=0).tolist(), strict=True))
    ours = max(costs[name] for name in loops)
    batch = np.random.default_rng(0).uniform(0.5, 2, (BATCH, N))
    vectorized = min(vectorized_overhead(batch) for _ in range(PASSES))
    costs[f"vectorized, {BATCH} starts"] = vectorized
    # This comes last, since its compilation slows this thread's later calls into JAX.
    costs["ask and tell"] = min(overhead(ask_and_tell, starts[:3]) for _ in range(PASSES))
    leaves = len(jax.tree.leaves(jn.init(starts[0])))
    costs |= {f"a trivial jitted call on {k} array(s)": call_cost(k) for k in (1, leaves)}
    report.table(f"Overhead at n = {N}", ("", "µs per evaluation"), costs.items())
    report.goal("vectorized, µs per point", vectorized, report.TIMING, at_most=20)
    report.goal("one run over NLopt", ours / costs["NLopt from Python"], report.TIMING, at_most=3)
    report.goal("one run over COBYQA", ours / costs["SciPy's COBYQA"], report.TIMING, at_most=0.1)
    report.goal(
        "16 sleeping starts, 8 threads against 1",
        sleeping(1) / sleeping(8),
        report.TIMING,
        at_least=6,
    )


if __name__ == "__main__":
    report.run(main)
