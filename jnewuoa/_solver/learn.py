"""Taking in the value at a step: Boxes 4 and 6 of Powell (2006), and failed evaluations."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._model import quadratic
from jnewuoa._solver.admit import Outcome, admit
from jnewuoa._solver.frame import box_of
from jnewuoa._solver.radii import POOR_RATIO, next_radius, rules_of
from jnewuoa._solver.state import Phase, State, update
from jnewuoa._xla.arrays import dot, largest, norm, where
from jnewuoa._xla.control import when

# A failed step is tried again this often, each time half as long.
RETRIES = 3
# A rise of this many times the spread of the values is a penalty, and counts as a failure.
OUTLIER = 1e10
# (8.4), with the thresholds that PRIMA's authors report to be better.
RESET_RATIO = 0.1
RESET_GRADIENT = 10.0
RESET_STREAK = 3


def step_length(state: State, step: Array) -> Array:
    """The length of a step in the norm of the method's trust region."""
    return largest(step) if state.config.method == "trb" else norm(step)


def learn(state: State, value: Array, stepped: Array) -> State:
    """Take in the value, if it is that of a trust-region or geometry step. A failure is inf."""
    points, unit = state.points, state.frame.value_unit
    spread = jnp.maximum(largest(points.excess), unit)
    failed = ~(value - points.best_value < OUTLIER * spread)
    retry = failed & (state.trial.failures < RETRIES)
    state = when(stepped & retry, _shorten, state)
    return when(stepped & ~retry, lambda state: _accept(state, value, failed), state)


def _shorten(state: State) -> State:
    """Half the step. A geometry step also turns back, if the box allows, as it needs no descent."""
    half = 0.5 * state.trial.step
    turn = state.phase == Phase.GEOMETRY_POINT
    if (box := box_of(state)) is not None:
        moves = box.moves(-half)
        turn &= jnp.all((moves >= box.lower) & (moves <= box.upper))
    step = where(turn, -half, half)
    return update(state, trial={"step": step, "failures": state.trial.failures + 1})


def _accept(state: State, value: Array, failed: Array) -> State:
    points, model, radii, step = state.points, state.model, state.radii, state.trial.step
    trusting, unit = state.phase == Phase.TRUST_POINT, state.frame.value_unit
    bent = quadratic.hessian_times(model, points.offsets, step)
    predicted = dot(step, model.gradient + 0.5 * bent)
    # Where F keeps failing, a mild rise stands in for it and turns the model away.
    value = where(failed, points.best_value + unit * jnp.abs(predicted), value)
    change = (value - points.best_value) / unit
    outcome = Outcome(value, change - predicted, value < points.best_value, bent)

    ratio = where(predicted < 0, change / predicted, -1.0)
    length = jnp.minimum(step_length(state, step), radii.radius)
    radius = next_radius(rules_of(state.config), radii.radius, radii.rho, length, ratio)
    telling = (length <= 1.001 * radii.rho) & ~failed
    error = where(telling, jnp.abs(outcome.error), jnp.inf)
    state = update(
        state,
        phase=where(trusting & ~(ratio >= POOR_RATIO), Phase.REVIEW, Phase.PLAN_TRUST),
        trial={"failures": np.int32(0)},
        radii={
            "radius": where(trusting, radius, radii.radius),
            "step_norm": length,
            "ratio": where(trusting, ratio, radii.ratio),
            "errors": jnp.concatenate([radii.errors[1:], error[None]]),
            "blocked": where(failed, np.int32(2), radii.blocked),
        },
    )
    state = admit(state, outcome, trusting)
    poor = trusting & (ratio <= RESET_RATIO)
    streak = where(trusting & ~poor, np.int32(0), state.upkeep.inflated)
    return when(poor, _reset_if_inflated, update(state, upkeep={"inflated": streak}))


def _reset_if_inflated(state: State) -> State:
    """Section 8: replace Q by Q_int if its second derivatives keep seeming far too large."""
    points, model = state.points, state.model
    fit = quadratic.least_norm_fit(state.inverse, points.excess / state.frame.value_unit)
    ours, theirs = model.gradient, quadratic.gradient_at_best(fit, points)
    if (box := box_of(state)) is not None:
        still = jnp.zeros_like(ours)
        ours, theirs = (where(box.pinned(still, g), 0.0, box.slopes(g)) for g in (ours, theirs))
    inflated = dot(ours, ours) >= RESET_GRADIENT * dot(theirs, theirs)
    streak = where(inflated, state.upkeep.inflated + 1, np.int32(0))
    reset = streak >= RESET_STREAK

    def forget(model: quadratic.Quadratic) -> quadratic.Quadratic:
        return quadratic.add(quadratic.Quadratic(*map(jnp.zeros_like, model)), points, fit)

    return update(
        state,
        model=when(reset, forget, model),
        upkeep={"inflated": where(reset, np.int32(0), streak)},
    )
