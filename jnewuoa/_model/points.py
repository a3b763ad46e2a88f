"""The interpolation set."""

from typing import NamedTuple

from jax import Array

from jnewuoa._xla.arrays import column, near_argmax, row, take, where


class Points(NamedTuple):
    """The points that the model interpolates, in a fixed number m of slots."""

    offsets: Array
    """x_j - x_0 in column j, (n, m)."""
    values: Array
    """F(x_j), (m,)."""
    active: Array
    """Which slots hold a point, (m,). An empty slot has zeros in H and Q."""
    best: Array
    """opt: the slot of the least value."""
    distances: Array
    """‖x_j - x_opt‖², (m,). Steps update it, and chores compute it afresh."""

    @property
    def farthest(self) -> Array:
        """The slot of the point that is furthest from x_opt."""
        return near_argmax(where(self.active, self.distances, 0.0))

    @property
    def best_offset(self) -> Array:
        return take(self.offsets, self.best, axis=1)

    @property
    def best_value(self) -> Array:
        return take(self.values, self.best)

    @property
    def excess(self) -> Array:
        """F(x_j) - F(x_opt), and 0 in empty slots."""
        return where(self.active, self.values - self.best_value, 0.0)


def centred(points: Points) -> Points:
    """The points with x_opt as their origin, and zeros in the empty slots."""
    offsets = where(row(points.active), points.offsets - column(points.best_offset), 0.0)
    return points._replace(offsets=offsets)
