"""A batch of global searches beside SciPy's dual annealing, and the cost of a long search."""

import resource
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jnewuoa as jn
from benchmarks import common, report

N, SEARCHES, PEER_SEARCHES = 3, 256, 16
BOX: dict[str, Any] = {"method": "global", "lower": -5.12, "upper": 5.12}


def rastrigin(x: Any, centre: Any, xp: Any = np) -> Any:
    return ((x - centre) ** 2 + 10 - 10 * xp.cos(2 * np.pi * (x - centre))).sum()


def batch() -> None:
    centres = np.random.default_rng(0).uniform(-4, 4, (SEARCHES, N))

    def solve(centre: jax.Array) -> jax.Array:
        return jn.minimize(lambda x: rastrigin(x, centre, jnp), np.zeros(N), **BOX).fun

    compiled, began = jax.jit(jax.vmap(solve)).lower(centres).compile(), time.process_time()
    found, ours = np.asarray(compiled(centres)) < 1e-6, time.process_time() - began
    bounds, began = [(BOX["lower"], BOX["upper"])] * N, time.process_time()
    for seed, centre in enumerate(centres[:PEER_SEARCHES]):
        optimize.dual_annealing(rastrigin, bounds, (centre,), maxfun=1000 * N, seed=seed)
    ratio = (time.process_time() - began) / PEER_SEARCHES / (ours / SEARCHES)
    report.goal("share of the minima found", found.mean(), report.Noise(amount=0.02), at_least=0.97)
    report.goal("searches per CPU-second over dual annealing's", ratio, report.TIMING, at_least=20)


def long_search() -> None:
    def cost(budget: int) -> np.ndarray:
        began, fun = time.process_time(), jn.blackbox(rastrigin)
        res = jn.minimize(fun, np.zeros(N), (np.full(N, 1.3),), maxfev=budget, **BOX)
        each = (time.process_time() - began) / int(res.nfev)
        return np.array([each, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss])

    _, short, long = map(cost, (1000, 10_000, 100_000))
    seconds, memory = long / short
    report.goal("growth in the time of an evaluation", seconds, report.TIMING, at_most=1.2)
    report.goal("growth in memory", memory, report.MEMORY, at_most=1.05)


def main() -> None:
    common.spare_compilation(False)
    long_search()
    batch()


if __name__ == "__main__":
    report.run(main)
