"""Two tones in unevenly sampled data, fitted with no starting guess."""

import jax.numpy as jnp
import numpy as np

import jnewuoa as jn

rng = np.random.default_rng(0)
times = np.sort(rng.uniform(0, 10, 120))
signal = 1.5 * np.sin(3.1 * times + 0.4) + 0.8 * np.sin(8.7 * times - 2) + rng.normal(0, 0.1, 120)


def residuals(tones: dict) -> jnp.ndarray:
    phases = jnp.outer(times, tones["frequency"]) + tones["phase"][None]
    return jnp.sin(phases) @ tones["amplitude"] - signal


if __name__ == "__main__":
    start = {"frequency": [1.0, 2.0], "amplitude": [1.0, 1.0], "phase": [0.0, 0.0]}
    box = {
        "lower": {"frequency": 0.5, "amplitude": 0.1, "phase": -4},
        "upper": {"frequency": 12, "amplitude": 3, "phase": 4},
    }
    for method in ("adaptive", "global"):
        fit = jn.least_squares(residuals, start, method=method, **box)
        low, high = np.sort(fit.x["frequency"])
        print(f"{method:9} sum of squares {fit.fun:8.3f}  frequencies {low:.3f} and {high:.3f}")
    print(fit.message)
