"""Tuning a penalty by gradient descent, through the fit that it regularizes."""

import jax
import jax.numpy as jnp
import numpy as np

import jnewuoa as jn

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(1)
features = rng.standard_normal((2, 12, 6))  # for training and for validation
targets = features @ np.array([1.0, 0.5, 0, 0, 0.3, 0]) + rng.standard_normal((2, 12))


def training_loss(weights: jax.Array, log_penalty: jax.Array) -> jax.Array:
    misfit = features[0] @ weights - targets[0]
    return jnp.sqrt(1 + misfit**2).sum() + jnp.exp(log_penalty) * weights @ weights


@jax.jit
@jax.value_and_grad
def validation_loss(log_penalty: jax.Array) -> jax.Array:
    weights = jn.minimize(training_loss, jnp.zeros(6), (log_penalty,), lower=0).x
    return jnp.mean((features[1] @ weights - targets[1]) ** 2)


if __name__ == "__main__":
    log_penalty = np.float64(3.0)
    for count in range(31):
        loss, slope = validation_loss(log_penalty)
        if count % 10 == 0:
            print(f"penalty {np.exp(log_penalty):7.3f}  loss {loss:.4f}  slope {slope:+.4f}")
        log_penalty -= 4 * slope
