"""The two-dimensional searches on the trust-region boundary: (5.15) to (5.19) of Powell (2006).

Each search turns the step downhill by at most a right angle. The angle is held as t = tan(θ/2), so
that no trigonometric function is needed and the angle at which a bound is met is exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnewuoa._steps.box import Box, Face, hold
from jnewuoa._steps.circle import cos_sin, peak
from jnewuoa._steps.subproblem import Curve
from jnewuoa._xla.arrays import divide, dot, near_argmax, take, where

# (5.13): a search ends when the gradient, or the last gain, falls to this share.
TRUNCATION = 1e-2
# (5.15): the step is optimal enough when its cosine with steepest descent reaches this.
ALIGNED = 0.99
# Angles tried per search: as fine as the paper's 50 around a whole circle.
ANGLES = 16


class Path(NamedTuple):
    """The end of a path downhill from x_opt."""

    step: Array
    gradient: Array
    """∇Q(x_opt + step)."""
    gain: Array
    face: Face | None


class _Search(NamedTuple):
    path: Path
    remaining: Array


def search_boundary(
    path: Path, needed: Array, gradient: Array, curve: Curve, box: Box | None, negligible: Array
) -> Path:
    """Improve a step that is on the boundary. `gradient` is ∇Q(x_opt)."""

    def promising(search: _Search) -> Array:
        step, slope = _free_parts(search.path)
        size, along = dot(slope, slope), dot(step, slope)
        unaligned = along * jnp.abs(along) > -(ALIGNED**2) * size * dot(step, step)
        return (search.remaining > 0) & (size > negligible) & unaligned

    limit = path.step.size * (1 if box is None else 2)
    start = _Search(path, where(needed, np.int32(limit), np.int32(0)))
    return lax.while_loop(promising, lambda s: _turn(s, gradient, curve, box), start).path


def _free_parts(path: Path) -> tuple[Array, Array]:
    if path.face is None:
        return path.step, path.gradient
    return path.face.project(path.step), path.face.project(path.gradient)


def _turn(search: _Search, first_gradient: Array, curve: Curve, box: Box | None) -> _Search:
    """Minimize Q along the arc (5.16)."""
    path, face = search.path, search.path.face
    step, slope = _free_parts(path)
    length, along = dot(step, step), dot(step, slope)
    area = length * dot(slope, slope) - along * along
    # (5.17). If the gradient is parallel to the step, the tangent is zero and the search ends.
    tangent = (along * step - length * slope) * jnp.sqrt(divide(1.0, area))
    bent_tangent = curve(tangent)
    bent_step = path.gradient - first_gradient if box is None else curve(step)
    across, mixed = dot(tangent, slope), dot(tangent, bent_step)
    step_bend, tangent_bend = dot(step, bent_step), dot(tangent, bent_tangent)

    def gain_at(half_tangent: Array) -> Array:  # (5.18)
        cos, sin = cos_sin(half_tangent)
        back = cos - 1.0
        first = back * (along + 0.5 * back * step_bend + sin * mixed)
        return -first - sin * (across + 0.5 * sin * tangent_bend)

    grid = jnp.asarray(np.linspace(0.0, 1.0, ANGLES), step.dtype)
    widest: Array | float = 1.0
    if box is not None and face is not None:
        limits = where(face.free, _turning_room(box, path.step, step, tangent), jnp.inf)
        nearest = near_argmax(-limits)
        widest = jnp.minimum(take(limits, nearest), 1.0)
    share = peak(gain_at(widest * grid)) / (ANGLES - 1)
    blocked = jnp.array(False)
    if box is not None and face is not None:
        blocked = (widest < 1.0) & ((share > 1.0 - 0.5 / ANGLES) | (widest < TRUNCATION**3))
        share = where(blocked, 1.0, share)
        face = hold(box, face, nearest, blocked)

    gain = gain_at(widest * share)
    angle = where((area > 0) & ((gain > 0) | blocked), widest * share, 0.0)
    gain = where(angle > 0, gain, 0.0)
    cos, sin = cos_sin(angle)
    turned = Path(
        path.step + (cos - 1.0) * step + sin * tangent,
        path.gradient + (cos - 1.0) * bent_step + sin * bent_tangent,  # (5.19)
        path.gain + gain,
        face,
    )
    worthwhile = blocked | (gain > TRUNCATION * turned.gain)
    return _Search(turned, where(worthwhile, search.remaining - 1, np.int32(0)))


def _turning_room(box: Box, step: Array, free_step: Array, tangent: Array) -> Array:
    """For each variable, the least t at which the arc meets one of its bounds."""
    moves, radial, sideways = box.moves(step), box.moves(free_step), box.moves(tangent)

    def first_root(gap: Array, radial: Array, sideways: Array) -> Array:
        # The bound holds while (gap + 2 radial) t² - 2 sideways t + gap ≥ 0.
        gap = jnp.maximum(gap, 0.0)
        discriminant = sideways * sideways - gap * (gap + 2.0 * radial)
        return divide(gap, sideways + jnp.sqrt(discriminant), jnp.inf)

    return jnp.minimum(
        first_root(box.upper - moves, radial, sideways),
        first_root(moves - box.lower, -radial, -sideways),
    )
