"""Taking in the value at a step: Boxes 4 to 6 of Powell (2006), and failed evaluations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._model import quadratic
from jnewuoa._model.inverse import Candidate, Column, appraise, denominators, exchange
from jnewuoa._model.points import squared_distances
from jnewuoa._solver import config as sizes
from jnewuoa._solver.frame import box_of, free_variables
from jnewuoa._solver.radii import POOR_RATIO, next_radius
from jnewuoa._solver.state import Chore, Phase, State, update
from jnewuoa._xla.arrays import argmax, dot, indices, norm, put, take
from jnewuoa._xla.control import when

# A failed step is tried again this often, each time half as long.
RETRIES = 3
# A rise of this many times the spread of the values is a penalty, and counts as a failure.
OUTLIER = 1e10
# σ ≥ τ² in exact arithmetic. Below this share of τ², rounding has damaged H.
HEALTHY = 0.5
# A point joins the set without another leaving if β exceeds this share of its greatest value.
GROWTH_BETA = 1e-3
# (8.4), with the thresholds that PRIMA's authors report to be better.
RESET_RATIO = 0.1
RESET_GRADIENT = 10.0
RESET_STREAK = 3
# The metric changes after this many updates per variable.
METRIC_PERIOD = 1.0
WEIGHT_POWER = 4.
GROW=4.
GG=1
TELL=1.001
NEAR=.1


class _Outcome(NamedTuple):
    """What the value at x_opt + d says of the model."""

    value: Array
    error: Array
    """F - Q at the new point."""
    improved: Array
    bent: Array
    """∇²Q d."""


def step_length(state: State, step: Array) -> Array:
    """The length of a step in the norm of the method's trust region."""
    return jnp.abs(step).max() if state.config.method == "trb" else norm(step)


def learn(state: State, value: Array) -> State:
    """Take in the value at a trust-region or geometry step. A failure is given as inf."""
    points, unit = state.points, state.frame.value_unit
    spread = jnp.maximum(points.excess.max(), unit)
    failed = ~(value - points.best_value < OUTLIER * spread)
    retry = failed & (state.trial.failures < RETRIES)
    state = when(~retry, lambda state: _accept(state, value, failed), state)
    trial = state.trial
    return update(
        state,
        trial={
            "step": jnp.where(retry, _shorter_step(state), trial.step),
            "failures": jnp.where(retry, trial.failures + 1, np.int32(0)),
        },
    )


def _shorter_step(state: State) -> Array:
    """Half the step. A geometry step also turns back, if the box allows, as it needs no descent."""
    half = 0.5 * state.trial.step
    turn = state.phase == Phase.GEOMETRY_POINT
    if (box := box_of(state)) is not None:
        moves = box.moves(-half)
        turn &= jnp.all((moves >= box.lower) & (moves <= box.upper))
    return jnp.where(turn, -half, half)


def _accept(state: State, value: Array, failed: Array) -> State:
    points, model, radii, step = state.points, state.model, state.radii, state.trial.step
    trusting, unit = state.phase == Phase.TRUST_POINT, state.frame.value_unit
    bent = quadratic.hessian_times(model, points.offsets, step)
    predicted = dot(step, model.gradient + 0.5 * bent)
    # Where F keeps failing, a mild rise stands in for it and turns the model away.
    value = jnp.where(failed, points.best_value + unit * jnp.abs(predicted), value)
    change = (value - points.best_value) / unit
    outcome = _Outcome(value, change - predicted, value < points.best_value, bent)

    ratio = jnp.where(predicted < 0, change / predicted, -1.0)
    length = jnp.minimum(step_length(state, step), radii.radius)
    radius = jnp.where(trusting, next_radius(radii.radius, radii.rho, length, ratio), radii.radius)
    telling = (length <= TELL * radii.rho) & ~failed
    error = jnp.where(telling, jnp.abs(outcome.error), jnp.inf)
    state = update(
        state,
        phase=jnp.where(trusting & ~(ratio >= POOR_RATIO), Phase.REVIEW, Phase.PLAN_TRUST),
        radii={
            "radius": radius,
            "step_norm": length,
            "improved": outcome.improved,
            "errors": jnp.concatenate([radii.errors[1:], error[None]]),
            "blocked": radii.blocked | failed,
        },
    )
    state = _admit(state, outcome, trusting)
    poor = trusting & (ratio <= RESET_RATIO)
    streak = jnp.where(trusting & ~poor, np.int32(0), state.upkeep.inflated)
    return when(poor, _reset_if_inflated, update(state, upkeep={"inflated": streak}))


