"""Geometry steps, which move a far point near to x_opt: the five of Powell (2007), and two more."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jnewuoa._model.inverse import Inverse, lagrange_column
from jnewuoa._model.points import Points
from jnewuoa._model.quadratic import gradient_at_best, implicit_times
from jnewuoa._steps import lines
from jnewuoa._steps.bigden import secure_denominator
from jnewuoa._steps.biglag import maximize_lagrange
from jnewuoa._steps.box import Box
from jnewuoa._steps.conjugate import minimize_in_ball
from jnewuoa._xla.arrays import dot, norm, take, where

GEOMETRIES = ("full", "cd", "ip", "ip+", "ip++", "ip*", "cd*")
# c_ip of (3.2). "ip*" is ours: it always takes the better of d_ip and the Cauchy step.
CAUCHY_SHARE = {"ip+": 0.1, "ip++": 0.5, "ip*": float("inf")}


def geometry_step(
    kind: str, inverse: Inverse, points: Points, slot: Array, radius: Array, box: Box | None
) -> Array:
    """A step within the radius and the box at which the slot's Lagrange function is large."""
    lagrange = lagrange_column(inverse, slot)
    gradient = gradient_at_best(lagrange, points)
    curve = partial(implicit_times, lagrange.weights, points.offsets)

    if kind == "cd*":  # ours: the axes keep to a face, and elsewhere other lines do better
        cd, ip = (
            partial(geometry_step, k, inverse, points, slot, radius, box) for k in ("cd", "ip*")
        )
        return ip() if box is None else lax.cond(box.on_bound(0 * gradient).any(), cd, ip)

    if kind == "full" and box is None:
        toward = take(points.offsets, slot, axis=1) - points.best_offset
        step = maximize_lagrange(gradient, curve, toward, radius)
        return secure_denominator(inverse, points, slot, lagrange, step)

    if kind in ("full", "cd"):
        choice = lines.along_axes(gradient, lagrange.weights, points, slot, radius, box)
        if kind == "cd":
            return choice.step
        sign = where(choice.value > 0, -1.0, 1.0)
        return minimize_in_ball(
            sign * gradient, lambda v: sign * curve(v), radius, box, choice.step
        ).step

    choice = lines.along_points(gradient, points, slot, radius, box)
    if kind == "ip":
        return choice.step
    cauchy = lines.along_gradient(gradient, curve, radius, box)
    first_order = norm(gradient) * radius if box is None else jnp.abs(dot(gradient, cauchy.step))
    enough = jnp.abs(choice.value) >= CAUCHY_SHARE[kind] * first_order
    return where(enough, choice.step, lines.better(choice, cauchy).step)
