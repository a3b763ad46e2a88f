"""The start of a run, and of a restart: first points, and what to do when they fail."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._methods.trust_region import gauge, polytope
from jnewuoa._methods.trust_region.frame import (
    box_of,
    free_variables,
    locate,
    with_unit,
)
from jnewuoa._methods.trust_region.merit import raised_by
from jnewuoa._methods.trust_region.state import Chore, Phase, Search, update
from jnewuoa._methods.trust_region.variants import variant_of
from jnewuoa._methods.trust_region.vector_step import rows_for
from jnewuoa._model import first_points as pattern
from jnewuoa._model.metric import axis_aligned
from jnewuoa._problem.problem import Problem
from jnewuoa._problem.status import Status, code
from jnewuoa._problem.units import fitted, usual_unit
from jnewuoa._xla.arrays import (
    argmax,
    column,
    column_max,
    column_sums,
    diagonal,
    divide,
    first_true,
    indices,
    put,
    row,
    row_squares,
    take,
    where,
)
from jnewuoa._xla.control import select, when

# A failed first point is tried again this often, each time this much nearer the best one.
RETRIES = 4
RETRY_SHRINK = 0.3
# If every first point fails, this many wider batches look for a finite value.
SEARCHES = 2
SEARCH_GROWTH = 4.0
# A value this many times further above the best than any other is a penalty, not information.
OUTLIER = 1e20
# Changes along the axes that differ by this factor are cause to doubt an ending.
UNEVEN = 1e4
# If F rises toward an axis's first point and a bound lies within this many radii the other way, the
# variable is likely to end there. The axis then gets no second point.
NEAR_BOUND = 4.0
# The value of a second point that waits for that judgement.
PUT_OFF = -np.inf


def _room(problem: Problem, search: Search) -> tuple[Array, Array]:
    """The room below and above x_opt along each of the solver's axes."""
    box = box_of(problem.options, search.frame)
    if box is None:
        return (jnp.full(problem.config.n, jnp.inf, problem.config.dtype),) * 2
    if box.metric is None:
        return -box.lower, box.upper
    # `straighten` has left the metric diagonal, unless the bounds are out of reach.
    stretch = diagonal(box.metric.inverse)
    straight = row_squares(box.metric.inverse) <= 1.001 * stretch * stretch
    below, above = (
        where(straight.all(), side * stretch, jnp.inf) for side in (-box.lower, box.upper)
    )
    return below, above


def dimension_of(problem: Problem, search: Search) -> Array:
    """That of the space in which x may move."""
    if search.outputs is not None:
        return search.outputs.dimension
    return jnp.sum(free_variables(problem.options, search.frame), dtype=np.int32)


def lay_out(problem: Problem, search: Search, known: Array | None = None) -> Search:
    """Empty the set, and queue first points at the distance Δ from x_opt, whose F may be known."""
    config, rho = problem.config, search.radii.radius
    offsets = _axis_offsets(problem, search)
    if config.linear:
        tied = polytope.involved(problem.options, search.frame)
        offsets = polytope.spread(rows_for(problem, search), tied, offsets, rho)
    if search.outputs is not None:
        spanning = column_max(jnp.abs(offsets[:, : config.n + 1])) > 0
        search = update(search, outputs={"dimension": jnp.sum(spanning, dtype=np.int32)})
    active = (column_max(jnp.abs(offsets)) > 0) | (indices(config.slots) == 0)
    values, pending = jnp.full(config.slots, jnp.inf, rho.dtype), active
    if known is not None:
        centre = indices(config.slots) == 0
        values, pending = where(centre, known, values), active & ~centre
        if (held := search.outputs) is not None:
            search = update(
                search,
                outputs={
                    "values": put(held.values, np.int32(0), take(held.values, search.points.best))
                },
            )
    if _spares_points(problem):
        later = active & _faces_a_bound(problem, search, offsets)
        values, pending = where(later, PUT_OFF, values), pending & ~later
    points = {"offsets": offsets, "values": values, "active": active, "best": jnp.int32(0)}
    search = update(search, points=points, upkeep={"pending": pending, "round": jnp.int32(0)})
    return queue(search)


def _spares_points(problem: Problem) -> bool:
    config = problem.config
    usual = variant_of(config).has_metric and config.npt == 2 * config.n + 1
    return usual and problem.options.lower is not None and not config.noisy


def _at_second_points(by_axis: Array, slots: int) -> Array:
    return jnp.pad(by_axis, (by_axis.size + 1, slots - 2 * by_axis.size - 1))


def _faces_a_bound(problem: Problem, search: Search, offsets: Array) -> Array:
    """The second points of the axes that have a bound close behind the first."""
    (below, above), (n, slots) = _room(problem, search), offsets.shape
    behind = where(column_sums(offsets)[1 : n + 1] > 0, below, above)
    return _at_second_points(behind <= NEAR_BOUND * search.radii.radius, slots)