def _slot_to_drop(state: State, sigma: Array, improved: Array) -> tuple[Array, Array]:
    """MOVE by (7.4) and (7.5), and whether the exchange is worth making."""
    points, radii = state.points, state.radii
    centre = points.best_offset + jnp.where(improved, state.trial.step, 0.0)
    near = jnp.maximum(NEAR * radii.radius, radii.rho)
    weights = jnp.maximum(squared_distances(points, centre) * (1.0 / (near * near)), 1.0) ** WEIGHT_POWER
    allowed = points.active & (improved | (indices(sigma.size) != points.best))
    merit = jnp.where(allowed & (sigma > 0), weights * sigma, jnp.where(allowed, 0.0, -1.0))
    slot = argmax(merit)
    return slot, improved | (take(merit, slot) > 1.0)


def _vacancy(state: State, candidate: Candidate) -> tuple[Array, Array]:
    """An empty slot, and the column of Z for it: negative if the set should not grow."""
    config, points, step = state.config, state.points, state.trial.step
    count, free = (jnp.sum(mask, dtype=np.int32) for mask in (points.active, free_variables(state)))
    wanted = jnp.maximum(config.npt - (config.n - free), GROW * free + 1)
    roomy = count < jnp.minimum(wanted, sizes.full_quadratic(free))
    roomy &= count - free < config.slots - config.n
    reach = dot(step, step)
    independent = candidate.beta > GROWTH_BETA * 0.5 * reach * reach
    return argmax(~points.active), jnp.where(roomy & independent, count - free - 1, np.int32(-1))


def _admit(state: State, outcome: _Outcome, trusting: Array) -> State:
    """Box 5: put the new point in the set, and update H and Q."""
    candidate = appraise(state.inverse, state.points, state.trial.step)
    sigmas = denominators(state.inverse, candidate)
    dropped, worthwhile = _slot_to_drop(state, sigmas, outcome.improved)
    slot, wanted = jnp.where(trusting, dropped, state.trial.slot), worthwhile | ~trusting
    sigma = take(sigmas, slot)
    healthy = (sigma > HEALTHY * take(candidate.lagrange, slot) ** 2) & (sigma < jnp.inf)
    new_column = None
    if state.config.adaptive:
        vacant, new_column = _vacancy(state, candidate)
        grows = (trusting | (GG>0)) & (new_column >= 0)
        new_column = jnp.where(grows, new_column, np.int32(-1))
        slot, wanted, healthy = jnp.where(grows, vacant, slot), wanted | grows, healthy | grows

    def insert(state: State) -> State:
        points, model, step = state.points, state.model, state.trial.step
        inverse, column = exchange(state.inverse, candidate, slot, new_column)
        model = quadratic.release(model, points.offsets, slot)
        gradient = jnp.where(outcome.improved, model.gradient + outcome.bent, model.gradient)
        points = points._replace(
            offsets=put(points.offsets, slot, points.best_offset + step),
            values=put(points.values, slot, outcome.value),
            best=jnp.where(outcome.improved, slot, points.best),
        )
        if state.config.adaptive:
            points = points._replace(active=put(points.active, slot, jnp.array(True)))
        # From a damaged H, Q learns nothing here. The rebuild then fits it to the new point.
        change = Column(*(jnp.where(healthy, outcome.error * part, 0.0) for part in column))
        model = quadratic.add(model._replace(gradient=gradient), points, change)
        age = state.upkeep.age + 1
        due = ~healthy | ~jnp.isfinite(dot(model.gradient, model.gradient))
        if state.config.adaptive:
            drift = state.upkeep.drift + 2.0 * outcome.error * take(change.weights, slot)
            state = update(state, upkeep={"drift": drift})
            due |= age >= METRIC_PERIOD * jnp.sum(free_variables(state), dtype=np.int32)
        return update(
            state,
            points=points,
            inverse=inverse,
            model=model,
            frame={"centre": jnp.where(outcome.improved, state.trial.x, state.frame.centre)},
            upkeep={"chore": jnp.where(due, Chore.REBUILD, Chore.NONE), "age": age},
        )

    return when(wanted, insert, state)


def _reset_if_inflated(state: State) -> State:
    """Section 8: replace Q by Q_int if its second derivatives keep seeming far too large."""
    points, model = state.points, state.model
    fit = quadratic.least_norm_fit(state.inverse, points.excess / state.frame.value_unit)
    ours, theirs = model.gradient, quadratic.gradient_at_best(fit, points)
    if (box := box_of(state)) is not None:
        still = jnp.zeros_like(ours)
        ours, theirs = (jnp.where(box.pinned(still, g), 0.0, box.slopes(g)) for g in (ours, theirs))
    inflated = dot(ours, ours) >= RESET_GRADIENT * dot(theirs, theirs)
    streak = jnp.where(inflated, state.upkeep.inflated + 1, np.int32(0))
    reset = streak >= RESET_STREAK

    def forget(model: quadratic.Quadratic) -> quadratic.Quadratic:
        return quadratic.add(quadratic.Quadratic(*map(jnp.zeros_like, model)), points, fit)

    return update(
        state,
        model=when(reset, forget, model),
        upkeep={"inflated": jnp.where(reset, np.int32(0), streak)},
    )
