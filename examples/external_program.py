"""An external program as the objective, with failures, a process pool and a checkpoint.

The program throws a ball through the air and prints how far it flies. Kill this script and run it
again: it goes on from throws.npz in the current folder.
"""

import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import jnewuoa as jn

SIMULATOR = """
import math, sys
angle, spin = map(float, sys.argv[1:])
if angle + spin > 1.7:
    sys.exit("the flight model does not hold here")
speed = 40 * math.sqrt(1 - spin**2)
x, y, u, v, dt = 0, 0, speed * math.cos(angle), speed * math.sin(angle), 1e-3
while y >= 0:
    air = 0.01 * math.hypot(u, v) * dt
    u, v = u - air * (u + 2 * spin * v), v - air * (v - 2 * spin * u) - 9.81 * dt
    x, y = x + u * dt, y + v * dt
print(x - y * u / v)
"""


def negative_range(throw: np.ndarray) -> float:
    command = [sys.executable, "-S", "-c", SIMULATOR, *map(str, throw)]
    return -float(subprocess.run(command, capture_output=True, check=True, timeout=60).stdout)


if __name__ == "__main__":
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:  # JAX does not survive a fork
        out = jn.multistart(
            jn.blackbox(negative_range, executor=pool, on_error="skip"),
            [[1.0, 0.6], [0.3, 0.1], [1.2, 0.4]],
            lower=[0.1, 0.0],
            upper=[1.4, 0.9],
            rhoend=1e-3,
            checkpoint="throws.npz",
            resume=True,
        )
    angle, spin = out.best.x
    print(f"longest throw: {-out.best.fun:.1f} m, at {np.degrees(angle):.0f}° with spin {spin:.2f}")
    print(f"{out.runs.nfev.sum()} simulations; {out.best.nerrors} of the best run's failed")
