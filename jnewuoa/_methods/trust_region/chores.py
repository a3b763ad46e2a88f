"""Rare, costly work between steps: origin shifts, rebuilds, changes of metric and restarts."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np

from jnewuoa._methods.method import Waiting
from jnewuoa._methods.trust_region import first_points, probes, survey
from jnewuoa._methods.trust_region.frame import free_variables
from jnewuoa._methods.trust_region.merit import recentred
from jnewuoa._methods.trust_region.state import Chore, Phase, Search, update
from jnewuoa._methods.trust_region.stopping import halt
from jnewuoa._methods.trust_region.variants import rank_of, variant_of
from jnewuoa._methods.trust_region.vector_step import local_model
from jnewuoa._model import metric as metrics
from jnewuoa._model import quadratic, quadratics
from jnewuoa._model.inverse import Inverse
from jnewuoa._model.metric import Metric
from jnewuoa._model.points import Points, centred
from jnewuoa._model.quadratic import Quadratic
from jnewuoa._model.quadratics import Quadratics
from jnewuoa._model.rebuild import rebuild_inverse
from jnewuoa._model.shift import shift_origin
from jnewuoa._problem.problem import Problem
from jnewuoa._problem.status import Status
from jnewuoa._xla.arrays import (
    column,
    column_squares,
    column_sums,
    dot,
    largest,
    matmul,
    matvec,
    row,
    row_sums,
    take,
    where,
)
from jnewuoa._xla.control import when

# A run that needs this many restarts with one ρ is beyond repair.
MAX_RESTARTS = 8
# So is one that does this many chores, and more for each variable, with no evaluation. The count is
# in the state, since a driver that postpones chores leaves every capped loop to do them.
MAX_STREAK, STREAK_PER_VARIABLE = 200, 30
# The models of many outputs forget their old curvature after this many poor steps in a row.
FORGET_STREAK = 3


def do_chores(problem: Problem, search: Search) -> Search:
    """Do the pending chore, and most that it leads to."""
    return tend(problem, tend(problem, search, Waiting.RARE_CHORE), Waiting.USUAL_CHORE)


def tend(problem: Problem, search: Search, kind: np.int32) -> Search:
    upkeep = search.upkeep
    due = (upkeep.chore != Chore.NONE) & (
        (upkeep.chore > Chore.REBUILD) == (kind == Waiting.RARE_CHORE)
    )
    streak = where(upkeep.streak_nfev == problem.nfev, upkeep.streak + 1, np.int32(1))
    counted = {
        "streak": where(due, streak, upkeep.streak),
        "streak_nfev": where(due, problem.nfev, upkeep.streak_nfev),
    }
    endless = due & (streak > MAX_STREAK + STREAK_PER_VARIABLE * problem.config.n)
    return _do_chore(problem, halt(update(search, upkeep=counted), endless, Status.ROUNDING), kind)


def _do_chore(problem: Problem, search: Search, kind: np.int32) -> Search:
    def do(chore: np.int32, work: Callable[[Problem, Search], Search], search: Search) -> Search:
        return when(search.upkeep.chore == chore, partial(work, problem), search)

    if kind == Waiting.RARE_CHORE:
        search = do(Chore.RESTART, _restart, do(Chore.VERIFY, probes.verify, search))
        if search.survey is not None:
            search = do(Chore.SURVEY, survey.proceed, search)
        return do(Chore.CHECK_FIRST_POINTS, first_points.check, search)
    if not variant_of(problem.config).adaptive:
        search = when(search.upkeep.chore == Chore.SHIFT, _shift, search)
    return do(Chore.REBUILD, lambda p, s: survey.consider(p, rebuild(p, s)), search)


def _shift(search: Search) -> Search:
    points, inverse, model = shift_origin(search.points, search.inverse, search.model)
    search = update(search, points=points, inverse=inverse, alphas=column_squares(inverse.factor))
    return update(search, model=model, upkeep={"chore": Chore.NONE})


def rebuild(problem: Problem, search: Search) -> Search:
    """Compute H afresh, with the origin at x_opt, and fit Q to the values by the least change."""
    if problem.config.nonlinear:
        search = recentred(problem, search)
    points, gradient = search.points, search.model.gradient
    hessian = quadratic.hessian(search.model, points.offsets)
    sound = jnp.isfinite(dot(gradient, matvec(hessian, gradient)))
    gradient, hessian = where(sound, gradient, 0.0), where(sound, hessian, 0.0)
    offsets = centred(points).offsets
    free = free_variables(problem.options, search.frame)

    if (metric := search.frame.metric) is not None:
        change = metrics.rounding_change(
            metric, hessian, search.upkeep.drift, search.upkeep.age, free
        )
        n, step = free.size, search.trial.step
        # Stacking what is multiplied by the same matrix saves compilation.
        vectors = jnp.concatenate([metric.inverse, column(step), offsets], axis=1)
        forms = jnp.concatenate([metric.basis, row(gradient), hessian])
        vectors, forms = matmul(change.inverse, vectors), matmul(forms, change.basis)
        metric = Metric(forms[:n], vectors[:, :n])
        step, offsets = vectors[:, n], vectors[:, n + 1 :]
        gradient, hessian = forms[n], matmul(change.basis, forms[n + 1 :])
        search = update(search, frame={"metric": metric}, trial={"step": step})

    points = points._replace(offsets=offsets, distances=column_squares(offsets))
    inverse, active, dimension = rebuild_inverse(points, rank_of(problem.config))
    complete = dimension >= first_points.dimension_of(problem, search)
    if search.outputs is not None:
        search = update(
            search, outputs={"dimension": jnp.maximum(dimension, search.outputs.dimension)}
        )
    if not variant_of(problem.config).adaptive:
        complete &= jnp.all(active == points.active)
    points = points._replace(active=active)
    if search.outputs is None:
        model = _refitted(
            problem,
            search,
            Quadratic(gradient, hessian, jnp.zeros_like(points.values)),
            points,
            inverse,
        )
    else:
        search = _refit_outputs(update(search, points=points), inverse)
        model = local_model(problem, search)
    complete &= jnp.isfinite(dot(model.gradient, model.gradient))
    # The point that a geometry step was to replace may have been dropped already.
    moot = (search.phase == Phase.PLAN_GEOMETRY) & ~take(active, search.trial.slot)
    return update(
        search,
        phase=where(moot, Phase.PLAN_TRUST, search.phase),
        points=points,
        inverse=inverse,
        alphas=column_squares(inverse.factor),
        model=model,
        upkeep={
            "chore": where(complete, Chore.NONE, Chore.RESTART),
            "age": np.int32(0),
            "drift": jnp.zeros_like(search.upkeep.drift),
            "trend": jnp.zeros_like(search.upkeep.trend),
            "round": np.int32(-1),
        },
    )


def _refitted(
    problem: Problem, search: Search, model: Quadratic, points: Points, inverse: Inverse
) -> Quadratic:
    rises, hessian = points.excess / search.frame.value_unit, model.explicit
    if variant_of(problem.config).has_metric:
        hessian *= quadratic.deflation(inverse, rises, search.upkeep.trend)
    terms = points.offsets * (column(model.gradient) + 0.5 * matmul(hessian, points.offsets))
    fit = quadratic.least_norm_fit(inverse, where(points.active, rises - column_sums(terms), 0.0))
    return quadratic.add(model._replace(explicit=hessian), points, fit)


def _refit_outputs(search: Search, inverse: Inverse) -> Search:
    """Old curvature is dropped after poor steps, on a fresh set under noise, and on overflow."""
    assert search.outputs is not None
    models, streak = search.outputs.models, search.upkeep.inflated
    keep = ((search.upkeep.round < 0) | (search.noise is None)) & (streak < FORGET_STREAK)
    keep &= jnp.isfinite(largest(row_sums(models.gradients) + row_sums(models.hessians)))
    models = Quadratics(*(where(keep, part, 0.0) for part in models))
    models = quadratics.refit(models, inverse, search.points, search.outputs.values)
    return update(
        search, outputs={"models": models}, upkeep={"inflated": where(keep, streak, np.int32(0))}
    )


def _restart(problem: Problem, search: Search) -> Search:
    """The points no longer determine a model: take new first points around x_opt."""
    value, restarts = search.points.best_value, search.upkeep.restarts + 1
    search = update(
        search,
        radii={"errors": jnp.full_like(search.radii.errors, jnp.inf)},
        upkeep={"restarts": restarts},
    )
    # Under noise the best value is likely to be a lucky one, so it is measured again.
    known = value if search.noise is None else None
    search = first_points.lay_out(problem, first_points.straighten(problem, search), known)
    # Points that keep collapsing are a sign of bad units, which the probes may reveal.
    beyond_repair = restarts > MAX_RESTARTS
    search = halt(search, beyond_repair, Status.ROUNDING)
    return update(search, upkeep={"chore": where(beyond_repair, Chore.VERIFY, search.upkeep.chore)})
