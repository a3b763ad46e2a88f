"""Maximum likelihood for the local-level model of the Nile's flow, then a bootstrap in one vmap.

Durbin and Koopman, "Time Series Analysis by State Space Methods", give the variances as 15099 and
1469.1. The data come with statsmodels: pip install ".[examples]".
"""

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.datasets import nile

import jnewuoa as jn

jax.config.update("jax_enable_x64", True)


def deviance(variances: jax.Array, flow: jax.Array) -> jax.Array:
    """-2 log L by the Kalman filter, with a diffuse first level."""
    noise, drift = variances

    def observe(belief: tuple, y: jax.Array) -> tuple:
        level, spread = belief
        surprise, total = y - level, spread + noise
        updated = level + spread / total * surprise, spread * noise / total + drift
        return updated, jnp.log(total) + surprise**2 / total

    return jax.lax.scan(observe, (flow[0], noise + drift), flow[1:])[1].sum()


def fit(flow: jax.Array) -> jn.Result:
    return jn.minimize(deviance, [1e4, 1e3], (flow,), lower=0, scale=[5e3, 5e2])


if __name__ == "__main__":
    flow = nile.load_pandas().data["volume"].to_numpy(float)
    noise, drift = fit(flow).x
    print(f"variances: noise {noise:.0f}, level {drift:.1f}")

    shocks = np.random.default_rng(0).standard_normal((2, 1000, len(flow)))
    simulated = flow[0] + np.sqrt(drift) * shocks[0].cumsum(axis=1) + np.sqrt(noise) * shocks[1]
    refits = jax.vmap(fit)(simulated)
    low, high = np.percentile(refits.x, [2.5, 97.5], axis=0)
    print(f"{refits.success.sum()} of 1000 refits converged")
    print(
        f"95% intervals: noise {low[0]:.0f} to {high[0]:.0f}, level {low[1]:.0f} to {high[1]:.0f}"
    )
