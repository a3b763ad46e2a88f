"""The box as a unit cube. A positive variable that spans decades is measured in its logarithm."""

import jax.numpy as jnp
from jax import Array, lax

from jnewuoa._problem.options import Options
from jnewuoa._problem.units import spans_decades
from jnewuoa._xla.arrays import divide, where


def _stretched(options: Options, x: Array) -> Array:
    return where(spans_decades(options), lax.log(x), 0.5 * x)  # halves cannot overflow


def to_cube(options: Options, x: Array) -> Array:
    """A fixed variable is at 0."""
    low, high = (_stretched(options, side) for side in (options.lower, options.upper))
    return divide(_stretched(options, x) - low, high - low)


def from_cube(options: Options, place: Array) -> Array:
    low, high = (_stretched(options, side) for side in (options.lower, options.upper))
    x = low + place * (high - low)
    return jnp.clip(where(spans_decades(options), lax.exp(x), 2 * x), options.lower, options.upper)
