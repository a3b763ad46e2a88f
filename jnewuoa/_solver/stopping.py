"""When a run ends, and with which status."""

import jax.numpy as jnp
from jax import Array

from jnewuoa._solver.frame import box_of
from jnewuoa._solver.state import Chore, Phase, State, code, update
from jnewuoa._solver.status import Status
from jnewuoa._xla.arrays import divide, take, vecmat

# Convergence means nothing once floating-point numbers at x are this share of rhobeg apart.
COARSE = 1e-2
# `gtol` trusts the model if every point is within this many ρ: no older than the stage before.
CLOSE = 25.0


def scaled_gradient(state: State) -> Array:
    """The model's gradient at x_opt, as the change in F per `Frame.unit` of each variable."""
    gradient, metric = state.model.gradient, state.frame.metric
    if metric is not None:
        gradient = vecmat(gradient, metric.inverse)
    return state.frame.value_unit * gradient


def after_stage(state: State, at_last_rho: Array) -> Array:
    """The status of a run whose work with the current ρ is complete."""
    options, radii, frame = state.options, state.radii, state.frame
    status = jnp.where(at_last_rho, code(Status.CONVERGED), code(Status.RUNNING))
    if options.ftol is not None or options.gtol is not None:
        slopes = jnp.abs(scaled_gradient(state))
        if (box := box_of(state)) is not None:
            still = jnp.zeros_like(slopes)
            slopes = jnp.where(box.pinned(still, state.model.gradient), 0.0, slopes)
        # The first stage may stall only because rhobeg is too large.
        judged = ~at_last_rho & ~radii.blocked & (radii.rho < 1.0)
    if options.ftol is not None:
        value = state.points.best_value
        gain = jnp.maximum(radii.stage_value - value, radii.rho * slopes.max())
        stalled = gain <= options.ftol * jnp.maximum(jnp.abs(value), 1.0)
        status = jnp.where(judged & stalled, code(Status.FTOL), status)
    if options.gtol is not None:
        # A recent error of the model, over ρ, estimates the error of its gradient.
        doubt = frame.value_unit * radii.errors[-1] / radii.rho
        flat = divide(jnp.maximum(slopes, doubt), frame.unit).max() <= options.gtol
        farthest = take(state.points.distances, state.points.farthest)
        close = farthest <= (CLOSE * radii.rho) ** 2
        status = jnp.where(judged & flat & close, code(Status.GTOL), status)

    spacing = jnp.finfo(state.config.dtype).eps * jnp.abs(frame.centre)
    coarse = jnp.any((frame.unit > 0) & (spacing > COARSE * options.rhobeg * options.scale))
    status = jnp.where(at_last_rho & coarse, code(Status.ROUNDING), status)
    return jnp.where(at_last_rho & radii.blocked, code(Status.BLOCKED), status)


def halt(state: State, condition: Array, status: Status) -> State:
    """End the run for good if the condition holds."""
    return update(
        state,
        phase=jnp.where(condition, Phase.FINISHED, state.phase),
        status=jnp.where(condition, code(status), state.status),
        upkeep={"chore": jnp.where(condition, Chore.NONE, state.upkeep.chore)},
    )


def by_record(state: State) -> Array:
    """The status in the light of the budget, the target and whether any value was finite."""
    record, options, status = state.record, state.options, state.status
    spent = (status == code(Status.RUNNING)) & (record.nfev >= options.maxfev)
    status = jnp.where(spent, code(Status.MAXFEV), status)
    finite = record.fun < jnp.inf
    status = jnp.where(finite & (record.fun <= options.ftarget), code(Status.TARGET), status)
    fruitless = ~finite & (status != code(Status.RUNNING))
    return jnp.where(fruitless, code(Status.NONFINITE), status)
