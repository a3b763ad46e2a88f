"""The bounds as a step sees them, and the face of the box that a step keeps to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jnewuoa._model.metric import Metric
from jnewuoa._xla.arrays import (
    divide,
    dot,
    first_true,
    indices,
    largest,
    matvec,
    outer,
    take,
    vecmat,
    where,
)


class Box(NamedTuple):
    """The steps d with lower ≤ T d ≤ upper. Without a metric, T is the identity."""

    lower: Array
    upper: Array
    metric: Metric | None = None

    def moves(self, step: Array) -> Array:
        """How far a step moves each variable."""
        return step if self.metric is None else matvec(self.metric.basis, step)

    def slopes(self, gradient: Array) -> Array:
        """A gradient's component along each variable."""
        return gradient if self.metric is None else vecmat(gradient, self.metric.inverse)

    def allows(self, step: Array) -> Array:
        moves = self.moves(step)
        return jnp.all((moves >= self.lower) & (moves <= self.upper))

    def clip(self, step: Array) -> Array:
        """The step with each variable's move cut at its bound."""
        moves = jnp.clip(self.moves(step), self.lower, self.upper)
        return moves if self.metric is None else matvec(self.metric.inverse, moves)

    def touches(self, moves: Array, slack: Array | float = 0.0) -> tuple[Array, Array]:
        """Which variables these moves take to their lower and upper bounds, up to rounding."""
        ulps = 8 if self.metric is None else 1024
        slack = slack + ulps * jnp.finfo(moves.dtype).eps * largest(moves)
        return moves <= self.lower + slack, moves >= self.upper - slack

    def on_bound(self, step: Array) -> Array:
        """The variables that a step leaves at a bound."""
        return jnp.logical_or(*self.touches(self.moves(step)))

    def pinned(self, step: Array, gradient: Array) -> Array:
        """The variables that are at a bound and that descent would push through it."""
        low, high = self.touches(self.moves(step))
        slopes = self.slopes(gradient)
        return (low & (slopes >= 0)) | (high & (slopes <= 0))

    def room(self, moves: Array, direction: Array) -> Array:
        """The multiple of each move in `direction` that takes `moves` to a bound."""
        gap = where(direction > 0, self.upper - moves, moves - self.lower)
        return divide(jnp.maximum(gap, 0.0), jnp.abs(direction), jnp.inf)


class Face(NamedTuple):
    """The subspace of steps that leave some variables where they are."""

    free: Array
    """The variables that may move, (n,)."""
    projector: Array | None
    """The orthogonal projector onto the subspace. Without a metric, the mask does its work."""

    def project(self, vector: Array) -> Array:
        if self.projector is None:
            return where(self.free, vector, 0.0)
        return where(self.free.any(), matvec(self.projector, vector), 0.0)


def face_without(box: Box, held: Array) -> Face:
    """The face on which the variables `held` stay put."""
    if box.metric is None:
        return Face(~held, None)
    whole = Face(jnp.ones_like(held), jnp.eye(held.size, dtype=box.lower.dtype))
    return lax.while_loop(
        lambda face: (face.free & held).any(),
        lambda face: hold(box, face, first_true(face.free & held), jnp.array(True)),
        whole,
    )


def hold(box: Box, face: Face, variable: Array, condition: Array) -> Face:
    """The face with one more variable held, if the condition is true."""
    free = face.free & ~(condition & (indices(face.free.size) == variable))
    if box.metric is None or face.projector is None:
        return Face(free, None)
    # Projecting twice keeps the normals orthogonal when the metric is far from the identity.
    normal = matvec(face.projector, matvec(face.projector, take(box.metric.basis, variable)))
    scale = where(condition, divide(1.0, dot(normal, normal)), 0.0)
    return Face(free, face.projector - outer(scale * normal, normal))
