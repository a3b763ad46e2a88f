"""Spending geometry steps on the face of the box that x_opt lies on.

Off the face the model need only show which bounds hold, and rough slopes do for that. So until the
last stage, a far point moves onto the face if it can.
"""

import jax.numpy as jnp
from jax import Array

from jnewuoa._methods.trust_region.frame import box_of
from jnewuoa._methods.trust_region.state import Model
from jnewuoa._model.inverse import lagrange_column
from jnewuoa._model.quadratic import gradient_at_best, implicit_times
from jnewuoa._problem.problem import Problem
from jnewuoa._steps.box import Box, face_without
from jnewuoa._xla.arrays import divide, dot, norm, where
from jnewuoa._xla.control import when

# A step on the face will do if its Lagrange function is this share of the best step's.
ENOUGH = 0.01


def _holding(problem: Problem, model: Model, last: Array) -> tuple[Box, Array] | None:
    """The box and the bounds that hold x_opt, if the method keeps to faces."""
    box = box_of(problem.options, model.frame)
    # `ftol` can end the run in any stage, so then each is as careful as the last.
    if box is None or box.metric is None or problem.options.ftol is not None:
        return None
    gradient = model.quadratic.gradient
    return box, box.pinned(jnp.zeros_like(gradient), gradient) & ~last


def kept_to_face(
    problem: Problem, model: Model, last: Array, slot: Array, step: Array, radius: Array
) -> Array:
    """A geometry step on the face if there is a fair one, and otherwise this one."""
    if (holding := _holding(problem, model, last)) is None:
        return step
    (box, held), points = holding, model.points

    def on_face(step: Array) -> Array:
        lagrange = lagrange_column(model.inverse, slot)
        gradient = gradient_at_best(lagrange, points)

        def terms(d: Array) -> tuple[Array, Array]:
            return dot(d, gradient), 0.5 * dot(
                d, implicit_times(lagrange.weights, points.offsets, d)
            )

        line = face_without(box, held).project(gradient)
        # At a vertex only rounding errors are left.
        real = norm(line) > jnp.finfo(line.dtype).eps ** 0.5 * norm(gradient)
        line *= divide(radius, norm(line))
        moves = where(held, 0.0, box.moves(line))
        ahead, back = (jnp.minimum(box.room(0 * moves, m).min(), 1.0) for m in (moves, -moves))
        slope, bend = terms(line)
        up, down = (jnp.abs(a * (slope + a * bend)) for a in (ahead, -back))
        fair = real & (jnp.maximum(up, down) > ENOUGH * jnp.abs(sum(terms(step))))
        return where(fair, where(up > down, ahead, -back) * line, step)

    return when(held.any(), on_face, step)
