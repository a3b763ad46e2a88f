"""The rules of a probe, by which every method checks an ending.

A probe moves one variable by a share of its size, up and then down, and further while F does not
rise.
"""

import jax.numpy as jnp
from jax import Array

from jnewuoa._xla.arrays import indices, take, where

# A probe is this share of the variable's size, or this many last radii.
SHARE, RADII = 1e-4, 30.0
# While F does not rise on both sides, it is tried this often, each time this much longer.
TRIES, GROWTH = 6, 30.0
# A gain counts if it is this share of F, and this share of how far F stood above zero at first.
LEAST_GAIN, LEAST_OF_FIRST = 1e-8, 1e-15
# A wall rises this many times more than the other side, within this share of the variable's size.
WALL, NEAR = 1e3, 1e-2


def barred(like: Array) -> float:
    """The value of a probe that the bounds forbid."""
    return float(jnp.finfo(like.dtype).max) / 4


def needed_gain(value: Array, first: Array) -> Array:
    share = max(LEAST_GAIN, 100 * float(jnp.finfo(value.dtype).eps))
    # However vast F was at first, a gain of 1 is one that a user would see.
    return jnp.maximum(share * jnp.abs(value), jnp.minimum(LEAST_OF_FIRST * first, 1.0))


def judge(rise: Array, other_rise: Array, value: Array, first_value: Array) -> tuple[Array, Array]:
    """Whether F rises on both sides, and whether it leaps on one of them."""
    lesser, greater = jnp.minimum(rise, other_rise), jnp.maximum(rise, other_rise)
    risen = lesser > 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)
    high = jnp.maximum(0.5 * (first_value - value), 1e-2 * jnp.abs(value))
    return risen, risen & (greater > jnp.maximum(WALL * lesser, high)) & (
        greater < 0.5 * barred(value)
    )


def next_length(
    length: Array, size: Array, radius: Array, relative: Array, first: Array, grows: Array
) -> Array:
    """Only if `relative` may the first probe be shorter than `radius`."""
    longer = where(grows, jnp.maximum(GROWTH * length, radius), length)
    return where(first, jnp.maximum(SHARE * size, where(relative, 0.0, radius)), longer)


def point(centre: Array, variable: Array, turn: Array, length: Array) -> Array:
    """Even turns go up."""
    move = where(turn % 2 == 0, length, -length)
    # A plateau where F has saturated often ends toward zero, so a long probe that way stops short.
    reach = -move / take(centre, variable)
    inward = (reach > 1) & (reach < 4 * GROWTH) & (turn > 1)
    x = where(inward, centre / (1 + 3 * reach), centre + move)
    return where(indices(centre.size) == variable, x, centre)
