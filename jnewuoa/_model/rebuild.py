"""H from the points alone, in O(m³): the first H, and the recovery from rounding errors.

If the columns of N span the null space of X in (1.3), then Ω = N (Nᵀ A N)⁻¹ Nᵀ. Elimination on the
points gives N, and Gram-Schmidt in the inner product A turns N into Z. Both pivot, so a point that
adds nothing to the others is found and left out. The origin must be at x_opt.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jnewuoa._model.inverse import Inverse
from jnewuoa._model.points import Points
from jnewuoa._xla.arrays import (
    argmax,
    column,
    divide,
    indices,
    matmul,
    matvec,
    outer,
    put,
    row,
    row_squares,
    take,
    vecmat,
)

# A pivot counts if it exceeds its own rounding error this many times.
PIVOT_MARGIN = 1e3


class Rebuilt(NamedTuple):
    inverse: Inverse
    active: Array
    """The points that were kept, (m,)."""
    dimension: Array
    """The dimension of the space that they span."""


class _Simplex(NamedTuple):
    remainder: Array
    """Each point less its part in the span of the vertices, (m, n)."""
    coordinates: Array
    """Each point's coordinates in the vertices, one column per vertex, (m, n)."""
    gradients: Array
    """The gradient of each coordinate, (n, n)."""
    vertices: Array
    """The slot of each vertex, or -1, (n,)."""


class _Basis(NamedTuple):
    factor: Array
    """Zᵀ so far."""
    images: Array
    """(A Z)ᵀ so far."""
    pivots: Array
    """β of each point, were it the next to join."""
    joined: Array


def rebuild_inverse(points: Points) -> Rebuilt:
    """H for as many of the active points as are independent."""
    offsets = jnp.where(column(points.active), points.offsets, 0.0)
    slots = indices(offsets.shape[0])
    lengths = row_squares(offsets)
    simplex = _find_simplex(offsets, lengths)
    vertices = jnp.where(column(slots) == row(simplex.vertices), 1.0, 0.0).astype(offsets.dtype)
    is_vertex = row_squares(vertices) > 0
    others = points.active & ~is_vertex & (slots != points.best)

    # The row and column of x_opt in A are zero, so its entries in H are filled in last.
    kernel = 0.5 * matmul(offsets, offsets.T) ** 2
    basis = _orthonormalize(kernel, lengths, simplex.coordinates, vertices, others)
    linear = matmul(simplex.gradients.T, vertices.T)  # linear interpolation's gradients, (n, m)
    pushed = matmul(linear, kernel)
    gradients = linear - matmul(matmul(linear, basis.images.T), basis.factor)
    corner = -matmul(pushed, gradients.T)
    inverse = Inverse(
        factor=_balance(basis.factor.T, points.best),
        gradients=_balance(gradients.T, points.best),
        corner=0.5 * (corner + corner.T),
    )
    kept = is_vertex | basis.joined | (slots == points.best)
    return Rebuilt(inverse, kept, jnp.sum(simplex.vertices >= 0, dtype=jnp.int32))


def _balance(matrix: Array, best: Array) -> Array:
    """Fill in the row of x_opt: the Lagrange functions sum to a constant."""
    return put(matrix, best, -vecmat(jnp.ones(matrix.shape[0], matrix.dtype), matrix))


def _find_simplex(offsets: Array, lengths: Array) -> _Simplex:
    """Choose n points that span the space well, preferring those near x_opt."""
    n = offsets.shape[1]
    floor = PIVOT_MARGIN * jnp.finfo(offsets.dtype).eps * lengths

    def choose(k: Array, simplex: _Simplex) -> _Simplex:
        heights = row_squares(simplex.remainder)
        merit = jnp.where(heights > floor, heights / lengths / lengths, 0.0)
        slot = argmax(merit)
        found = take(merit, slot) > 0
        normal = take(simplex.remainder, slot)
        gradient = jnp.where(found, normal / take(heights, slot), 0.0)
        share = matvec(simplex.remainder, gradient)
        change = jnp.where(indices(n) == k, 1.0, -take(simplex.coordinates, slot))
        return _Simplex(
            simplex.remainder - outer(share, normal),
            simplex.coordinates + outer(share, change),
            simplex.gradients + outer(change, gradient),
            jnp.where((indices(n) == k) & found, slot, simplex.vertices),
        )

    start = _Simplex(
        offsets, jnp.zeros_like(offsets), jnp.zeros((n, n), offsets.dtype), jnp.full(n, -1, "int32")
    )
    return lax.fori_loop(jnp.int32(0), jnp.int32(n), choose, start)


def _orthonormalize(
    kernel: Array, lengths: Array, coordinates: Array, vertices: Array, others: Array
) -> _Basis:
    """Z, by pivoted Gram-Schmidt on the null vectors e_j - (x_j's coordinates)."""
    m, n = coordinates.shape
    null = jnp.eye(m, dtype=kernel.dtype) - matmul(coordinates, vertices.T)
    images = kernel - matmul(coordinates, matmul(vertices.T, kernel))  # Nᵀ A
    sizes = matvec(jnp.abs(null), lengths) ** 2
    floor = PIVOT_MARGIN * jnp.finfo(kernel.dtype).eps * sizes

    def join(k: Array, basis: _Basis) -> _Basis:
        merit = jnp.where(others & ~basis.joined & (basis.pivots > floor), basis.pivots / sizes, 0)
        slot = argmax(merit)
        vector = take(null, slot)
        vector = vector - vecmat(matvec(basis.images, vector), basis.factor)
        image = matvec(kernel, vector)
        overlap = matvec(null, image)
        pivot = take(overlap, slot)
        found = (take(merit, slot) > 0) & (pivot > 0)
        scale = jnp.sqrt(divide(1.0, jnp.where(found, pivot, 0.0)))
        return _Basis(
            put(basis.factor, k, scale * vector),
            put(basis.images, k, scale * image),
            basis.pivots - (scale * overlap) ** 2,
            basis.joined | (found & (indices(m) == slot)),
        )

    empty = jnp.zeros((m - n - 1, m), kernel.dtype)
    pivots = matvec(images * null, jnp.ones(m, kernel.dtype))
    start = _Basis(empty, empty, pivots, jnp.zeros(m, bool))
    return lax.fori_loop(jnp.int32(0), jnp.int32(m - n - 1), join, start)
