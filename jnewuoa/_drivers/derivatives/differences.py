"""First and second derivatives by finite differences that stay inside a box."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The smallest size that a differenced argument is taken to have.
LEAST_ARGUMENT = 1e-2
# Each point is a copy of all the data, so no more than this many numbers are evaluated together.
BATCH_NUMBERS = 2**22


def stencil(z: Array, lower: Array, upper: Array, scale: Array) -> tuple[Array, Array, Array]:
    """The box and the sizes for `differentiate`, where z holds the variables and then arguments."""
    n = lower.size
    typical = jnp.minimum(jnp.maximum(jnp.abs(z[:n]), scale), upper - lower)
    sizes = jnp.concatenate([typical, jnp.maximum(jnp.abs(z[n:]), LEAST_ARGUMENT)])
    unbounded = jnp.full_like(z[n:], jnp.inf)
    return jnp.concatenate([lower, -unbounded]), jnp.concatenate([upper, unbounded]), sizes


def differentiate(
    function: Callable[[Array], Array], z: Array, lower: Array, upper: Array, sizes: Array, n: int
) -> tuple[Array, Array, Array]:
    """The gradient at z, the first n rows of the Hessian, and the value.

    Each variable has two nodes beside z: one on each side, or both on one side near a bound. A
    mixed derivative applies the three-point formula of one variable to that of the other. With p
    further variables this takes 2n² + 4np + 2p + 1 evaluations. A variable without room gives NaN.
    """
    total = z.size
    below, above = z - lower, upper - z
    step = jnp.minimum(jnp.finfo(z.dtype).eps ** 0.25 * sizes, 0.5 * jnp.maximum(below, above))
    central = jnp.minimum(below, above) >= step
    first = jnp.where(central | (above >= below), step, -step)
    second = jnp.where(central, -first, 2 * first)
    nodes = jnp.stack([jnp.clip(z + move, lower, upper) for move in (first, second)])
    a, b = nodes - z[None]
    weights = jnp.stack([b / (a * (b - a)), a / (b * (a - b))])

    def value(i: Any, side_i: Any, j: Any, side_j: Any) -> Array:
        return function(z.at[i].set(nodes[side_i, i]).at[j].set(nodes[side_j, j]))

    def values(*places: np.ndarray) -> Array:
        if places[0].size * total <= BATCH_NUMBERS:
            return jax.vmap(value)(*places)
        return lax.map(lambda at: value(*at), places, batch_size=-(-BATCH_NUMBERS // total))

    centre = function(z)
    side, axis = np.divmod(np.arange(2 * total), total)
    rises = values(axis, side, axis, side).reshape(2, total) - centre
    gradient = (weights * rises).sum(axis=0)
    bends = 2 * (rises[0] / a - rises[1] / b) / (a - b)
    hessian = jnp.zeros((n, total), z.dtype).at[np.diag_indices(n)].set(bends[:n])

    rows, columns = np.triu_indices(n, 1, total)
    if rows.size:
        i, j = np.repeat(rows, 4), np.repeat(columns, 4)
        side_i, side_j = np.tile([0, 0, 1, 1], rows.size), np.tile([0, 1, 0, 1], rows.size)
        twists = values(i, side_i, j, side_j) - centre - rises[side_i, i] - rises[side_j, j]
        mixed = (weights[side_i, i] * weights[side_j, j] * twists).reshape(-1, 4).sum(axis=1)
        hessian = hessian.at[rows, columns].set(mixed).at[columns, rows].set(mixed, mode="drop")
    return gradient, hessian, centre
