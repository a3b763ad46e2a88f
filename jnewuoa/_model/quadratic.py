"""The model Q and its least-Frobenius-norm update: sections 4 and 8 of Powell (2006)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jnewuoa._model.inverse import Column, Inverse
from jnewuoa._model.points import Points
from jnewuoa._xla.arrays import (
    column,
    matmul,
    matvec,
    outer,
    put,
    symmetric_times,
    take,
    vecmat,
)

# Up to this n, forming ∇²Q outright costs less than the products (5.3) that it saves.
EXPLICIT_SIZE = 6


class Quadratic(NamedTuple):
    """A quadratic less its constant term, with ∇²Q = Γ + Σ γ_j y_j y_jᵀ as in (4.28)."""

    gradient: Array
    """∇Q at x_opt, (n,)."""
    explicit: Array
    """Γ, (n, n)."""
    weights: Array
    """γ, (m,). It stays zero when n is small."""


def _is_explicit(offsets: Array) -> bool:
    return offsets.shape[0] <= EXPLICIT_SIZE


def implicit_times(weights: Array, offsets: Array, vector: Array) -> Array:
    """(Σ γ_j y_j y_jᵀ) vector, by (6.15)."""
    return matvec(offsets, weights * vecmat(vector, offsets))


def implicit_matrix(weights: Array, offsets: Array) -> Array:
    return matmul(offsets, column(weights) * offsets.T)


def hessian_times(model: Quadratic, offsets: Array, vector: Array) -> Array:
    """∇²Q vector, by (5.3)."""
    product = symmetric_times(model.explicit, vector)
    if _is_explicit(offsets):
        return product
    return product + implicit_times(model.weights, offsets, vector)


def hessian(model: Quadratic, offsets: Array) -> Array:
    """∇²Q as a matrix, at a cost of O(m n²)."""
    matrix = model.explicit
    if not _is_explicit(offsets):
        matrix = matrix + implicit_matrix(model.weights, offsets)
    return 0.5 * (matrix + matrix.T)


def gradient_at_best(change: Column, points: Points) -> Array:
    """The gradient at x_opt of the quadratic (6.2) with these coefficients."""
    return change.gradient + implicit_times(change.weights, points.offsets, points.best_offset)


def release(model: Quadratic, offsets: Array, slot: Array, leaving: Array) -> Quadratic:
    """The same quadratic with a point's share moved into Γ, so that it can leave: (4.29)."""
    if _is_explicit(offsets):
        return model
    weight = take(model.weights, slot)
    return model._replace(
        explicit=model.explicit + outer(weight * leaving, leaving),
        weights=put(model.weights, slot, jnp.zeros_like(weight)),
    )


def add(model: Quadratic, points: Points, change: Column) -> Quadratic:
    """Q + D, for the quadratic D of (4.4) with these coefficients."""
    model = model._replace(gradient=model.gradient + gradient_at_best(change, points))
    if _is_explicit(points.offsets):
        matrix = implicit_matrix(change.weights, points.offsets)
        return model._replace(explicit=model.explicit + matrix)
    return model._replace(weights=model.weights + change.weights)


def least_norm_fit(inverse: Inverse, residuals: Array) -> Column:
    """The quadratic of least ‖∇²D‖_F that takes these values at the points: (3.10)."""
    weights = vecmat(matvec(inverse.factor, residuals), inverse.factor)
    return Column(weights, matvec(inverse.gradients, residuals))
