"""H from the points alone, in O(m³): the first H, and the recovery from rounding errors.

If the columns of N span the null space of X in (1.3), then Ω = N (Nᵀ A N)⁻¹ Nᵀ. Elimination on the
points gives N, and the Cholesky factor of Nᵀ A N turns N into Z. Both pivot, so a point that adds
nothing to the others is found and left out. The origin must be at x_opt.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnewuoa._model.inverse import Inverse
from jnewuoa._model.points import Points
from jnewuoa._xla.arrays import (
    argmax,
    column,
    diagonal,
    divide,
    indices,
    matmul,
    matvec,
    outer,
    put,
    row,
    row_squares,
    rows_at,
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
    coordinates: Array
    """Each point's coordinates in the vertices, one column per vertex, (m, n)."""
    gradients: Array
    """The gradient of each coordinate, one column per vertex, (n, n)."""
    vertices: Array
    """The slot of each vertex. A missing one has that of x_opt, where A is zero, (n,)."""


class _Cholesky(NamedTuple):
    rows: Array
    """For each pivot so far, its row of the Cholesky factor and then its column of Z, (r, 2m)."""
    pivots: Array
    """β of each point, were it the next to join; -inf once it has."""


def rebuild_inverse(points: Points) -> Rebuilt:
    """H for as many of the active points as are independent. Empty slots must hold zeros."""
    offsets, lengths = points.offsets, points.distances
    is_best = indices(lengths.size) == points.best
    coordinates, slopes, vertices = _find_simplex(offsets, lengths, points.best)
    chosen = (column(indices(lengths.size)) == row(vertices)) & ~column(is_best)
    is_vertex, place = chosen.any(axis=1), argmax(chosen)

    def in_slots(matrix: Array) -> Array:
        """A matrix with a column per vertex, as one with a row per slot."""
        return jnp.where(column(is_vertex), rows_at(matrix.T, place), 0.0)

    # The row and column of x_opt in A are zero, so its entries in H are filled in last.
    kernel = 0.5 * matmul(offsets, offsets.T) ** 2
    at_vertices = rows_at(kernel, vertices)
    images = kernel - matmul(coordinates, at_vertices)
    reduced = images - matmul(rows_at(images.T, vertices).T, coordinates.T)  # Nᵀ A N
    null = jnp.eye(lengths.size, dtype=offsets.dtype) - in_slots(coordinates).T  # Nᵀ
    sizes = (lengths + matvec(jnp.abs(coordinates), rows_at(lengths, vertices))) ** 2
    others = points.active & ~is_vertex & ~is_best
    factor, joined = _factorize(reduced, null, jnp.where(others, sizes, jnp.inf), offsets.shape[1])

    # With L the gradients of linear interpolation on the vertices, Ξ = L - L A Ω and Υ = -L A Ξᵀ.
    pushed = matmul(slopes, at_vertices)
    gradients = in_slots(slopes) - matmul(matmul(pushed, factor.T), factor).T
    corner = -matmul(pushed, gradients)
    inverse = Inverse(
        _balance(factor.T, points.best), _balance(gradients, points.best), 0.5 * (corner + corner.T)
    )
    return Rebuilt(inverse, is_vertex | joined | is_best, jnp.sum(is_vertex, dtype=np.int32))


def _balance(matrix: Array, best: Array) -> Array:
    """Fill in the row of x_opt: the Lagrange functions sum to a constant."""
    return put(matrix, best, -vecmat(jnp.ones(matrix.shape[0], matrix.dtype), matrix))


def _find_simplex(offsets: Array, lengths: Array, best: Array) -> _Simplex:
    """Choose n points that span the space well, preferring those near x_opt."""
    m, n = offsets.shape
    floor = PIVOT_MARGIN * jnp.finfo(offsets.dtype).eps * lengths
    nearness = divide(1.0, lengths)

    def choose(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        remainder, coordinates, vertices = carry
        heights = row_squares(remainder)[:m]
        slot = argmax(jnp.where(heights > floor, heights * nearness * nearness, 0.0))
        found = take(heights, slot) > take(floor, slot)
        normal = take(remainder, slot)
        share = matvec(remainder, jnp.where(found, normal / take(heights, slot), 0.0))
        change = jnp.where(indices(n) == k, 1.0, -take(coordinates, slot))
        vertices = put(vertices, k, jnp.where(found, slot, best))
        return remainder - outer(share, normal), coordinates + outer(share, change), vertices

    # The coordinates of the unit vectors, carried along below the points, are the gradients.
    remainder = jnp.concatenate([offsets, jnp.eye(n, dtype=offsets.dtype)])
    start = remainder, jnp.zeros_like(remainder), jnp.zeros(n, np.int32)
    _, coordinates, vertices = lax.fori_loop(np.int32(0), np.int32(n), choose, start)
    return _Simplex(coordinates[:m], coordinates[m:], vertices)


def _factorize(reduced: Array, null: Array, sizes: Array, n: int) -> tuple[Array, Array]:
    """Zᵀ and the points in it. `sizes` bounds the terms of each pivot, or is inf to bar a point."""
    m = sizes.size
    floor = PIVOT_MARGIN * jnp.finfo(reduced.dtype).eps

    def join(k: Array, so_far: _Cholesky) -> _Cholesky:
        merit = divide(so_far.pivots, sizes)
        slot = argmax(merit)
        found = take(merit, slot) > floor
        line = jnp.concatenate([take(reduced, slot), take(null, slot)])
        line -= vecmat(take(so_far.rows, slot, axis=1), so_far.rows)
        line *= jnp.where(found, lax.rsqrt(take(so_far.pivots, slot)), 0.0)
        pivots = jnp.where(found & (indices(m) == slot), -jnp.inf, so_far.pivots - line[:m] ** 2)
        return _Cholesky(put(so_far.rows, k, line), pivots)

    start = _Cholesky(jnp.zeros((m - n - 1, 2 * m), reduced.dtype), diagonal(reduced))
    rows, pivots = lax.fori_loop(np.int32(0), np.int32(m - n - 1), join, start)
    return rows[:, m:], pivots == -jnp.inf
