"""The lowest-energy cluster of seven Lennard-Jones atoms, from many random starts in one call."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jnewuoa as jn

ATOMS, STARTS = 7, 100
FIRST, SECOND = np.triu_indices(ATOMS, 1)


def energy(positions: jax.Array) -> jax.Array:
    attraction = jnp.sum((positions[FIRST] - positions[SECOND]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


if __name__ == "__main__":
    begin = time.perf_counter()
    starts = np.random.default_rng(0).uniform(-1, 1, (STARTS, ATOMS, 3))
    out = jn.multistart(energy, starts, rhobeg=0.2)
    print(f"{out.runs.nfev.sum()} evaluations from {STARTS} starts", end=" ")
    print(f"in {time.perf_counter() - begin:.1f} s, compilation included")
    print(f"lowest energy: {out.best.fun:.6f} (the known minimum is -16.505384)\n")
    print("    energy  starts")
    # A cluster can be moved and turned freely, so tell minima apart by energy and not by position.
    for minimum in out.minima(by="fun"):
        print(f"{minimum.fun:10.6f}  {minimum.count:6d}")
