"""BIGLAG: a step at which a Lagrange function is large. Section 6 of Powell (2006)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnewuoa._steps.circle import GROWTH, best_angle, tangent_toward
from jnewuoa._steps.subproblem import Curve
from jnewuoa._xla.arrays import dot, norm, where


class _Iterate(NamedTuple):
    step: Array
    bent: Array
    """∇²ℓ step."""
    guide: Array
    """With the step, it spans the plane of the next search."""
    modulus: Array
    remaining: Array


def maximize_lagrange(gradient: Array, curve: Curve, toward: Array, radius: Array) -> Array:
    """An approximate solution of (6.6), starting from the line along `toward`."""
    step = toward * (radius / norm(toward))
    bent = curve(step)
    slope, bend = dot(gradient, step), 0.5 * dot(step, bent)
    sign = where(slope * bend < 0, -1.0, 1.0)  # (6.9)
    modulus = jnp.abs(slope) + jnp.abs(bend)
    reach = radius * radius * dot(gradient, gradient)
    usable = (slope * slope <= 0.99 * reach) & (reach >= 0.01 * modulus * modulus)  # (6.10)
    guide = where(usable, gradient, gradient + sign * bent)
    start = _Iterate(sign * step, sign * bent, guide, modulus, jnp.int32(gradient.size))

    def turn(it: _Iterate) -> _Iterate:
        tangent, spans = tangent_toward(it.step, it.guide)
        bent_tangent = curve(tangent)
        along, across = dot(gradient, it.step), dot(gradient, tangent)
        step_bend, tangent_bend = 0.5 * dot(it.step, it.bent), 0.5 * dot(tangent, bent_tangent)
        mixed = dot(tangent, it.bent)

        def modulus_at(cos: Array, sin: Array) -> Array:
            first = cos * (along + cos * step_bend + sin * mixed)
            return jnp.abs(first + sin * (across + sin * tangent_bend))

        cos, sin = best_angle(modulus_at, gradient.dtype)
        cos, sin = where(spans, cos, 1.0), where(spans, sin, 0.0)
        modulus, bent = modulus_at(cos, sin), cos * it.bent + sin * bent_tangent
        remaining = where(modulus > GROWTH * it.modulus, it.remaining - 1, np.int32(0))
        return _Iterate(cos * it.step + sin * tangent, bent, gradient + bent, modulus, remaining)

    return lax.while_loop(lambda it: it.remaining > 0, turn, start).step
