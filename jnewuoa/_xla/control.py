"""Branches that do not copy the state."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds, else `value`.

    This is a loop of at most one trip. `lax.cond` copies the matrices that pass through it, and
    under `vmap` always runs both branches. A loop works in place, and under `vmap` is skipped
    unless some lane needs it.
    """
    return lax.while_loop(
        lambda pair: pair[0], lambda pair: (jnp.array(False), change(pair[1])), (condition, value)
    )[1]


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees, passing on the leaves that they share."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)
