"""Rare, costly work between steps: origin shifts, rebuilds, changes of metric and restarts."""

import jax.numpy as jnp
import numpy as np

from jnewuoa._model import metric as metrics
from jnewuoa._model import quadratic
from jnewuoa._model.metric import Metric
from jnewuoa._model.points import centred
from jnewuoa._model.quadratic import Quadratic
from jnewuoa._model.rebuild import rebuild_inverse
from jnewuoa._model.shift import shift_origin
from jnewuoa._solver import first_points
from jnewuoa._solver.frame import free_variables
from jnewuoa._solver.state import Chore, Phase, State, update
from jnewuoa._solver.status import Status
from jnewuoa._solver.stopping import halt
from jnewuoa._xla.arrays import (
    column,
    column_squares,
    column_sums,
    dot,
    matmul,
    matvec,
    row,
    take,
    where,
)
from jnewuoa._xla.control import when

# A run that needs this many restarts with one ρ is beyond repair.
MAX_RESTARTS = 8


def do_chores(state: State) -> State:
    """Do the pending chore, and any that it leads to."""
    state = when(state.upkeep.chore == Chore.CHECK_FIRST_POINTS, first_points.check, state)
    if not state.config.adaptive:
        state = when(state.upkeep.chore == Chore.SHIFT, _shift, state)
    state = when(state.upkeep.chore == Chore.REBUILD, rebuild, state)
    return when(state.upkeep.chore == Chore.RESTART, _restart, state)


def _shift(state: State) -> State:
    points, inverse, model = shift_origin(state.points, state.inverse, state.model)
    state = update(state, points=points, inverse=inverse, alphas=column_squares(inverse.factor))
    return update(state, model=model, upkeep={"chore": Chore.NONE})


def rebuild(state: State) -> State:
    """Compute H afresh, with the origin at x_opt, and fit Q to the values by the least change."""
    points, gradient = state.points, state.model.gradient
    hessian = quadratic.hessian(state.model, points.offsets)
    sound = jnp.isfinite(dot(gradient, matvec(hessian, gradient)))
    gradient, hessian = where(sound, gradient, 0.0), where(sound, hessian, 0.0)
    offsets = centred(points).offsets
    free = free_variables(state)

    if (metric := state.frame.metric) is not None:
        change = metrics.rounding_change(
            metric, hessian, state.upkeep.drift, state.upkeep.age, free
        )
        n, step = free.size, state.trial.step
        # Stacking what is multiplied by the same matrix saves compilation.
        vectors = jnp.concatenate([metric.inverse, column(step), offsets], axis=1)
        forms = jnp.concatenate([metric.basis, row(gradient), hessian])
        vectors, forms = matmul(change.inverse, vectors), matmul(forms, change.basis)
        metric = Metric(forms[:n], vectors[:, :n])
        step, offsets = vectors[:, n], vectors[:, n + 1 :]
        gradient, hessian = forms[n], matmul(change.basis, forms[n + 1 :])
        state = update(state, frame={"metric": metric}, trial={"step": step})

    points = points._replace(offsets=offsets, distances=column_squares(offsets))
    inverse, active, dimension = rebuild_inverse(points, state.config.rank)
    complete = dimension == jnp.sum(free, dtype=np.int32)
    if not state.config.adaptive:
        complete &= jnp.all(active == points.active)
    points = points._replace(active=active)
    rises = points.excess / state.frame.value_unit
    if state.config.adaptive:
        hessian *= quadratic.deflation(inverse, rises, state.upkeep.trend)
    terms = offsets * (column(gradient) + 0.5 * matmul(hessian, offsets))
    residuals = rises - column_sums(terms)
    fit = quadratic.least_norm_fit(inverse, where(active, residuals, 0.0))
    model = quadratic.add(Quadratic(gradient, hessian, jnp.zeros_like(residuals)), points, fit)
    complete &= jnp.isfinite(dot(model.gradient, model.gradient))
    # The point that a geometry step was to replace may have been dropped already.
    moot = (state.phase == Phase.PLAN_GEOMETRY) & ~take(active, state.trial.slot)
    return update(
        state,
        phase=where(moot, Phase.PLAN_TRUST, state.phase),
        points=points,
        inverse=inverse,
        alphas=column_squares(inverse.factor),
        model=model,
        upkeep={
            "chore": where(complete, Chore.NONE, Chore.RESTART),
            "age": np.int32(0),
            "drift": jnp.zeros_like(state.upkeep.drift),
            "trend": jnp.zeros_like(state.upkeep.trend),
            "round": np.int32(-1),
        },
    )


def _restart(state: State) -> State:
    """The points no longer determine a model: take new first points around x_opt."""
    value, restarts = state.points.best_value, state.upkeep.restarts + 1
    state = update(
        state,
        radii={"errors": jnp.full_like(state.radii.errors, jnp.inf)},
        upkeep={"restarts": restarts},
    )
    # Under noise the best value is likely to be a lucky one, so it is measured again.
    known = value if state.noise is None else None
    state = first_points.lay_out(first_points.straighten(state), known)
    return halt(state, restarts > MAX_RESTARTS, Status.ROUNDING)
