"""Taking in the value at a step: Boxes 4 and 6 of Powell (2006), and failed evaluations."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._methods.trust_region.admit import Arrival, admit
from jnewuoa._methods.trust_region.chores import FORGET_STREAK
from jnewuoa._methods.trust_region.frame import box_of
from jnewuoa._methods.trust_region.merit import merit_of, raised_by, with_proven_sizes
from jnewuoa._methods.trust_region.radii import POOR_RATIO, next_radius
from jnewuoa._methods.trust_region.state import Chore, Phase, Search, update
from jnewuoa._methods.trust_region.stopping import is_idle, negligible_gain
from jnewuoa._methods.trust_region.variants import variant_of
from jnewuoa._model import quadratic, quadratics
from jnewuoa._problem.problem import Problem
from jnewuoa._xla.arrays import dot, largest, norm, take, where
from jnewuoa._xla.control import when

# A failed step is tried again this often, each time half as long.
RETRIES = 3
# A rise of this many times the spread of the values is a penalty, and counts as a failure.
OUTLIER = 1e10
# So does one of that slope over a short step, if it is this many times all that F has varied.
LEAP = 1e3
# (8.4), with the thresholds that PRIMA's authors report to be better.
RESET_RATIO = 0.1
RESET_GRADIENT = 10.0
RESET_STREAK = 3
# Models of many outputs are trusted while a step's gain is within this share of their forecast.
TRUSTED = 0.3


def learn(problem: Problem, search: Search, value: Array, stepped: Array) -> Search:
    """Take in the value, if it is that of a trust-region or geometry step. A failure is inf."""
    points, unit = search.points, search.frame.value_unit
    spread = jnp.maximum(largest(points.excess), unit)
    failed = ~(value - points.best_value < OUTLIER * spread)
    if not problem.config.nonlinear:  # a penalty for violations can make any slope
        scale = jnp.maximum(unit, search.frame.first_value - points.best_value)
        steep = jnp.maximum(OUTLIER * norm(search.trial.step), LEAP)
        failed |= value - points.best_value > steep * scale
    retry = failed & (search.trial.failures < RETRIES)
    search = when(stepped & retry, partial(_shorten, problem), search)
    return when(stepped & ~retry, lambda search: _accept(problem, search, value, failed), search)


def _shorten(problem: Problem, search: Search) -> Search:
    """Half the step. A geometry step also turns back, if the box allows, as it needs no descent."""
    half = 0.5 * search.trial.step
    turn = (search.phase == Phase.GEOMETRY_POINT) & (not problem.config.linear)
    if (box := box_of(problem.options, search.frame)) is not None:
        turn &= box.allows(-half)
    step = where(turn, -half, half)
    return update(search, trial={"step": step, "failures": search.trial.failures + 1})


def _accept(problem: Problem, search: Search, value: Array, failed: Array) -> Search:
    points, model, radii, step = search.points, search.model, search.radii, search.trial.step
    trusting, unit = search.phase == Phase.TRUST_POINT, search.frame.value_unit
    if (held := search.outputs) is None:
        bent = quadratic.hessian_times(model, points.offsets, step)
        predicted = dot(step, model.gradient + 0.5 * bent)
    else:
        changes, bent = quadratics.expand(held.models, step)
        expected = take(held.values, points.best) + changes
        predicted = (merit_of(problem, held, expected) - points.best_value) / unit
    # Where F keeps failing, a mild rise stands in for it and turns the model away.
    value = where(failed, points.best_value + unit * jnp.abs(predicted), value)
    change = (value - points.best_value) / unit
    arrival = Arrival(value, change - predicted, value < points.best_value, bent, None)
    if held is not None:
        stand_in = raised_by(problem.config, expected, unit * (change - predicted))
        search = update(search, outputs={"latest": where(failed, stand_in, held.latest)})
        arrival = arrival._replace(errors=where(failed, stand_in, held.latest) - expected)
        if problem.config.nonlinear:
            search = with_proven_sizes(problem, search, changes, held.latest - expected)

    ratio = where(predicted < 0, change / predicted, -1.0)
    length = jnp.minimum(variant_of(problem.config).region.length(step), radii.radius)
    radius = next_radius(variant_of(problem.config).rules, radii.radius, radii.rho, length, ratio)
    telling = (length <= 1.001 * radii.rho) & ~failed
    error = where(telling, jnp.abs(arrival.error), jnp.inf)
    progress = radii.marked_value - value > negligible_gain(
        variant_of(problem.config).rules.negligible, search.frame, value
    )
    onward = where(trusting & ~(ratio >= POOR_RATIO), Phase.REVIEW, Phase.PLAN_TRUST)
    search = update(
        search,
        phase=where(is_idle(problem, search) & ~progress, Phase.REDUCE, onward),
        trial={"failures": np.int32(0)},
        radii={
            "radius": where(trusting, radius, radii.radius),
            "step_norm": length,
            "ratio": where(trusting, ratio, radii.ratio),
            "errors": jnp.concatenate([radii.errors[1:], error[None]]),
            "blocked": where(failed, np.int32(2), radii.blocked),
            "greatest_rise": jnp.maximum(radii.greatest_rise, value - points.best_value),
            "marked_value": where(progress, value, radii.marked_value),
            "idle": where(progress, np.int32(0), radii.idle + 1),
        },
    )
    search = admit(problem, search, arrival, trusting)
    poor = trusting & (ratio <= RESET_RATIO)
    streak = where(trusting & ~poor, np.int32(0), search.upkeep.inflated)
    if held is not None:
        trusted = where(trusting, jnp.abs(ratio - 1) < TRUSTED, held.trusted)
        search = update(search, outputs={"trusted": trusted})
        return _forget_if_poor(update(search, upkeep={"inflated": streak + poor.astype(np.int32)}))
    return when(
        poor, partial(_reset_if_inflated, problem), update(search, upkeep={"inflated": streak})
    )


def _forget_if_poor(search: Search) -> Search:
    """Models of many outputs have no cheap test like (8.4), so poor steps alone reset them."""
    due = (search.upkeep.inflated >= FORGET_STREAK) & (search.upkeep.chore == Chore.NONE)
    return update(search, upkeep={"chore": where(due, Chore.REBUILD, search.upkeep.chore)})


def _reset_if_inflated(problem: Problem, search: Search) -> Search:
    """Section 8: replace Q by Q_int if its second derivatives keep seeming far too large."""
    points, model = search.points, search.model
    fit = quadratic.least_norm_fit(search.inverse, points.excess / search.frame.value_unit)
    ours, theirs = model.gradient, quadratic.gradient_at_best(fit, points)
    if (box := box_of(problem.options, search.frame)) is not None:
        still = jnp.zeros_like(ours)
        ours, theirs = (where(box.pinned(still, g), 0.0, box.slopes(g)) for g in (ours, theirs))
    inflated = dot(ours, ours) >= RESET_GRADIENT * dot(theirs, theirs)
    streak = where(inflated, search.upkeep.inflated + 1, np.int32(0))
    reset = streak >= RESET_STREAK

    def forget(model: quadratic.Quadratic) -> quadratic.Quadratic:
        return quadratic.add(quadratic.Quadratic(*map(jnp.zeros_like, model)), points, fit)

    return update(
        search,
        model=when(reset, forget, model),
        upkeep={"inflated": where(reset, np.int32(0), streak)},
    )
