"""Searches over angles, each done as one vector operation."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._xla.arrays import divide, dot, largest, near_argmax, take, where

# Section 6 of Powell (2006) tries this many angles around a circle.
CIRCLE_ANGLES = 50
# (6.12) and (6.20): below this squared sine, two vectors span no plane.
PARALLEL = 1e-8
# (6.13) and (6.19): a search for a large modulus goes on while it gains this factor.
GROWTH = 1.1


def cos_sin(half_tangent: Array) -> tuple[Array, Array]:
    """cos θ and sin θ from tan(θ/2)."""
    scale = 2.0 / (1.0 + half_tangent * half_tangent)
    return scale - 1.0, scale * half_tangent


def _vertex(before: Array, middle: Array, after: Array) -> Array:
    """Where the parabola through three equally spaced values peaks, from the middle one."""
    return divide(0.5 * (after - before), 2.0 * middle - before - after)


def peak(values: Array) -> Array:
    """The fractional index at which equally spaced samples of a smooth function peak."""
    last = values.size - 1
    index = jnp.clip(near_argmax(values), 1, last - 1)
    before, middle, after = take(values, index - 1), take(values, index), take(values, index + 1)
    concave = 2.0 * middle > before + after
    offset = where(concave, _vertex(before, middle, after), jnp.sign(after - before))
    return index.astype(values.dtype) + jnp.clip(offset, -1.0, 1.0)


def best_angle(modulus: Callable[[Array, Array], Array], dtype: jnp.dtype) -> tuple[Array, Array]:
    """The cosine and sine at which `modulus(cos, sin)` is greatest on the whole circle."""
    spacing = 2.0 * np.pi / CIRCLE_ANGLES
    angles = spacing * np.arange(-1, CIRCLE_ANGLES + 1)
    cosines, sines = jnp.asarray(np.cos(angles), dtype), jnp.asarray(np.sin(angles), dtype)
    values = modulus(cosines, sines)
    index = near_argmax(values[1:-1]) + 1
    offset = _vertex(take(values, index - 1), take(values, index), take(values, index + 1))
    cos, sin = cos_sin(0.5 * spacing * offset)
    near_cos, near_sin = take(cosines, index), take(sines, index)
    return near_cos * cos - near_sin * sin, near_sin * cos + near_cos * sin


def tangent_toward(step: Array, vector: Array) -> tuple[Array, Array]:
    """The s of (6.8) in the plane of two vectors, and whether they span a plane."""
    vector = vector * divide(1.0, largest(vector))
    length, along = dot(step, step), dot(step, vector)
    whole = length * dot(vector, vector)
    area = whole - along * along
    spans = area > max(PARALLEL, 100 * float(jnp.finfo(step.dtype).eps)) * whole
    return where(spans, (length * vector - along * step) / jnp.sqrt(area), 0.0), spans