def _settle_second_points(search: Search) -> Search:
    points, (n, slots) = search.points, search.points.offsets.shape
    firsts, later = points.values[1 : n + 1], points.values == PUT_OFF
    spared = later & _at_second_points((firsts > points.values[0]) & (firsts < jnp.inf), slots)
    kept = {
        "offsets": where(row(spared), 0.0, points.offsets),
        "values": where(later, jnp.inf, points.values),
        "active": points.active & ~spared,
    }
    return queue(update(search, points=kept, upkeep={"pending": later & ~spared}))


def queue(search: Search) -> Search:
    """Ask for the next first point, or have them checked if none is left."""
    pending = search.upkeep.pending
    slot = first_true(pending)
    return update(
        search,
        phase=Phase.FIRST_POINT,
        trial={"slot": slot, "step": take(search.points.offsets, slot, axis=1)},
        upkeep={"chore": where(take(pending, slot), Chore.NONE, Chore.CHECK_FIRST_POINTS)},
    )


def store(search: Search, value: Array) -> Search:
    """Take in the value of a first point. A failure is held as inf."""
    slot = search.trial.slot
    values = put(search.points.values, slot, value)
    if (held := search.outputs) is not None:
        search = update(search, outputs={"values": put(held.values, slot, held.latest)})
    pending = put(search.upkeep.pending, slot, jnp.array(False))
    return queue(update(search, points={"values": values}, upkeep={"pending": pending}))


def straighten(problem: Problem, search: Search) -> Search:
    """Drop what a restart cannot keep: the model, and near a bound any rotation of the axes."""
    if (box := box_of(problem.options, search.frame)) is not None and (
        metric := box.metric
    ) is not None:
        reach = 2.0 * search.radii.radius * jnp.sqrt(row_squares(metric.basis))
        near = jnp.any(jnp.minimum(-box.lower, box.upper) < reach)
        search = update(search, frame={"metric": select(near, axis_aligned(metric), metric)})
    return update(search, model=type(search.model)(*map(jnp.zeros_like, search.model)))


def _axis_offsets(problem: Problem, search: Search) -> Array:
    config, room = problem.config, _room(problem, search)
    offsets = pattern.axis_points(*room, search.radii.radius, config.npt, config.slots)
    return where(column(free_variables(problem.options, search.frame)), offsets, 0.0)


def check(problem: Problem, search: Search) -> Search:
    """With a batch of first points evaluated, queue another batch or ask for the first model."""
    if _spares_points(problem):
        search = when(jnp.any(search.points.values == PUT_OFF), _settle_second_points, search)
    first = (search.upkeep.round == 0) & (search.upkeep.chore == Chore.CHECK_FIRST_POINTS)
    search = when(first, partial(_judge_axes, problem), search)
    return when(
        search.upkeep.chore == Chore.CHECK_FIRST_POINTS, partial(_complete, problem), search
    )


def _judge_axes(problem: Problem, search: Search) -> Search:
    """Take the points of an axis again if its unit proves wrong, and else settle the units."""
    options, frame, points = problem.options, search.frame, search.points
    axes, value, free = gauge.read_axes(points), points.values[0], free_variables(options, frame)
    config, level = problem.config, value
    if search.outputs is not None and config.residuals is not None:
        axes = gauge.with_residuals(axes, points, search.outputs.values[:, : config.leading])
    if search.outputs is not None and config.nonlinear:
        axes, level = (
            gauge.with_constraints(axes, points, search.outputs.values[:, config.leading :]),
            jnp.ones_like(value),
        )
    if config.linear:
        free &= ~polytope.involved(options, frame)
    gauging = (search.gauge.rounds > 0) & (value < jnp.inf)
    usual = usual_unit(options, frame.centre)
    gauged, unit = gauge.revised(
        search.gauge, axes, level, frame.unit, usual, jnp.abs(frame.centre), problem.config.noisy
    )
    unit = where(
        gauging & free & (gauged.rounds > 0), fitted(options, frame.centre, unit), frame.unit
    )
    again = jnp.any(unit != frame.unit)
    # An axis along which F never changed goes back to its first points, whose values are known.
    flat = gauge.is_idle(axes, level, divide(frame.unit, search.gauge.guess))
    unit = where(
        gauging & ~again & flat & (axes.failures == 0) & (unit > search.gauge.guess),
        search.gauge.guess,
        unit,
    )
    moved = unit != frame.unit
    frame = select(gauging, with_unit(options, frame, unit), frame)
    offsets = _axis_offsets(problem, search._replace(frame=frame))
    retaken = column_max(where(column(moved), jnp.abs(offsets), 0.0)) > 0
    offsets = where(row(retaken), offsets, points.offsets)

    factors = where(
        gauging & ~again & frame.gauged, gauge.evened(axes, frame.unit, free & ~flat), 1.0
    )
    frame = frame._replace(unit=frame.unit * factors)
    changes = where(free, axes.change, jnp.inf).min(), axes.change.max()
    first = search.radii.radius == 1
    return queue(
        update(
            search,
            frame=frame._replace(
                uneven=where(first, ~(changes[0] * UNEVEN > changes[1]), frame.uneven),
                first_value=where(first, value, frame.first_value),
            ),
            gauge=gauged._replace(rounds=where(again, gauged.rounds, np.int32(0))),
            radii={"last": search.radii.last & ~(gauging & frame.gauged)},
            points={
                "offsets": offsets / column(factors),
                "active": points.active | retaken,
                "values": where(retaken, where(again, jnp.inf, value), points.values),
            },
            upkeep={"pending": retaken & again},
        )
    )


