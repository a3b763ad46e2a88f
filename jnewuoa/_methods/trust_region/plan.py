"""Choosing the next step: Boxes 2, 3 and 7 to 15 of Powell (2006)."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._methods.trust_region import face, merit, noise, polytope, stopping, vector_step
from jnewuoa._methods.trust_region import radii as rules
from jnewuoa._methods.trust_region.frame import box_of, free_variables, last_rho, locate
from jnewuoa._methods.trust_region.state import Chore, Phase, Search, update
from jnewuoa._methods.trust_region.variants import variant_of
from jnewuoa._model.inverse import lagrange_column
from jnewuoa._model.quadratic import gradient_at_best, hessian_times
from jnewuoa._problem.problem import Problem
from jnewuoa._problem.status import Status, code, is_success
from jnewuoa._steps.geometry import geometry_step
from jnewuoa._xla.arrays import dot, take, where
from jnewuoa._xla.control import select

Move = Callable[[Problem, Search], Search]
"""A box of the flow chart that needs no value of F."""

# (7.10): shift the origin when x_opt is this many steps from it, squared. Errors in β grow as its
# cube, so single precision needs a tighter limit.
SHIFT_DISTANCE = {np.dtype(np.float64): 1e3, np.dtype(np.float32): 10.0}
# A point this many radii away says nothing of the gradient.
STALE = 30.0
# For the adaptive method, in rounding errors of F: a gain that would not show, and an error of the
# model that is as good as none.
UNSEEN_GAIN, UNSEEN_ERROR = 2.0, 100.0


def _shift_if_far(problem: Problem, search: Search, length: Array, condition: Array) -> Array:
    """The chore that must come before a step of this length."""
    best = search.points.best_offset
    limit, chore = SHIFT_DISTANCE[problem.config.dtype], Chore.SHIFT
    if variant_of(problem.config).adaptive:
        # A rebuild moves the origin too. It costs more, but wipes out all past errors.
        limit, chore = limit ** (5 / 3), Chore.REBUILD
    return where(condition & (dot(best, best) >= limit * length * length), chore, Chore.NONE)


def plan_trust_step(problem: Problem, search: Search) -> Search:
    """Boxes 2, 3, 14 and 15."""
    radii, variant = search.radii, variant_of(problem.config)
    if search.outputs is None:
        curve = partial(hessian_times, search.model, search.points.offsets)
        box = box_of(problem.options, search.frame)
        step, gain, curvature = variant.region.minimize(
            search.model.gradient, curve, radii.radius, box
        )
    else:
        search, (step, gain, curvature) = vector_step.solve(problem, search)
    length = variant.region.length(step)
    sound = (gain > 0) & (length < jnp.inf)
    step, length = where(sound, step, 0.0), where(sound, length, 0.0)
    worth_evaluating = length >= variant.rules.short * radii.rho
    if variant.has_metric:
        worth_evaluating &= gain > UNSEEN_GAIN * _rounding(search)

    accurate = _is_accurate(problem, search, step, curvature)
    if search.outputs is not None:
        solved, promising = vector_step.outlook(problem, search, step, where(sound, gain, 0.0))
        worth_evaluating = (worth_evaluating | promising) & ~solved
        trusted = merit.held(search).trusted & ~radii.last & (search.noise is None)
        if problem.config.nonlinear:
            # Probes cannot follow a curve, so the models are checked while slopes still show.
            trusted &= radii.rho > 5 * jnp.finfo(gain.dtype).eps ** 0.5
        accurate |= solved | trusted
        search = update(search, radii={"last": radii.last | solved})
    after_short_step = where(accurate, Phase.REDUCE, Phase.REVIEW)
    shrunk = rules.radius_after_short_step(radii.radius, radii.rho)
    planned = update(
        search,
        phase=where(worth_evaluating, Phase.TRUST_POINT, after_short_step),
        trial={"step": step},
        radii={
            "radius": where(worth_evaluating | accurate, radii.radius, shrunk),
            "step_norm": jnp.minimum(length, radii.radius),
            "ratio": jnp.full_like(length, -1.0),
            "short": ~worth_evaluating & sound,
            "accurate": ~worth_evaluating & accurate,
        },
        upkeep={"chore": _shift_if_far(problem, search, length, worth_evaluating)},
    )
    if not problem.config.nonlinear:
        return planned
    # A new penalty may have made another point the best, and then the step is planned again.
    displaced = merit.best_slot(search) != search.points.best
    return select(displaced, update(search, upkeep={"chore": Chore.REBUILD}), planned)


def _rounding(search: Search) -> Array:
    """That of F(x_opt), in `value_unit`."""
    value = search.points.best_value
    return jnp.finfo(value.dtype).eps * jnp.abs(value) / search.frame.value_unit


def _is_accurate(problem: Problem, search: Search, step: Array, curvature: Array) -> Array:
    """Box 14: whether a short step can be believed, though some points may be far away."""
    radii, gradient = search.radii, search.model.gradient
    tolerance = 0.125 * radii.rho * radii.rho * curvature  # (7.7)
    if (box := box_of(problem.options, search.frame)) is not None:
        # Nor may an error of that size hide a gain from leaving a bound.
        slopes = where(box.pinned(step, gradient), jnp.abs(box.slopes(gradient)), jnp.inf)
        tolerance = jnp.minimum(tolerance, radii.rho * slopes.min())
    if variant_of(problem.config).has_metric:
        tolerance = jnp.maximum(tolerance, UNSEEN_ERROR * _rounding(search))
    # Only the last stage, which sets the accuracy, asks for all three errors.
    oldest, older, latest = radii.errors
    worst = jnp.maximum(jnp.maximum(older, latest), where(radii.last, oldest, 0.0))
    accurate = (worst <= tolerance) & (worst < jnp.inf)
    if variant_of(problem.config).adaptive:
        # A larger set keeps old points for longer, and the last stage must clear them out.
        accurate &= ~radii.last | stopping.are_close(search.points, radii.rho)
    if problem.options.gtol is not None:
        accurate &= stopping.are_close(search.points, radii.rho) | ~stopping.is_flat(
            problem, search
        )
    return accurate


def _span(problem: Problem, search: Search) -> Array | float:
    """The Euclidean length of the longest step within a radius of 1.

    A cube reaches √n. Geometry steps that are shorter make a poor model for its corners.
    """
    if not variant_of(problem.config).region.has_corners:
        return 1.0
    return jnp.sqrt(
        jnp.sum(free_variables(problem.options, search.frame), dtype=problem.config.dtype)
    )


def _geometry_radius(problem: Problem, search: Search, distance: Array) -> Array:
    span = _span(problem, search)
    return rules.geometry_radius(distance, span * search.radii.radius, span * search.radii.rho)


def review(problem: Problem, search: Search) -> Search:
    """Boxes 7, 8 and 10: after a poor or short step, move a far point, try again or reduce ρ."""
    radii = search.radii
    remote, span = face.remoteness(problem, search), _span(problem, search)
    slot = search.points._replace(distances=remote).farthest
    distance = jnp.sqrt(take(search.points.distances, slot))
    far = variant_of(problem.config).rules.far
    improve_geometry = jnp.sqrt(take(remote, slot)) >= far * span * radii.radius
    gained = radii.ratio > 0
    if problem.config.residuals is not None:
        # A short step that broke its promise may leave the models as they were, and so recur.
        gained &= radii.step_norm >= variant_of(problem.config).rules.short * radii.rho
    try_again = gained | (jnp.maximum(radii.radius, radii.step_norm) > radii.rho)
    with_good_geometry = where(try_again, Phase.PLAN_TRUST, Phase.REDUCE)
    length = _geometry_radius(problem, search, distance)
    chore = _shift_if_far(problem, search, length, improve_geometry)
    if search.outputs is not None and search.noise is None:
        # New first points, under the old curvature, cost less than moving many points one by one.
        stale = search.points.active & (search.points.distances > (STALE * radii.radius) ** 2)
        chore = where(
            jnp.sum(stale, dtype=np.int32) > search.outputs.dimension, Chore.RESTART, chore
        )
    return update(
        search,
        phase=where(improve_geometry, Phase.PLAN_GEOMETRY, with_good_geometry),
        trial={"slot": slot},
        upkeep={"chore": chore},
    )


def plan_geometry_step(problem: Problem, search: Search) -> Search:
    """Box 9."""
    points, slot = search.points, search.trial.slot
    toward = take(points.offsets, slot, axis=1) - points.best_offset
    distance = jnp.sqrt(take(points.distances, slot))
    radius = _geometry_radius(problem, search, distance)
    if problem.config.linear:
        slope = gradient_at_best(lagrange_column(search.inverse, slot), points)
        step = polytope.furthest(vector_step.rows_for(problem, search), slope, radius)
    else:
        box = box_of(problem.options, search.frame)
        step = geometry_step(
            str(problem.config.geometry), search.inverse, points, slot, radius, box
        )
        step = face.kept_to_face(problem, search, step, radius)
    length = dot(step, step)
    sound = (length > 0) & (length <= 4.0 * radius * radius)
    step = where(sound, step, toward * jnp.minimum(radius / distance, 0.5))
    return update(search, phase=Phase.GEOMETRY_POINT, trial={"step": step})


def reduce_rho(problem: Problem, search: Search) -> Search:
    """Boxes 11 to 13: the work with this ρ is complete."""
    radii, last = search.radii, last_rho(problem.options, search.frame)
    if problem.config.nonlinear:
        search = merit.with_sizes(problem, search)
    status = stopping.after_stage(problem, search)
    ended = status != code(Status.RUNNING)
    moves = locate(problem.options, search.frame, search.trial.step) != search.frame.centre
    if problem.config.nonlinear:
        search = merit.with_lower_penalty(problem, search, ~ended)
    final_step = ended & radii.short & moves.any()
    on_trial = is_success(status) & ~final_step
    rho = where(ended, radii.rho, rules.next_rho(radii.rho, last))
    onward = where(ended, Phase.FINISHED, Phase.PLAN_TRUST)
    reduced = update(
        search,
        phase=where(final_step, Phase.EXTRA_POINT, onward),
        verdict=where(final_step, search.verdict, status),
        radii={
            "rho": rho,
            "radius": jnp.maximum(0.5 * radii.rho, rho),
            "errors": where(ended, radii.errors, jnp.inf),
            "stage_value": where(ended, radii.stage_value, search.points.best_value),
            "last": (rho <= last) | (ended & radii.last),
            "greatest_rise": where(ended, radii.greatest_rise, 0.0),
            "marked_value": search.points.best_value,
            "idle": np.int32(0),
            "blocked": where(ended, radii.blocked, radii.blocked // 2),
            "short": np.False_,
        },
        probe={"passed": ended & search.probe.passed},
        upkeep={"restarts": np.int32(0), "chore": where(on_trial, Chore.VERIFY, Chore.NONE)},
    )
    return reduced if search.noise is None else noise.end_stage(problem, search, reduced)
