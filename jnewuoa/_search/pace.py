"""Watching one descent of a search, to give it up once it cannot beat the best point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnewuoa._problem.config import Config
from jnewuoa._xla.arrays import largest, put, take, where

# A descent may yet gain this many times the spread of its latest values.
SPREADS = 4.0
# A gain of this share of F can wait until the descent is finished.
LATER = 1e-5


class Pace(NamedTuple):
    values: Array
    """The latest values of F, (n + 2,)."""
    centres: Array
    """F at the descent's centre after each of its latest evaluations, (2n + 2,)."""
    taken: Array
    close: Array
    """How many points in a row have lain within half its first radius of the centre."""


def fresh(config: Config) -> Pace:
    values, centres = (jnp.zeros(size, config.dtype) for size in (config.n + 2, 2 * config.n + 2))
    return Pace(values, centres, jnp.int32(0), jnp.int32(0))


def noted(pace: Pace, free: Array, value: Array, centre: Array, is_close: Array) -> Pace:
    """Fixed variables leave the end of each ring unused, so that holds the latest too."""

    def pushed(ring: Array, length: Array, new: Array) -> Array:
        spare = (lax.iota(np.int32, ring.size) >= length) | (pace.taken == 0)
        return put(where(spare, new, ring), lax.rem(pace.taken, length), new)

    return Pace(
        pushed(pace.values, free + 2, where(value < np.inf, value, centre)),
        pushed(pace.centres, 2 * free + 2, centre),
        pace.taken + 1,
        where(is_close, pace.close + 1, np.int32(0)),
    )


def is_hopeless(config: Config, pace: Pace, free: Array, best: Array) -> Array:
    """Whether it has settled, and all that it may yet gain would leave it above the best."""
    centre = take(pace.centres, lax.rem(jnp.maximum(pace.taken - 1, 0), 2 * free + 2))
    hope = lax.max(SPREADS * largest(pace.values - centre), largest(pace.centres - centre))
    # With constraints the centre is seldom feasible until the end, so the best must get there.
    goal = best if config.rows else best - LATER * abs(best)
    return (pace.close >= free + 2) & (centre - hope >= goal)
