"""Measuring the whole Hessian, when updates learn it too slowly.

An update corrects the Hessian in one direction of about n²/2, and later ones undo part of that, so
its error falls e-fold in that many evaluations. An ill-conditioned problem needs ten such spans or
more. A survey takes one: it evaluates c + h(e_i + e_j) for 0 ≤ i ≤ j ≤ n, with e_0 = 0.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._methods.trust_region.frame import box_of, free_variables
from jnewuoa._methods.trust_region.state import Chore, Phase, Search, Survey, update
from jnewuoa._methods.trust_region.variants import full_quadratic, variant_of
from jnewuoa._model.points import centred
from jnewuoa._problem.config import Config
from jnewuoa._problem.problem import Problem
from jnewuoa._xla.arrays import (
    column,
    column_sums,
    divide,
    first_true,
    indices,
    largest,
    matmul,
    matvec,
    norm,
    row,
    row_squares,
    take,
    where,
)
from jnewuoa._xla.control import select, when

# With fewer variables the point set holds much of a full quadratic, and a survey gains little.
LEAST_SIZE = 12
# Gains are compared over spans of half a survey. One is due if a span keeps this share of the last.
SLOW = 0.15
# h is this share of ρ. The changes in F over it should be this many rounding errors.
STEP, LEAST_ULPS = 0.1, 1e3
# A change of metric is damped, so this many follow a survey.
ROUNDS = 4
# It is given up if the third difference along its first axis is this share of the second.
ROUGH = 0.01
# A survey is believed if it leaves no more of the points' curvature unexplained than this.
MISFIT = 1.0


def blank(config: Config) -> Survey | None:
    if not variant_of(config).has_metric or config.noisy or config.n < LEAST_SIZE:
        return None
    zero, real = jnp.int32(0), jnp.zeros((), config.dtype)
    table = jnp.zeros((config.n + 1, config.n + 1), config.dtype)
    return Survey(zero, real, real, zero, zero, zero, zero, real, table, zero)


def consider(problem: Problem, search: Search) -> Search:
    """After a rebuild: go on changing the metric, or begin a survey if gains fall slowly."""
    if (survey := search.survey) is None:
        return search
    free = jnp.sum(free_variables(problem.options, search.frame), dtype=np.int32)
    cost, value = full_quadratic(free), search.points.best_value
    closes, gain = problem.nfev - survey.since >= cost // 2, survey.value - value
    gain = where(survey.since > 0, gain, jnp.inf)  # the first span has no beginning
    due = (
        closes
        & (survey.since > 0)
        & (gain > SLOW * survey.gain)
        & (problem.nfev - survey.ended >= survey.patience)
    )
    due &= (free >= LEAST_SIZE) & (problem.options.maxfev - problem.nfev > 2 * cost)
    rounding = jnp.finfo(value.dtype).eps * jnp.abs(value)
    due &= STEP**2 * largest(search.points.excess) > LEAST_ULPS * rounding
    chore = where(due, Chore.SURVEY, where(survey.rounds > 1, Chore.REBUILD, Chore.NONE))
    return update(
        search,
        survey={
            "since": where(closes, problem.nfev, survey.since),
            "value": where(closes, value, survey.value),
            "gain": where(closes, gain, survey.gain),
            # In a curved valley no Hessian lasts, so each survey waits twice as long as the last.
            "patience": where(due, 2 * jnp.maximum(survey.patience, cost), survey.patience),
            "rounds": jnp.maximum(survey.rounds - 1, 0),
        },
        upkeep={"chore": where(search.upkeep.chore == Chore.NONE, chore, search.upkeep.chore)},
    )


def _lattice(problem: Problem, search: Search) -> tuple[Array, Array]:
    """The step to c, which is x_opt moved clear of the bounds, and h."""
    length, box = STEP * search.radii.rho, box_of(problem.options, search.frame)
    if box is None or box.metric is None:
        return jnp.zeros_like(search.trial.step), length
    reach = 2.0 * jnp.sqrt(row_squares(box.metric.basis))
    length = jnp.minimum(length, (0.5 * (box.upper - box.lower) / reach).min())
    moves = jnp.clip(0.0, box.lower + length * reach, box.upper - length * reach)
    return matvec(box.metric.inverse, moves), length


def proceed(problem: Problem, search: Search) -> Search:
    """Begin the survey, or take in its last value; then ask for the next, or end it."""
    survey, (origin, length) = search.survey, _lattice(problem, search)
    assert survey is not None
    beginning, places = search.phase != Phase.SURVEY_POINT, indices(problem.config.n + 1)
    at_i, at_j = places == survey.first, places == survey.second
    here = (column(at_i) & row(at_j)) | (column(at_j) & row(at_i))
    table = where(here & ~beginning, search.probe.value, survey.table)

    free = jnp.pad(free_variables(problem.options, search.frame), (1, 0))
    across, down = free & (places > survey.second), free & (places > survey.first)
    i = where(across.any(), survey.first, first_true(down))
    j, lead = where(across.any(), first_true(across), i), first_true(free)
    # One point on the far side of c comes first. It shows early whether F is smooth at this scale.
    opening = survey.first < 0
    i, j = (
        where(beginning, a, where(opening, np.int32(0), b))
        for a, b in ((np.int32(-1), i), (lead, j))
    )
    step = where(places == i, length, 0.0) + where(places == j, where(i < 0, -length, length), 0.0)
    behind = where(opening, search.probe.value, survey.behind)
    centre, near = table[0, 0], take(table[0], lead)
    bend = (behind - centre) + (near - centre)
    rough = ~(jnp.abs((search.probe.value - near) + (centre - near) - bend) < ROUGH * jnp.abs(bend))
    search = update(
        search,
        phase=Phase.SURVEY_POINT,
        trial={"step": origin + step[1:]},
        survey={"first": i, "second": j, "table": table, "behind": behind},
        upkeep={"chore": Chore.NONE},
    )
    spoilt = ~(search.probe.value < np.inf) | (
        rough & (survey.first == lead) & (survey.second == lead)
    )
    ended = ~beginning & (spoilt | ~(across | down).any())
    return when(ended, lambda search: _conclude(problem, search, length, spoilt), search)


def _conclude(problem: Problem, search: Search, length: Array, spoilt: Array) -> Search:
    """Take the measured Hessian, unless noise, a kink or a failure has made nonsense of it."""
    assert search.survey is not None
    table, unit = search.survey.table, search.frame.value_unit
    free, edge = free_variables(problem.options, search.frame), table[0, 1:]
    rises = (table[1:, 1:] - column(edge)) - row(edge - table[0, 0])
    hessian = where(column(free) & row(free), divide(rises / unit, length * length), 0.0)
    hessian = 0.5 * (hessian + hessian.T)

    # Z annihilates linear functions, so it shows the curvature in a vector of values.
    offsets, seen = centred(search.points).offsets, search.points.excess / unit
    unexplained = seen - 0.5 * column_sums(offsets * matmul(hessian, offsets))
    misfit, whole = (norm(matvec(search.inverse.factor, v)) for v in (unexplained, seen))
    zero = jnp.zeros_like(unit)
    search = update(
        search,
        phase=Phase.PLAN_TRUST,
        survey={"since": problem.nfev, "ended": problem.nfev, "gain": zero + np.inf},
    )
    believed = update(
        search,
        model={"explicit": hessian, "weights": jnp.zeros_like(search.model.weights)},
        survey={"rounds": np.int32(ROUNDS)},
        upkeep={"chore": Chore.REBUILD, "drift": zero, "trend": zero},
    )
    return select(~spoilt & (misfit <= MISFIT * whole), believed, search)
