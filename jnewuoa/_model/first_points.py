"""Where the first points go: section 3 of Powell (2006), kept inside a box.

Slot 0 holds the start, slots 1 to n a point on each axis, the next n a second point on each axis,
and the rest pairs of axes. The start never moves, so near a bound the points give way instead.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._model.points import Points
from jnewuoa._xla.arrays import column, column_max, column_sums, indices, row, where

# The two points of an axis go on opposite sides if each side has this share of the radius.
LEAST_SIDE = 0.5


def axis_points(below: Array, above: Array, radius: Array, npt: int, slots: int) -> Array:
    """The offsets (3.2), given the room below and above the start along each axis."""
    n = below.size
    both_sides = jnp.minimum(below, above) >= LEAST_SIDE * radius
    one_side = where(above >= below, 1.0, -1.0) * jnp.minimum(
        radius, 0.5 * jnp.maximum(below, above)
    )
    first = where(both_sides, jnp.minimum(radius, above), one_side)
    second = where(both_sides, -jnp.minimum(radius, below), 2.0 * one_side)
    place = row(indices(slots)) - column(indices(n))
    offsets = where(place == 1, column(first), where(place == n + 1, column(second), 0.0))
    return where(row(indices(slots)) < npt, offsets, 0.0)


def pair_axes(n: int, npt: int, slots: int) -> np.ndarray:
    """For each slot, the two axes p and q of (3.3); no axis for the other slots."""
    axes = np.zeros((n, slots), bool)
    extra = np.arange(2 * n + 1, npt)
    gap, p = np.divmod(extra - n - 1, n)
    axes[p, extra] = axes[(p + gap) % n, extra] = True
    return axes


def pair_points(points: Points, npt: int, free: Array) -> tuple[Array, Array]:
    """The offsets with the points (3.3) added, and the slots of those that move free variables."""
    n, slots = points.offsets.shape
    axes = jnp.asarray(pair_axes(n, npt, slots))
    ones = jnp.ones(n, points.offsets.dtype)
    lengths = column_sums(points.offsets)
    first, second = slice(1, n + 1), slice(n + 1, 2 * n + 1)
    better = where(points.values[second] < points.values[first], lengths[second], lengths[first])
    wanted = axes.any(axis=0) & (column_max(where(axes & ~column(free), column(ones), 0.0)) == 0)
    return where(axes & row(wanted), column(better), points.offsets), wanted
