"""Truncated conjugate gradients in a ball.

Section 5 of Powell (2006), and with a box, the active sets of section 2 of Powell (2007).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnewuoa._steps.boundary import TRUNCATION, Path, search_boundary
from jnewuoa._steps.box import Box, face_without, hold
from jnewuoa._steps.subproblem import Curve, Solution
from jnewuoa._xla.arrays import divide, dot, largest, near_argmax, take, where


class _Iterate(NamedTuple):
    path: Path
    direction: Array
    residual: Array
    """The squared length of the gradient within the face."""
    negligible: Array
    """The residual at which (5.13) ends the search of this face."""
    curvature: Array
    remaining: Array
    """How many more iterations the face can use; 0 ends the loop."""
    on_boundary: Array


def minimize_in_ball(
    gradient: Array,
    curve: Curve,
    radius: Array,
    box: Box | None = None,
    start: Array | None = None,
) -> Solution:
    """An approximate solution of (5.1). The gain is measured from `start`, which needs a box."""
    step = jnp.zeros_like(gradient) if start is None else start
    slope = gradient if start is None else gradient + curve(start)
    # Dividing Q by the size of its gradient keeps the squares below from overflowing.
    size = largest(slope)
    scale = divide(1.0, size)
    gradient, slope = scale * gradient, scale * slope

    def scaled(vector: Array) -> Array:
        return scale * curve(vector)

    face = None
    if box is not None:
        # A start along one axis keeps to its face. Under a metric the axes cross the faces, so the
        # start may be stuck on one that the step needs to leave.
        keeps_face = start is not None and box.metric is None
        face = face_without(box, box.on_bound(step) if keeps_face else box.pinned(step, slope))
    downhill = -slope if face is None else face.project(-slope)
    residual = dot(downhill, downhill)
    outside = jnp.array(False) if start is None else dot(step, step) >= 0.999 * radius * radius
    iterate = _Iterate(
        Path(step, slope, jnp.zeros_like(radius), face),
        downhill,
        residual,
        negligible=TRUNCATION**2 * residual,
        curvature=jnp.full_like(radius, jnp.inf),
        remaining=where((residual > 0) & ~outside, np.int32(gradient.size), np.int32(0)),
        on_boundary=outside,
    )
    iterate = lax.while_loop(
        lambda it: it.remaining > 0,
        lambda it: _advance(it, scaled, radius, box),
        iterate,
    )
    path = search_boundary(
        iterate.path, iterate.on_boundary, gradient, scaled, box, iterate.negligible
    )
    curvature = where(iterate.on_boundary | ~(size > 0), 0.0, size * iterate.curvature)
    return Solution(path.step, size * path.gain, curvature)


def _advance(it: _Iterate, curve: Curve, radius: Array, box: Box | None) -> _Iterate:
    """One segment (5.4) of the path."""
    step, gradient, total, face = it.path
    bent = curve(it.direction)
    length, along = dot(it.direction, it.direction), dot(step, it.direction)
    bend = dot(it.direction, bent)
    spare = jnp.maximum(radius * radius - dot(step, step), 0.0)
    root = jnp.sqrt(along * along + length * spare)
    to_boundary = where(along > 0, spare, root - along) / where(along > 0, root + along, length)
    on_boundary = ~(to_boundary * bend > it.residual)  # (5.9)
    stride = where(on_boundary, to_boundary, it.residual / bend)
    curvature = jnp.minimum(it.curvature, bend / length)

    blocked = jnp.array(False)
    if box is not None and face is not None:
        room = where(face.free, box.room(box.moves(step), box.moves(it.direction)), jnp.inf)
        nearest = near_argmax(-room)
        blocked = take(room, nearest) < stride
        stride = where(blocked, take(room, nearest), stride)
        on_boundary = on_boundary & ~blocked
        curvature = where(blocked, it.curvature, curvature)
        face = hold(box, face, nearest, blocked)

    gain = stride * (it.residual - 0.5 * stride * bend)
    path = Path(step + stride * it.direction, gradient + stride * bent, total + gain, face)
    downhill = -path.gradient if face is None else face.project(-path.gradient)
    residual = dot(downhill, downhill)
    direction = downhill + where(blocked, 0.0, residual / it.residual) * it.direction
    # A steep variable that was just short of its bound must not make the others seem solved.
    negligible = where(blocked, TRUNCATION**2 * residual, it.negligible)
    worthwhile = (residual > negligible) & (blocked | (gain > TRUNCATION * path.gain))  # (5.13)
    # Each restart holds one more variable, so there are at most n of them.
    remaining = where(blocked, np.int32(step.size), it.remaining - 1)
    remaining = where(worthwhile & ~on_boundary, remaining, np.int32(0))
    return _Iterate(path, direction, residual, negligible, curvature, remaining, on_boundary)
