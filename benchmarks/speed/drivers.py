"""The stepped driver beside the fused one, on four everyday objectives, once compiled.

They take turns, and each keeps its best of several passes. They round differently and so take
different counts of evaluations, which is why the times are for each evaluation.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

import jnewuoa as jn
from benchmarks import common, report

Fit = tuple[Callable[[Array], Array], np.ndarray]
"""An objective, and a point near its minimum."""


def ode_fit(rng: np.random.Generator) -> Fit:
    """The four rates of a Lotka-Volterra model, from 50 steps of Runge-Kutta."""

    def path(x: Any) -> Array:
        a, b, c, d = jnp.exp(x)

        def slope(y: Array) -> Array:
            return y * jnp.stack([a - b * y[1], d * y[0] - c])

        def step(y: Array, _: None) -> tuple[Array, Array]:
            k1 = slope(y)
            k2 = slope(y + 0.05 * k1)
            k3 = slope(y + 0.05 * k2)
            y += 0.1 / 6 * (k1 + 2 * k2 + 2 * k3 + slope(y + 0.1 * k3))
            return y, y

        return lax.scan(step, jnp.array([2.0, 1.0]), length=50)[1]

    truth = np.log([1.2, 0.6, 0.8, 0.4])
    data = np.asarray(path(truth)) + 0.05 * rng.standard_normal((50, 2))
    return lambda x: jnp.sum((path(x) - data) ** 2), truth


def kalman_likelihood(rng: np.random.Generator) -> Fit:
    """The mean, memory and two variances of an AR(1) process, seen 200 times through noise."""
    hidden = np.convolve(rng.standard_normal(200), 0.8 ** np.arange(50))[:200]
    data = 1 + hidden + 0.7 * rng.standard_normal(200)

    def fun(x: Array) -> Array:
        memory, (process, noise) = jnp.tanh(x[1]), jnp.exp(x[2:])

        def step(belief: tuple[Array, Array], y: Array) -> tuple[tuple[Array, Array], Array]:
            mean, variance = memory * belief[0], memory**2 * belief[1] + process
            error, total = y - x[0] - mean, variance + noise
            gain = variance / total
            return (mean + gain * error, (1 - gain) * variance), jnp.log(total) + error**2 / total

        return 0.5 * lax.scan(step, (jnp.zeros(()), jnp.ones(())), data)[1].sum()

    return fun, np.array([1.0, 1.1, 0.0, -0.7])


def curve_fit(rng: np.random.Generator) -> Fit:
    """A peak on a constant background, through 500 points."""
    t, truth = np.linspace(-5, 5, 500), np.array([2.0, 0.5, 1.2, 0.7])

    def curve(x: Any) -> Array:
        return x[0] * jnp.exp(-0.5 * ((t - x[1]) / x[2]) ** 2) + x[3]

    data = np.asarray(curve(truth)) + 0.1 * rng.standard_normal(t.size)
    return lambda x: jnp.sum((curve(x) - data) ** 2), truth


def gaussian_process(rng: np.random.Generator) -> Fit:
    """Two length scales and two variances, by the marginal likelihood of 30 points."""
    points = rng.uniform(-2, 2, (30, 2))
    data = np.sin(2 * points[:, 0]) + np.cos(points[:, 1]) + 0.2 * rng.standard_normal(30)
    squares = (points[:, None] - points) ** 2

    def fun(x: Array) -> Array:
        kernel = jnp.exp(x[2] - 0.5 * squares @ jnp.exp(-2 * x[:2])) + jnp.exp(x[3]) * np.eye(30)
        factor = jnp.linalg.cholesky(kernel)
        white = solve_triangular(factor, data, lower=True)
        return 0.5 * white @ white + jnp.log(jnp.diag(factor)).sum()

    return fun, np.array([0.0, 0.5, 0.0, -3.0])


FITS = {fit.__name__: fit for fit in (ode_fit, kalman_likelihood, curve_fit, gaussian_process)}


def measure(name: str, count: int, passes: int) -> tuple[Any, ...]:
    rng = np.random.default_rng(0)
    fun, centre = FITS[name](rng)
    starts = centre + rng.uniform(-0.5, 0.5, (count, centre.size))
    solvers = [
        functools.partial(jn.multistart, fun, starts, driver=driver)
        for driver in ("stepped", "fused")
    ]
    for solve in solvers:
        solve(maxfev=1)  # compile
    times, found = common.race(solvers, passes)
    stepped, fused = 1e6 * times / [[int(out.runs.nfev.sum())] for out in found]
    cpu, clock = stepped / fused
    return name.replace("_", " "), stepped[1], fused[1], clock, cpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=256)
    parser.add_argument("--passes", type=int, default=5)
    parser.add_argument("--objectives", nargs="+", choices=FITS, default=list(FITS))
    given = parser.parse_args()
    rows = [measure(name, given.starts, given.passes) for name in given.objectives]
    header = ("", "stepped, µs", "fused, µs", "ratio by the clock", "ratio by CPU")
    report.table(f"Time for each evaluation, from {given.starts} starts", header, rows)
    for name, *_, clock, cpu in rows:
        report.goal(
            f"{name}, {given.starts} starts, by the clock", clock, report.TIMING, at_most=1.5
        )
        report.goal(f"{name}, {given.starts} starts, by CPU", cpu, report.TIMING, at_most=1.5)


if __name__ == "__main__":
    report.run(main)
