"""H, the inverse of the interpolation matrix W, and its update: section 4 of Powell (2006)."""

from typing import NamedTuple

from jax import Array, lax

from jnewuoa._model.points import Points
from jnewuoa._xla.arrays import (
    divide,
    dot,
    indices,
    matvec,
    outer,
    symmetric_times,
    take,
    vecmat,
    where,
)


class Inverse(NamedTuple):
    """H of (3.12) without the row and column of the constant term."""

    factor: Array
    """Zᵀ, with Ω = Z Zᵀ, (r, m). A set of k points leaves all but k - n - 1 rows zero."""
    gradients: Array
    """Ξ: column j is the gradient of the j-th Lagrange function at x_0, (n, m)."""
    corner: Array
    """Υ, (n, n)."""


class Candidate(NamedTuple):
    """What (4.11) needs to know of a new point, whichever point it replaces."""

    lagrange: Array
    """The first m components of H w: the Lagrange functions at the new point."""
    tail: Array
    """The last n components of H w."""
    beta: Array
    """β of (4.12)."""
    distances: Array
    """The squared distance from the new point to each of the others."""


class Column(NamedTuple):
    """H e_t: the coefficients (6.2) of a Lagrange function."""

    weights: Array
    """λ, (m,)."""
    gradient: Array
    """The gradient at x_0, (n,)."""


class Exchange(NamedTuple):
    """The vectors whose outer products make up the update (4.11)."""

    alpha: Array
    sigma: Array
    direction: Array
    moved: Array
    """Z gains the outer product of this with `direction`."""
    residual: Column
    """e_t - H w."""
    old: Column
    """H e_t."""
    new: Column
    """H e_t after the update. Its gradient is also what multiplies `residual` in the update."""
    by_old: Array
    """What multiplies `old` in the update."""


def appraise(inverse: Inverse, points: Points, step: Array) -> Candidate:
    """H w and β for the point x_opt + step, by (4.25) and (4.26)."""
    best = points.best_offset
    along = vecmat(step, points.offsets)
    change = along * (vecmat(best, points.offsets) + 0.5 * along)  # w - v, by (6.24)
    reduced = matvec(inverse.factor, change)
    mixed = matvec(inverse.gradients, change)
    tail = mixed + symmetric_times(inverse.corner, step)
    lagrange = vecmat(reduced, inverse.factor) + vecmat(step, inverse.gradients)
    cross, length = dot(best, step), dot(step, step)
    # The square bracket of (6.29), expanded so that nothing of size ‖x_opt - x_0‖⁴ cancels.
    quartic = cross * cross + length * (dot(best, best) + 2.0 * cross + 0.5 * length)
    beta = quartic - dot(reduced, reduced) - dot(mixed + tail, step)
    is_best = indices(lagrange.size) == points.best
    distances = points.distances + length - 2.0 * (along - cross)
    return Candidate(where(is_best, lagrange + 1.0, lagrange), tail, beta, distances)


def denominators(alphas: Array, candidate: Candidate) -> Array:
    """σ of (7.2) for every point that the candidate could replace, given the diagonal of Ω."""
    return alphas * candidate.beta + candidate.lagrange**2


def lagrange_column(inverse: Inverse, slot: Array) -> Column:
    """The coefficients of one Lagrange function."""
    weights = vecmat(take(inverse.factor, slot, axis=1), inverse.factor)
    return Column(weights, take(inverse.gradients, slot, axis=1))


def plan_exchange(
    inverse: Inverse, candidate: Candidate, slot: Array, new_column: Array | None = None
) -> Exchange:
    """The change to H when the candidate takes `slot`, by (4.11) and (4.18).

    With z the slot's row of Z and u = z / ‖z‖, the rotations (4.17) would gather Z u into one
    column and change that alone. So the update is of rank one, and needs no rotations.

    An empty slot is filled by naming an unused column of Z in `new_column` (negative otherwise).
    W then gains a row and a column, and its inverse follows from the same formulae with α = 1.
    """
    direction = take(inverse.factor, slot, axis=1)
    if new_column is not None:
        direction = where(indices(direction.size) == new_column, 1.0, direction)
    alpha, beta, tau = dot(direction, direction), candidate.beta, take(candidate.lagrange, slot)
    sigma = alpha * beta + tau * tau
    residual = where(indices(candidate.lagrange.size) == slot, 1.0, 0.0) - candidate.lagrange
    old = Column(vecmat(direction, inverse.factor), take(inverse.gradients, slot, axis=1))
    root = lax.rsqrt(sigma)
    return Exchange(
        alpha=alpha,
        sigma=sigma,
        direction=direction,
        moved=divide(tau * root - 1.0, alpha) * old.weights + root * residual,
        residual=Column(residual, -candidate.tail),
        old=old,
        new=Column(
            (alpha / sigma) * residual + (tau / sigma) * old.weights,
            (tau / sigma) * old.gradient - (alpha / sigma) * candidate.tail,
        ),
        by_old=-(tau / sigma) * candidate.tail - (beta / sigma) * old.gradient,
    )


def exchanged(inverse: Inverse, change: Exchange) -> Inverse:
    """H after an exchange. It reads H only element by element, so XLA updates H in place."""
    residual, old, by_residual = change.residual, change.old, change.new.gradient
    return Inverse(
        inverse.factor + outer(change.direction, change.moved),
        inverse.gradients
        + outer(by_residual, residual.weights)
        + outer(change.by_old, old.weights),
        inverse.corner + outer(residual.gradient, by_residual) + outer(old.gradient, change.by_old),
    )


def exchanged_alphas(alphas: Array, change: Exchange) -> Array:
    """The diagonal of Ω after an exchange."""
    return alphas + change.moved * (2.0 * change.old.weights + change.alpha * change.moved)
