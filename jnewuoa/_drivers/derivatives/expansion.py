"""F and the nonlinear rows to second order, by autodiff."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# Reverse mode holds a copy of the work for each row. Beyond this many, forward mode is leaner.
MANY_ROWS = 100


class Expansion(NamedTuple):
    """F and then each nonlinear row, around z: the variables, followed by the data that move."""

    values: Array
    slopes: Array
    """Their gradients over the variables."""
    rise: Callable[[Array], Array]
    """From a move of the data, the change in the values."""
    weighted: Callable[[Array], tuple[Array, Array]]
    """From their weights, the sum's gradient over z, and the first n rows of its Hessian."""


def second_order(
    first: Any, function: Callable[[Array], Array], n: int, z: Array
) -> tuple[Array, Array]:
    """A scalar's gradient by the transformation `first`, and the first n rows of its Hessian."""

    def gradient(x: Array) -> tuple[Array, Array]:
        slopes = first(function)(jnp.concatenate([x, z[n:]]))
        return slopes, slopes

    columns, slopes = jax.jacfwd(gradient, has_aux=True)(z[:n])
    return slopes, columns.T


def _traces(function: Callable[[Array], Any], z: Array) -> bool:
    try:
        jax.eval_shape(function, z)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def mode_for(function: Callable[[Array], Array], n: int, z: Array) -> Any:
    """A `first` with which `second_order` works on this scalar, or None."""
    for first in (jax.grad, jax.jacfwd):  # a while loop has only the second
        if _traces(functools.partial(second_order, first, function, n), z):
            return first
    return None


def automatic(
    function: Callable[[Array], Array], rows: int, n: int, z: Array
) -> Callable[[Array], Expansion] | None:
    """Expansions of F and the nonlinear rows, or None if they have no derivatives."""
    first = mode_for(lambda z: function(z).sum(), n, z)
    if first is None:
        return None

    def slopes_forward(z: Array) -> tuple[Array, Array]:
        return jax.jacfwd(lambda x: (function(jnp.append(x, z[n:])),) * 2, has_aux=True)(z[:n])

    # A `jvp` can be transposed only where reverse mode works, and a `custom_vjp` has none.
    forward = rows > MANY_ROWS and first is jax.grad and _traces(slopes_forward, z)

    def expand(z: Array) -> Expansion:
        def weighted(weights: Array) -> tuple[Array, Array]:
            return second_order(first, lambda z: (weights * function(z)).sum(), n, z)

        def rise(d_data: Array) -> Array:
            return jax.jvp(lambda data: function(jnp.append(z[:n], data)), (z[n:],), (d_data,))[1]

        if forward:
            slopes, values = slopes_forward(z)
            return Expansion(values, slopes, rise, weighted)
        whole = jax.jacrev if first is jax.grad else first
        jacobian, values = whole(lambda z: (function(z),) * 2, has_aux=True)(z)
        return Expansion(values, jacobian[:, :n], lambda d: jacobian[:, n:] @ d, weighted)

    return expand
