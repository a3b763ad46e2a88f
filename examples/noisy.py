"""Tuning a controller when each evaluation is a random simulation."""

import jax
import jax.numpy as jnp

import jnewuoa as jn

jax.config.update("jax_enable_x64", True)


def cost(gains: jax.Array, runs: int = 16, *, key: jax.Array) -> jax.Array:
    """The mean cost of holding a buffeted mass in place with these two feedback gains."""

    def tick(state: tuple, gust: jax.Array) -> tuple:
        place, speed = state
        force = -gains[0] * place - gains[1] * speed
        return (place + 0.1 * speed, speed + 0.1 * force + 0.1 * gust), place**2 + 0.1 * force**2

    start = (jnp.ones(runs), jnp.zeros(runs))
    return jax.lax.scan(tick, start, jax.random.normal(key, (60, runs)))[1].mean()


if __name__ == "__main__":
    for noisy in (False, True):

        def tune(key: jax.Array, noisy: bool = noisy) -> jax.Array:
            return jn.minimize(cost, [8.0, 9.0], noise_key=key, noisy=noisy, maxfev=300).x

        found = jax.vmap(tune)(jax.random.split(jax.random.key(0), 50))
        # res.fun is the luckiest draw, so judge each answer afresh, on many more simulations.
        true_costs = jax.lax.map(lambda gains: cost(gains, 5000, key=jax.random.key(1)), found)
        print(f"noisy={noisy}: mean true cost over 50 tunings {true_costs.mean():.4f}")
