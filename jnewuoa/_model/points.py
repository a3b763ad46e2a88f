"""The interpolation set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jnewuoa._xla.arrays import row, row_squares, take


class Points(NamedTuple):
    """The points that the model interpolates, in a fixed number m of slots."""

    offsets: Array
    """x_j - x_0, (m, n)."""
    values: Array
    """F(x_j), (m,)."""
    active: Array
    """Which slots hold a point, (m,). An empty slot has zeros in H and Q."""
    best: Array
    """opt: the slot of the least value."""

    @property
    def best_offset(self) -> Array:
        return take(self.offsets, self.best)

    @property
    def best_value(self) -> Array:
        return take(self.values, self.best)

    @property
    def excess(self) -> Array:
        """F(x_j) - F(x_opt), and 0 in empty slots."""
        return jnp.where(self.active, self.values - self.best_value, 0.0)


def squared_distances(points: Points, offset: Array) -> Array:
    """The squared distance from `offset` to each point, and 0 in empty slots."""
    return jnp.where(points.active, row_squares(points.offsets - row(offset)), 0.0)
