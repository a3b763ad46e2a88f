"""The model in the user's variables."""

import jax.numpy as jnp
from jax import Array

from jnewuoa._methods.method import Estimate
from jnewuoa._methods.trust_region.frame import scaled_gradient
from jnewuoa._methods.trust_region.merit import (
    centre_outputs,
    curved_limits,
    curved_rounding,
    outputs_of,
)
from jnewuoa._methods.trust_region.state import Model
from jnewuoa._model.quadratic import hessian
from jnewuoa._problem.problem import Problem
from jnewuoa._steps.active_set import multipliers_for
from jnewuoa._xla.arrays import (
    column,
    divide,
    gram,
    indices,
    matmul,
    matvec,
    outer,
    where,
)


def of_quadratic(problem: Problem, model: Model, x: Array, is_built: Array) -> Estimate:
    frame = model.frame
    curvature = hessian(model.quadratic, model.points.offsets)
    if frame.metric is not None:
        curvature = matmul(frame.metric.inverse.T, matmul(curvature, frame.metric.inverse))
    per_unit = divide(1.0, frame.unit)
    curvature = frame.value_unit * curvature * outer(per_unit, per_unit)
    gradient = scaled_gradient(frame, model.quadratic.gradient) * per_unit
    gradient += matvec(curvature, x - frame.centre)
    return Estimate(where(is_built, gradient, jnp.nan), where(is_built, curvature, jnp.nan))


def _sides_reached(problem: Problem, model: Model) -> Array:
    """For each nonlinear constraint: 1 if x_opt is on its upper limit, -1 on its lower, or 0."""
    config, rounding = problem.config, curved_rounding(problem, model)
    levels = centre_outputs(model)[config.leading :]
    lower, upper = (jnp.abs(levels - side) <= rounding for side in curved_limits(problem))
    return upper.astype(config.dtype) - lower.astype(config.dtype)


def of_outputs(problem: Problem, model: Model, x: Array, is_built: Array) -> Estimate:
    config, kept, split = problem.config, outputs_of(model), problem.config.leading
    slopes = kept.models.gradients * column(divide(1.0, model.frame.unit))
    slopes = where(column(model.frame.unit > 0), where(is_built, slopes, jnp.nan), 0.0)
    own, normals = slopes[:, :split], slopes[:, split:]
    if config.residuals is None:
        found = of_quadratic(problem, model, x, is_built)._replace(
            gradient=own[:, 0], jacobian=own.T
        )
    else:
        found = Estimate(2.0 * matvec(own, centre_outputs(model)[:split]), 2.0 * gram(own), own.T)
    if (limits := problem.options.limits) is None:
        return found
    bounds, unit = kept.multipliers.size - config.rows, model.frame.unit
    axes = jnp.eye(config.n, bounds, dtype=config.dtype)
    normals = jnp.concatenate([axes, limits.matrix.T, normals], axis=1) * column(unit)
    equal = jnp.pad(limits.lower == limits.upper, (bounds, 0))
    gradient, working = found.gradient * unit, equal | (kept.multipliers != 0)
    if config.nonlinear:
        # A last step within rounding of a limit may not have felt it. Such a row holds if it pulls.
        sides = jnp.pad(_sides_reached(problem, model), (bounds + config.linear, 0))
        working |= sides * multipliers_for(gradient, normals, working | (sides != 0)) > 0
    multipliers = multipliers_for(gradient, normals, working)
    # The points never left a linear equality, so only a check can tell what it costs.
    unseen = equal & (indices(equal.size) < bounds + config.linear)
    return found._replace(multipliers=where(unseen, jnp.nan, multipliers)[bounds:])
