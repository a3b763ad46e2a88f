"""The subproblem in the ∞-norm: section 4 of Arouxét, Echebest and Pilotta (2011).

The region is a box. Conjugate gradients explore one of its faces, and a spectral projected gradient
step leaves the face when little is left to gain in it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jnewuoa._steps.box import Box
from jnewuoa._steps.subproblem import Curve, Solution
from jnewuoa._xla.arrays import divide, dot, largest, where

# η of (3): stay in a face while it holds this share of the projected gradient.
STAY = 0.1
# ε_P, here relative to the first projected gradient so that the scale of F does not matter.
TOLERANCE = 1e-6
# σ_min and σ_max: the limits of the spectral step length.
SPECTRAL_LIMITS = (1e-10, 1e10)


class _Iterate(NamedTuple):
    step: Array
    gradient: Array
    direction: Array
    residual: Array
    """The squared gradient in the face at the last conjugate step; 0 after any other step."""
    spectral: Array
    gain: Array
    curvature: Array
    remaining: Array


def minimize_in_cube(gradient: Array, curve: Curve, radius: Array, box: Box | None) -> Solution:
    """Minimize Q where the box meets the cube ‖d‖_∞ ≤ radius."""
    # Work in the unit cube, with a gradient of unit size.
    ones = jnp.ones_like(gradient)
    region = Box(-ones, ones)
    if box is not None:
        region = Box(jnp.maximum(box.lower / radius, -1.0), jnp.minimum(box.upper / radius, 1.0))
    origin = jnp.zeros_like(gradient)
    size = largest(where(region.pinned(origin, gradient), 0.0, gradient))
    scale = divide(1.0, size)

    def projected(it: _Iterate, length: Array | float = 1.0) -> Array:
        return jnp.clip(-length * it.gradient, region.lower - it.step, region.upper - it.step)

    def advance(it: _Iterate) -> _Iterate:
        descent = projected(it)
        inside = (it.step > region.lower) & (it.step < region.upper)
        in_face = where(inside, descent, 0.0)
        stay = dot(in_face, in_face) >= STAY**2 * dot(descent, descent)  # (3)
        downhill = where(inside, -it.gradient, 0.0)
        residual = dot(downhill, downhill)
        conjugate = downhill + divide(residual, it.residual) * it.direction
        direction = where(stay, conjugate, projected(it, it.spectral))

        bent = (scale * radius) * curve(direction)
        slope, bend = dot(it.gradient, direction), dot(direction, bent)
        room = region.room(it.step, direction)
        # Q is quadratic, so the line search is exact.
        stride = jnp.maximum(jnp.minimum(divide(-slope, bend, jnp.inf), room.min()), 0.0)
        met = room <= stride * (1.0 + 4.0 * jnp.finfo(stride.dtype).eps)
        edge = where(direction > 0, region.upper, region.lower)
        rayleigh = bend / dot(direction, direction)
        return _Iterate(
            step=where(met, edge, it.step + stride * direction),
            gradient=it.gradient + stride * bent,
            direction=direction,
            residual=where(stay & ~met.any(), residual, 0.0),
            spectral=jnp.clip(divide(1.0, rayleigh, jnp.inf), *SPECTRAL_LIMITS),
            gain=it.gain - stride * (slope + 0.5 * stride * bend),
            curvature=where(met.any(), it.curvature, jnp.minimum(it.curvature, rayleigh)),
            remaining=it.remaining - 1,
        )

    zero = jnp.zeros_like(radius)
    limit = jnp.int32(5 * gradient.size + 10)
    start = _Iterate(origin, scale * gradient, origin, zero, zero + 1, zero, zero + jnp.inf, limit)
    tolerance = max(TOLERANCE, 10 * float(jnp.finfo(gradient.dtype).eps))
    end = lax.while_loop(
        lambda it: (it.remaining > 0) & (largest(projected(it)) > tolerance), advance, start
    )
    curvature = where(size > 0, end.curvature * size / radius, jnp.inf)
    at_radius = (largest(end.step) >= 1.0) | ~(largest(gradient) > 0)
    return Solution(radius * end.step, size * radius * end.gain, where(at_radius, 0, curvature))
