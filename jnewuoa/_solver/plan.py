"""Choosing the next step: Boxes 2, 3 and 7 to 15 of Powell (2006)."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._model.quadratic import hessian_times
from jnewuoa._solver import noise, stopping
from jnewuoa._solver import radii as rules
from jnewuoa._solver.frame import box_of, free_variables, last_rho
from jnewuoa._solver.learn import step_length
from jnewuoa._solver.state import Chore, Phase, State, code, update
from jnewuoa._solver.status import Status
from jnewuoa._steps.conjugate import minimize_in_ball
from jnewuoa._steps.cube import minimize_in_cube
from jnewuoa._steps.geometry import geometry_step
from jnewuoa._xla.arrays import dot, take, where

# (7.10): shift the origin when x_opt is this many steps from it, squared. Errors in β grow as its
# cube, so single precision needs a tighter limit.
SHIFT_DISTANCE = {np.dtype(np.float64): 1e3, np.dtype(np.float32): 10.0}


def _shift_if_far(state: State, length: Array, condition: Array) -> Array:
    """The chore that must come before a step of this length."""
    best = state.points.best_offset
    limit, chore = SHIFT_DISTANCE[state.config.dtype], Chore.SHIFT
    if state.config.adaptive:
        # A rebuild moves the origin too. It costs more, but wipes out all past errors.
        limit, chore = limit ** (5 / 3), Chore.REBUILD
    return where(condition & (dot(best, best) >= limit * length * length), chore, Chore.NONE)


def plan_trust_step(state: State) -> State:
    """Boxes 2, 3, 14 and 15."""
    model, radii, box = state.model, state.radii, box_of(state)
    solve = minimize_in_cube if state.config.method == "trb" else minimize_in_ball
    curve = partial(hessian_times, model, state.points.offsets)
    step, gain, curvature = solve(model.gradient, curve, radii.radius, box)
    length = step_length(state, step)
    sound = (gain > 0) & (length < jnp.inf)
    step, length = where(sound, step, 0.0), where(sound, length, 0.0)
    long = length >= rules.rules_of(state.config).short * radii.rho

    accurate = _is_accurate(state, step, curvature)
    shrunk = rules.radius_after_short_step(radii.radius, radii.rho)
    return update(
        state,
        phase=where(long, Phase.TRUST_POINT, where(accurate, Phase.REDUCE, Phase.REVIEW)),
        trial={"step": step},
        radii={
            "radius": where(long | accurate, radii.radius, shrunk),
            "step_norm": length,
            "ratio": jnp.full_like(length, -1.0),
            "short": ~long & sound,
            "accurate": ~long & accurate,
        },
        upkeep={"chore": _shift_if_far(state, length, long)},
    )


def _is_accurate(state: State, step: Array, curvature: Array) -> Array:
    """Box 14: whether a short step can be believed, though some points may be far away."""
    radii, gradient = state.radii, state.model.gradient
    tolerance = 0.125 * radii.rho * radii.rho * curvature  # (7.7)
    if (box := box_of(state)) is not None:
        # Nor may an error of that size hide a gain from leaving a bound.
        slopes = where(box.pinned(step, gradient), jnp.abs(box.slopes(gradient)), jnp.inf)
        tolerance = jnp.minimum(tolerance, radii.rho * slopes.min())
    # Only the last stage, which sets the accuracy, asks for all three errors.
    oldest, older, latest = radii.errors
    worst = jnp.maximum(jnp.maximum(older, latest), where(radii.last, oldest, 0.0))
    accurate = (worst <= tolerance) & (worst < jnp.inf)
    if state.config.adaptive:
        # A larger set keeps old points for longer, and the last stage must clear them out.
        accurate &= ~radii.last | stopping.are_close(state)
    if state.options.gtol is not None:
        accurate &= stopping.are_close(state) | ~stopping.is_flat(state)
    return accurate


def _span(state: State) -> Array | float:
    """The Euclidean length of the longest step within a radius of 1.

    A cube reaches √n. Geometry steps that are shorter make a poor model for its corners.
    """
    if state.config.method != "trb":
        return 1.0
    return jnp.sqrt(jnp.sum(free_variables(state), dtype=state.config.dtype))


def _geometry_radius(state: State, distance: Array) -> Array:
    span = _span(state)
    return rules.geometry_radius(distance, span * state.radii.radius, span * state.radii.rho)


def review(state: State) -> State:
    """Boxes 7, 8 and 10: after a poor or short step, move a far point, try again or reduce ρ."""
    radii = state.radii
    slot, span = state.points.farthest, _span(state)
    distance = jnp.sqrt(take(state.points.distances, slot))
    far = distance >= rules.rules_of(state.config).far * span * radii.radius
    again = (radii.ratio > 0) | (jnp.maximum(radii.radius, radii.step_norm) > radii.rho)
    length = _geometry_radius(state, distance)
    return update(
        state,
        phase=where(far, Phase.PLAN_GEOMETRY, where(again, Phase.PLAN_TRUST, Phase.REDUCE)),
        trial={"slot": slot},
        upkeep={"chore": _shift_if_far(state, length, far)},
    )


def plan_geometry_step(state: State) -> State:
    """Box 9."""
    points, slot = state.points, state.trial.slot
    toward = take(points.offsets, slot, axis=1) - points.best_offset
    distance = jnp.sqrt(take(points.distances, slot))
    radius = _geometry_radius(state, distance)
    step = geometry_step(state.config.geometry, state.inverse, points, slot, radius, box_of(state))
    length = dot(step, step)
    sound = (length > 0) & (length <= 4.0 * radius * radius)
    step = where(sound, step, toward * jnp.minimum(radius / distance, 0.5))
    return update(state, phase=Phase.GEOMETRY_POINT, trial={"step": step})


def reduce_rho(state: State) -> State:
    """Boxes 11 to 13: the work with this ρ is complete."""
    radii, last = state.radii, last_rho(state)
    status = stopping.after_stage(state)
    ended = status != code(Status.RUNNING)
    final_step = ended & radii.short
    rho = where(ended, radii.rho, rules.next_rho(radii.rho, last))
    onward = where(ended, Phase.FINISHED, Phase.PLAN_TRUST)
    reduced = update(
        state,
        phase=where(final_step, Phase.EXTRA_POINT, onward),
        status=where(final_step, state.status, status),
        radii={
            "rho": rho,
            "radius": jnp.maximum(0.5 * radii.rho, rho),
            "errors": where(ended, radii.errors, jnp.inf),
            "stage_value": where(ended, radii.stage_value, state.points.best_value),
            "last": rho <= last,
            "blocked": where(ended, radii.blocked, radii.blocked // 2),
            "short": np.False_,
        },
        upkeep={"restarts": np.int32(0)},
    )
    return reduced if state.noise is None else noise.end_stage(state, reduced)
