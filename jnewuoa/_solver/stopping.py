"""When a run ends, and with which status."""

import jax.numpy as jnp
from jax import Array

from jnewuoa._solver.frame import asked_radius, box_of, widest_radius
from jnewuoa._solver.radii import rules_of
from jnewuoa._solver.state import Chore, Phase, State, code, update
from jnewuoa._solver.status import Status
from jnewuoa._xla.arrays import column_squares, divide, take, vecmat, where

# Convergence means nothing once floating-point numbers at x are this share of rhobeg apart.
COARSE = 1e-2
# Points within this many ρ are close: no older than the stage before.
CLOSE = 25.0


def scaled_gradient(state: State) -> Array:
    """The model's gradient at x_opt, as the change in F per `Frame.unit` of each variable."""
    gradient, metric = state.model.gradient, state.frame.metric
    if metric is not None:
        gradient = vecmat(gradient, metric.inverse)
    return state.frame.value_unit * gradient


def _projected_slopes(state: State) -> Array:
    slopes = jnp.abs(scaled_gradient(state))
    if (box := box_of(state)) is None:
        return slopes
    return where(box.pinned(jnp.zeros_like(slopes), state.model.gradient), 0.0, slopes)


def is_flat(state: State) -> Array:
    """Whether the model's projected gradient is within `gtol`."""
    return divide(_projected_slopes(state), state.frame.unit).max() <= state.options.gtol


def are_close(state: State) -> Array:
    """Whether the points are near enough for the model's gradient to be trusted."""
    return take(state.points.distances, state.points.farthest) <= (CLOSE * state.radii.rho) ** 2


def _is_coarse(state: State) -> Array:
    """Whether some variable cannot be resolved, because it is very large or started so."""
    options, unit = state.options, state.frame.unit
    asked = options.rhobeg * options.scale
    spacing = jnp.finfo(state.config.dtype).eps * jnp.abs(state.frame.centre)
    needed = jnp.maximum(options.rhoend * options.scale, 2.0 * spacing)
    cut_short = (unit > asked) & (unit / widest_radius(state) > needed)
    return jnp.any(cut_short | ((unit > 0) & (spacing > COARSE * asked)))


def after_stage(state: State) -> Array:
    """The status of a run whose work with the current ρ is complete."""
    options, radii, frame = state.options, state.radii, state.frame
    status = where(radii.last, code(Status.CONVERGED), code(Status.RUNNING))
    # The first stage may stall only because rhobeg is too large.
    judged = ~radii.last & (radii.blocked == 0) & (radii.rho < asked_radius(state))
    if options.ftol is not None:
        value = state.points.best_value
        gain = jnp.maximum(radii.stage_value - value, radii.rho * _projected_slopes(state).max())
        stalled = gain <= options.ftol * jnp.maximum(jnp.abs(value), 1.0)
        status = where(judged & stalled, code(Status.FTOL), status)
    if options.gtol is not None:
        # The model's error over a step shows its gradient's in one direction of n.
        shortest = rules_of(state.config).short * radii.rho
        error = state.config.n**0.5 * frame.value_unit * radii.errors[1:].max() / shortest
        if frame.metric is not None:
            error *= jnp.sqrt(column_squares(frame.metric.inverse))
        doubt = divide(error, frame.unit).max()
        trusted = are_close(state) & (doubt <= options.gtol)
        status = where(judged & trusted & is_flat(state), code(Status.GTOL), status)

    status = where(radii.last & _is_coarse(state), code(Status.ROUNDING), status)
    return where(radii.last & (radii.blocked > 0), code(Status.BLOCKED), status)


def halt(state: State, condition: Array, status: Status) -> State:
    """End the run for good if the condition holds."""
    return update(
        state,
        phase=where(condition, Phase.FINISHED, state.phase),
        status=where(condition, code(status), state.status),
        upkeep={"chore": where(condition, Chore.NONE, state.upkeep.chore)},
    )


def by_record(state: State) -> Array:
    """The status in the light of the budget, the target and whether any value was finite."""
    record, options, status = state.record, state.options, state.status
    spent = (status == code(Status.RUNNING)) & (record.nfev >= options.maxfev)
    status = where(spent, code(Status.MAXFEV), status)
    finite = record.fun < jnp.inf
    status = where(finite & (record.fun <= options.ftarget), code(Status.TARGET), status)
    fruitless = ~finite & (status != code(Status.RUNNING))
    return where(fruitless, code(Status.NONFINITE), status)
