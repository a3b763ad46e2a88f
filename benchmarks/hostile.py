"""Hostile objectives: 10,000 seeded cases, each checked against the invariants of every run."""

from collections import Counter
from typing import Any

import numpy as np

import jnewuoa as jn
from benchmarks import common

CASES = 10_000
SHAPES = [
    {"n": n, "method": method, "bounded": bounded, "noisy": noisy}
    for n, method, noisy in (
        (4, "adaptive", False),
        (4, "newuoa", False),
        (4, "trb", False),
        (2, "adaptive", True),
        (1, "adaptive", False),
    )
    for bounded in (False, True)
]
_POISONS = (np.nan, np.inf, -np.inf, 1e300, -1e300, 1.7e308, 1e30, None)


class Hostile:
    """A random function with noise, failures, huge values and exceptions. It logs its calls."""

    def __init__(self, rng: np.random.Generator, n: int) -> None:
        self.points: list[np.ndarray] = []
        self.values: list[float] = []
        self.raised = 0
        self._rng, self._shape = rng, rng.integers(6)
        self._centre, self._normal = rng.standard_normal((2, n))
        self._matrix = rng.standard_normal((n, n)) * 10 ** rng.uniform(-2, 2, n)
        self._size = 10 ** rng.choice([0.0, 0.0, rng.uniform(-200, 200)])
        self._noise, self._rate = rng.choice([0, 0, 1e-6, 1]), rng.choice([0, 0, 0.1, 0.5, 1])
        self._wall, self._poison = rng.choice([np.inf, 0, 1]), rng.choice(len(_POISONS))

    def __call__(self, x: np.ndarray) -> float:
        rng = self._rng
        with np.errstate(all="ignore"):
            z = self._matrix @ (x - self._centre)
            shapes = (z @ z, np.abs(z).sum(), np.sin(z).sum(), z[0], np.floor(z @ z), 0.0)
            value: Any = self._size * (shapes[self._shape] + self._noise * rng.standard_normal())
            if self._normal @ x > self._wall:
                value = _POISONS[self._poison]
        if rng.random() < self._rate:
            value = _POISONS[rng.choice([self._poison, rng.choice(len(_POISONS))])]
        self.points.append(x)
        self.values.append(np.nan if value is None else value)
        if value is None:
            self.raised += 1
            raise RuntimeError("the simulator crashed")
        return value


def check_case(seed: int, n: int, method: str, bounded: bool, noisy: bool) -> jn.Status:
    """Run one case, and raise `AssertionError` if it breaks an invariant."""
    rng = np.random.default_rng(seed)
    x0 = rng.standard_normal(n) * 10 ** rng.choice([0, 0, 3, 15])
    rhobeg = 10 ** rng.uniform(-3, 2)
    options = {"rhobeg": rhobeg, "rhoend": rhobeg * 10 ** -rng.choice([0.0, 3, 6, 20])}
    options["maxfev"] = int(rng.choice([1, 2 * n, 50, 300, 300]))
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    if bounded:
        corner = x0 + rng.choice([0, -1e-9, -1, 1], n)
        upper = corner + rng.choice([0, 1e-15, 1e-7, 1, 5, np.inf], n)
        lower = np.where(rng.random(n) < 0.2, -np.inf, corner)
        options |= {"lower": lower, "upper": upper}
    fun = Hostile(rng, n)
    result = jn.minimize(
        jn.blackbox(fun, on_error="skip"), x0, method=method, noisy=noisy, **options
    )

    points, values, status = np.array(fun.points), np.array(fun.values), result.status
    finite = np.isfinite(values)
    assert int(result.nfev) == len(values) <= options["maxfev"]
    assert (int(result.nfailed), int(result.nerrors)) == ((~finite).sum(), fun.raised)
    assert np.all(np.isfinite(points) & (points >= lower) & (points <= upper))
    assert np.array_equal(points[0], np.clip(x0, lower, upper))
    assert status not in (jn.Status.RUNNING, jn.Status.INVALID, jn.Status.TARGET)
    assert (status == jn.Status.NONFINITE) == (not finite.any())
    assert status != jn.Status.MAXFEV or len(values) == options["maxfev"]
    assert result.success == (status == jn.Status.CONVERGED)
    if finite.any():
        best = np.argmin(np.where(finite, values, np.inf))
        assert float(result.fun) == values[best] and np.array_equal(result.x, points[best])
    else:
        assert np.isnan(result.fun)
    return status


def measure(index: int) -> Counter[str]:
    outcomes: Counter[str] = Counter()
    for seed in range(index, CASES, len(SHAPES)):
        try:
            outcomes[check_case(seed, **SHAPES[index]).name] += 1
        except Exception as error:
            print(f"seed {seed}, {SHAPES[index]}: {error!r}")
            outcomes["broken"] += 1
    return outcomes


def main() -> None:
    outcomes = sum(common.in_parallel(measure, range(len(SHAPES)), True), Counter())
    common.table(f"{outcomes.total()} hostile cases", ("outcome", "cases"), outcomes.most_common())
    common.goal("crashes and broken invariants", outcomes["broken"], at_most=0)


if __name__ == "__main__":
    common.run(main)
