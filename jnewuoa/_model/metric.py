"""A change of variables that follows the shape of the model's Hessian.

In the new variables the trust region is still a ball and the update of Q still has least Frobenius
norm, so both come to fit the problem. Each change is damped, since the Hessian is an estimate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jnewuoa._xla.arrays import matmul, row_squares

POWER = 0.15
CLIP = 10.0
MAX_CONDITION = 1e6


class Metric(NamedTuple):
    """A linear change of variables of unit determinant."""

    basis: Array
    """T: a step d of the solver moves the scaled variables by T d, (n, n)."""
    inverse: Array
    """T⁻¹, (n, n)."""


def identity(n: int, dtype: jnp.dtype) -> Metric:
    return Metric(jnp.eye(n, dtype=dtype), jnp.eye(n, dtype=dtype))


def compose(metric: Metric, change: Metric) -> Metric:
    return Metric(matmul(metric.basis, change.basis), matmul(change.inverse, metric.inverse))


def reach(metric: Metric, free: Array) -> Array:
    """The most that a step of unit length moves any one variable."""
    return jnp.sqrt(jnp.where(free, row_squares(metric.basis), 0.0).max())


def axis_aligned(metric: Metric) -> Metric:
    """The diagonal metric that gives each axis the same length as this one does."""
    lengths = jnp.sqrt(row_squares(metric.inverse.T))
    eye = jnp.eye(lengths.size, dtype=lengths.dtype)
    return Metric(eye / lengths[None], eye * lengths[None])


def rounding_change(metric: Metric, hessian: Array, free: Array) -> Metric:
    n = free.size
    w, V = jnp.linalg.eigh(hessian)
    w = jnp.abs(w); w = jnp.maximum(w, 1e-12 * w.max())
    l = jnp.log(w); l = jnp.clip(l - l.mean(), -jnp.log(CLIP), jnp.log(CLIP)); l = l - l.mean()
    s = jnp.exp(-POWER * l)
    ch = Metric((V * s) @ V.T, (V / s) @ V.T)
    new = compose(metric, ch)
    ok = jnp.linalg.norm(new.basis) * jnp.linalg.norm(new.inverse) < MAX_CONDITION
    return Metric(jnp.where(ok, ch.basis, jnp.eye(n)), jnp.where(ok, ch.inverse, jnp.eye(n)))