def _complete(problem: Problem, search: Search) -> Search:
    """Add the points off the axes, and move those that failed."""
    config, round_ = problem.config, search.upkeep.round
    if config.npt <= 2 * config.n + 1:
        return _mend(problem, search, round_)
    offsets, pairs = pattern.pair_points(
        search.points, config.npt, free_variables(problem.options, search.frame)
    )
    paired = update(
        search,
        points={"offsets": offsets, "active": search.points.active | pairs},
        upkeep={"pending": pairs, "round": round_ + 1},
    )
    return select(round_ == 0, queue(paired), _mend(problem, search, round_ - 1))


def _mend(problem: Problem, search: Search, attempts: Array) -> Search:
    """Centre the set on its best point, and move the points that failed."""
    points = search.points
    best = argmax(-points.values)
    least = take(points.values, best)
    found = least < jnp.inf
    gaps = 0.5 * points.values - 0.5 * least
    typical = jnp.abs(least) + where(gaps > 0, gaps, jnp.inf).min()
    usable = (points.values < jnp.inf) & ~(gaps > OUTLIER * typical)
    failed = points.active & ~usable

    shift = take(points.offsets, best, axis=1)
    search = update(search, frame={"centre": locate(problem.options, search.frame, shift)})
    offsets = points.offsets - column(shift)
    moved = where(
        found, _nearer(problem, search, offsets, attempts), _wider(problem, search, attempts)
    )
    if problem.config.linear:  # only a point between two others is sure to be feasible
        moved = RETRY_SHRINK * offsets
    moved = where(row(failed), moved, offsets)
    movable = dimension_of(problem, search) > 0
    retry = failed.any() & movable & (attempts < where(found, SEARCHES + RETRIES, SEARCHES))

    spread = where(usable, gaps, 0.0).max()
    limit = float(jnp.finfo(spread.dtype).max) ** 0.95
    unit = jnp.clip(where(spread > 0, spread, where(least == 0, 1, abs(least))), 1 / limit, limit)
    if search.outputs is not None:  # the penalty and the multipliers are held in the old unit
        unit = where(
            (search.radii.radius == 1) | (search.radii.stage_value == jnp.inf),
            unit,
            search.frame.value_unit,
        )
    rise = 2.0 * where(spread > 0, jnp.minimum(spread, unit), unit)
    stand_in = where(retry, jnp.inf, least + rise)
    if (held := search.outputs) is not None:
        raised = raised_by(problem.config, take(held.values, best), rise)
        search = update(search, outputs={"values": where(column(usable), held.values, row(raised))})
    search = update(
        search,
        points={
            "offsets": where(retry, moved, offsets),
            "values": where(usable, points.values, stand_in),
            "best": best,
        },
        frame={"value_unit": unit},
        radii={"stage_value": least},
        upkeep={"pending": failed & retry, "round": search.upkeep.round + 1},
    )
    ended = ~found | ~movable
    ending = where(found, code(Status.CONVERGED), code(Status.BLOCKED))
    onward = update(
        search,
        phase=where(ended, Phase.FINISHED, Phase.PLAN_TRUST),
        verdict=where(ended, ending, search.verdict),
        upkeep={"chore": where(ended, Chore.NONE, Chore.REBUILD)},
    )
    return select(retry, queue(search), onward)


def _feasible(problem: Problem, search: Search, offsets: Array) -> Array:
    """Offsets from x_opt, cut at the bounds."""
    if problem.options.lower is None:
        return offsets
    below, above = _room(problem, search)
    return jnp.clip(offsets, column(-below), column(above))


def _nearer(problem: Problem, search: Search, offsets: Array, attempts: Array) -> Array:
    """Nearer to x_opt, and at every other attempt on its far side, if the box allows."""
    nearer = RETRY_SHRINK * offsets
    allowed = column_max(jnp.abs(_feasible(problem, search, -nearer) + nearer)) == 0
    return where(row(allowed & (attempts % 2 == 0)), -nearer, nearer)


def _wider(problem: Problem, search: Search, attempts: Array) -> Array:
    """Points off the axes. The first two move every variable up, and every variable down."""
    n, slots = search.points.offsets.shape
    table = np.random.default_rng(0).uniform(-1.0, 1.0, (min(slots, 64), n))
    table[:2] = np.array([[1.0], [-1.0]])
    directions = jnp.tile(jnp.asarray(table.T, problem.config.dtype), -(-slots // len(table)))[
        :, :slots
    ]
    reach = search.radii.rho * where(attempts == 0, 0.5 * SEARCH_GROWTH, 0.5 * SEARCH_GROWTH**2)
    return where(
        column(free_variables(problem.options, search.frame)),
        _feasible(problem, search, reach * directions),
        0.0,
    )
