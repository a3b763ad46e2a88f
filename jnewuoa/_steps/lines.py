"""Geometry steps along straight lines through x_opt: sections 2 and 3 of Powell (2007)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jnewuoa._model.points import Points
from jnewuoa._steps.box import Box
from jnewuoa._steps.subproblem import Curve
from jnewuoa._xla.arrays import (
    column,
    column_max,
    divide,
    dot,
    indices,
    matvec,
    near_argmax,
    norm,
    take,
    vecmat,
    where,
)
from jnewuoa._xla.control import select


class Choice(NamedTuple):
    step: Array
    value: Array
    """The Lagrange function at x_opt + step."""


def better(first: Choice, second: Choice) -> Choice:
    return select(jnp.abs(second.value) > jnp.abs(first.value), second, first)


def _best_line(lines: Array, slopes: Array, bends: Array, back: Array, ahead: Array) -> Choice:
    """Maximize |slope a + bend a²| over the lines, for -back ≤ a ≤ ahead on each."""

    def value(stride: Array) -> Array:
        return stride * (slopes + stride * bends)

    strides = where(jnp.abs(value(ahead)) >= jnp.abs(value(-back)), ahead, -back)
    if back is not ahead:  # on a symmetric interval an end is always best
        turning = jnp.clip(-0.5 * slopes / bends, -back, ahead)
        strides = where(jnp.abs(value(turning)) > jnp.abs(value(strides)), turning, strides)
    values = value(strides)
    best = near_argmax(jnp.abs(values))
    return Choice(take(strides, best) * take(lines, best, axis=1), take(values, best))


def _within(box: Box, moves: Array, limit: Array) -> tuple[Array, Array]:
    """How far back and ahead each column of `moves` can be followed."""
    wide = Box(column(box.lower), column(box.upper))
    back, ahead = (-column_max(-wide.room(jnp.zeros_like(moves), m)) for m in (-moves, moves))
    return jnp.minimum(back, limit), jnp.minimum(ahead, limit)


def along_points(
    gradient: Array, points: Points, slot: Array, radius: Array, box: Box | None
) -> Choice:
    """d_ip: the exact solution of (3.1), on the lines to the other interpolation points."""
    lines = points.offsets - column(points.best_offset)
    slopes = vecmat(gradient, lines)
    bends = where(indices(slopes.size) == slot, 1.0 - slopes, -slopes)
    others = points.active & (indices(slopes.size) != points.best)
    limit = where(others, divide(radius, jnp.sqrt(points.distances)), 0.0)
    if box is not None and box.metric is None:
        return _best_line(lines, slopes, bends, *_within(box, lines, limit))
    free = _best_line(lines, slopes, bends, limit, limit)
    if box is None:
        return free
    # Mapping every line to the box would cost O(m n²). The segments are feasible as they are.
    segment = _best_line(lines, slopes, bends, jnp.zeros_like(limit), jnp.minimum(limit, 1.0))
    return select(box.allows(free.step), free, segment)


def along_axes(
    gradient: Array, weights: Array, points: Points, slot: Array, radius: Array, box: Box | None
) -> Choice:
    """d_cd: the exact solution of (2.3), on the axes and the line to the point that leaves."""
    toward = take(points.offsets, slot, axis=1) - points.best_offset
    axes = jnp.eye(gradient.size, dtype=gradient.dtype)
    lines = jnp.concatenate([axes, column(toward)], axis=1)
    slopes = jnp.append(gradient, dot(gradient, toward))
    bends = jnp.append(0.5 * matvec(points.offsets**2, weights), 1.0 - slopes[-1])
    limit = jnp.append(jnp.full_like(gradient, radius), radius / norm(toward))
    if box is None:
        return _best_line(lines, slopes, bends, limit, limit)
    moves = lines
    if box.metric is not None:
        moves = jnp.concatenate([box.metric.basis, column(box.moves(toward))], axis=1)
    return _best_line(lines, slopes, bends, *_within(box, moves, limit))


def along_gradient(gradient: Array, curve: Curve, radius: Array, box: Box | None) -> Choice:
    """The Cauchy step (3.3), bent by the bounds."""

    def choice(step: Array, bend: Array) -> Choice:
        return Choice(step, dot(gradient, step) + 0.5 * bend)

    def stretched(direction: Array) -> Array:
        return direction * divide(radius, norm(direction))

    if box is None:
        step = stretched(gradient)
        bend = dot(step, curve(step))
        return choice(where(bend < 0, -step, step), bend)

    def bent(direction: Array) -> Choice:
        # The first cut removes what the bounds forbid, so that the rest gets the whole radius.
        step = box.clip(stretched(box.clip(stretched(direction))))
        step *= jnp.minimum(divide(radius, norm(step)), 1.0)
        return choice(step, dot(step, curve(step)))

    return better(bent(gradient), bent(-gradient))
