"""The model in the user's variables."""

import jax.numpy as jnp
from jax import Array

from jnewuoa._methods.method import Estimate
from jnewuoa._methods.trust_region.frame import free_variables, scaled_gradient
from jnewuoa._methods.trust_region.merit import centre_outputs, curved_limits, curved_rounding, held
from jnewuoa._methods.trust_region.state import Search
from jnewuoa._model.quadratic import hessian
from jnewuoa._problem.problem import Problem
from jnewuoa._steps.active_set import multipliers_for
from jnewuoa._xla.arrays import (
    column,
    divide,
    gram,
    indices,
    largest,
    matmul,
    matvec,
    outer,
    row_sums,
    where,
)


def estimate(problem: Problem, search: Search, x: Array) -> Estimate:
    frame = search.frame
    curvature = hessian(search.model, search.points.offsets)
    if frame.metric is not None:
        curvature = matmul(frame.metric.inverse.T, matmul(curvature, frame.metric.inverse))
    per_unit = divide(1.0, frame.unit)
    curvature = frame.value_unit * curvature * outer(per_unit, per_unit)
    gradient = scaled_gradient(frame, search.model.gradient) * per_unit
    gradient += matvec(curvature, x - frame.centre)
    all_fixed = ~free_variables(problem.options, frame).any() & (search.points.best_value < jnp.inf)
    modelled = (search.upkeep.round < 0) | all_fixed
    found = Estimate(where(modelled, gradient, jnp.nan), where(modelled, curvature, jnp.nan))
    return found if search.outputs is None else _of_outputs(problem, search, found, modelled)


def _sides_reached(problem: Problem, search: Search) -> Array:
    """For each nonlinear constraint: 1 if x_opt is on its upper limit, -1 on its lower, or 0."""
    config, rounding = problem.config, curved_rounding(problem, search)
    levels = centre_outputs(search)[config.leading :]
    lower, upper = (jnp.abs(levels - side) <= rounding for side in curved_limits(problem))
    return upper.astype(config.dtype) - lower.astype(config.dtype)


def _of_outputs(problem: Problem, search: Search, found: Estimate, modelled: Array) -> Estimate:
    """From the probes' differences if they are whole, and otherwise from the models."""
    config, kept, differences = problem.config, held(search), search.differences
    assert differences is not None
    free, split = column(search.frame.unit > 0), config.leading
    measured = search.probe.passed & (
        largest(row_sums(where(free, differences.jacobian, 0.0))) < jnp.inf
    )
    slopes = where(
        measured,
        differences.jacobian,
        kept.models.gradients * column(divide(1.0, search.frame.unit)),
    )
    slopes = where(free, where(measured | modelled, slopes, jnp.nan), 0.0)
    own, normals = kept.unit * slopes[:, :split], slopes[:, split:]
    found = found._replace(
        gradient=own[:, 0], jacobian=own.T, measured=measured, crooked=differences.crooked
    )
    if config.residuals is not None:
        residuals = kept.unit * centre_outputs(search)[:split]
        found = found._replace(gradient=2.0 * matvec(own, residuals), hessian=2.0 * gram(own))
    if (limits := problem.options.limits) is None:
        return found
    bounds, unit = kept.multipliers.size - config.rows, search.frame.unit
    axes = jnp.eye(config.n, bounds, dtype=config.dtype)
    normals = jnp.concatenate([axes, limits.matrix.T, normals], axis=1) * column(unit)
    equal = jnp.pad(limits.lower == limits.upper, (bounds, 0))
    gradient, working = found.gradient * unit, equal | (kept.multipliers != 0)
    if config.nonlinear:
        # A last step within rounding of a limit may not have felt it. Such a row holds if it pulls.
        sides = jnp.pad(_sides_reached(problem, search), (bounds + config.linear, 0))
        working |= sides * multipliers_for(gradient, normals, working | (sides != 0)) > 0
    multipliers = multipliers_for(gradient, normals, working)
    # The points never left a linear equality, so only the probes can tell what it costs.
    unseen = equal & (indices(equal.size) < bounds + config.linear) & ~measured
    return found._replace(multipliers=where(unseen, jnp.nan, multipliers)[bounds:])
