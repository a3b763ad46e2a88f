"""The picture of the three plots in the manual."""

import jax.numpy as jnp
import matplotlib.pyplot as plt

import jnewuoa as jn
from benchmarks import common, report
from benchmarks.problems import classic
from jnewuoa import plot


def main() -> None:
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    fun = jn.blackbox(classic.extended_rosenbrock)
    for method in ("adaptive", "newuoa"):
        result = jn.minimize(fun, [-1.2, 1.0], method=method, history=True)
        plot.convergence(result, axes[0], label=method)
    state = jn.init([-1.2, 1.0], rhobeg=0.5, history=True)
    for _ in range(50):
        state = jn.step(fun, state)
    plot.path(classic.extended_rosenbrock, state, ax=axes[1])
    wavy = jn.multistart(lambda x: jnp.sin(3 * x) + 0.1 * x**2, 50, lower=-6, upper=6, rhobeg=0.1)
    plot.minima(wavy, axes[2])
    figure.savefig(common.ROOT / "docs" / "images" / "plots.png", dpi=75)


if __name__ == "__main__":
    report.run(main)
