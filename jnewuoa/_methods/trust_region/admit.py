"""Box 5 of Powell (2006): putting a new point in the set, and updating H and Q."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._methods.trust_region.radii import Rules
from jnewuoa._methods.trust_region.state import Model, Radii, Trial, Upkeep, update
from jnewuoa._methods.trust_region.variants import LEAST_GROWTH, grown_size, rank_of, variant_of
from jnewuoa._model import inverse as inverses
from jnewuoa._model.inverse import Candidate, Column
from jnewuoa._model.points import Points
from jnewuoa._problem.config import Config
from jnewuoa._xla.arrays import (
    dot,
    first_true,
    indices,
    near_argmax,
    put,
    take,
    where,
)
from jnewuoa._xla.control import when

# σ ≥ τ² in exact arithmetic. Below this share of τ², rounding has damaged H.
HEALTHY = 0.5
# A point joins the set without another leaving if β exceeds this share of its greatest value.
GROWTH_BETA = 1e-3
# Nor may any point be this many steps away: replacing it now spares a geometry step later.
GROWTH_REACH = 8.0
# When n is large, the metric changes this often in n² updates.
CHANGES_PER_SQUARE = 8
# Beside a small n, the adaptive set is large, and rebuilding it costs this many updates.
LEAST_PERIOD = 15


class Outlook(NamedTuple):
    """What a surrogate knows of a step beyond its length. Q alone knows nothing."""

    solved: Any = False
    """The residuals are as good as zero."""
    promising: Any = False
    """The step pays, however short it is."""
    trusted: Any = False
    """The models need no test of their accuracy."""
    displaced: Any = False
    """A new penalty has made another point the best."""


class Forecast(NamedTuple):
    """What a surrogate expects at x_opt + d."""

    change: Array
    """Q(x_opt + d) - Q(x_opt), in `value_unit`."""
    slopes: Array
    """∇²Q d, or with many outputs their gradients there."""
    changes: Any
    """Those of the outputs."""


class Arrival(NamedTuple):
    """What the value at x_opt + d says of the model."""

    value: Array
    error: Array
    """F - Q at the new point."""
    improved: Array
    forecast: Forecast
    errors: Any
    """The surrogate's own."""


class Lesson(NamedTuple):
    """All that a surrogate needs to take in a new point."""

    slot: Array
    leaving: Array
    """The offset of the point that was there."""
    lagrange: Column
    """The new point's Lagrange function."""
    improved: Array
    forecast: Forecast
    errors: Any


def _slot_to_drop(
    rules: Rules, model: Model, radii: Radii, candidate: Candidate, improved: Array
) -> tuple[Array, Array]:
    """MOVE by (7.4) and (7.5), and whether the exchange is worth making."""
    points = model.points
    sigmas = inverses.denominators(model.alphas, candidate)
    near = jnp.maximum(0.1 * radii.radius, radii.rho)
    distances = where(improved, candidate.distances, points.distances)
    weights = jnp.maximum(distances * (1.0 / (near * near)), 1.0) ** rules.aversion
    allowed = points.active & (improved | (indices(sigmas.size) != points.best))
    merit = where(allowed, where(sigmas > 0, weights * sigmas, 0.0), -1.0)
    slot = near_argmax(merit)
    return slot, improved | (take(merit, slot) > 1.0)


def _vacancy(
    config: Config, points: Points, free: Array, step: Array, candidate: Candidate
) -> tuple[Array, Array]:
    """An empty slot, and the column of Z for it: negative if the set should not grow."""
    count = jnp.sum(points.active, dtype=np.int32)
    roomy = count < grown_size(free, config.npt - (config.n - free), jnp)
    roomy &= count - free <= rank_of(config)  # Z has a spare column
    reach = dot(step, step)
    roomy &= take(points.distances, points.farthest) < GROWTH_REACH**2 * reach
    independent = candidate.beta > GROWTH_BETA * 0.5 * reach * reach
    return first_true(~points.active), where(roomy & independent, count - free - 1, np.int32(-1))


def _metric_period(free: Array) -> Array:
    """The updates between changes of metric: half the set, or for large n in proportion to n².

    The Hessian takes about that long to learn, and a change costs about as much as those updates.
    """
    size = grown_size(free, 0, jnp)
    least = where(size >= LEAST_GROWTH, np.int32(LEAST_PERIOD), np.int32(0))
    return jnp.maximum(jnp.maximum(size // 2, least), free * free // CHANGES_PER_SQUARE)


def admit(
    config: Config,
    taught: Callable[[Model, Lesson], tuple[Model, Array]],
    model: Model,
    upkeep: Upkeep,
    radii: Radii,
    trial: Trial,
    arrival: Arrival,
    trusting: Array,
) -> tuple[Model, Upkeep, Array]:
    """Put the trial point in the set, unless it is a trust-region step that would add nothing.

    Also say whether H is due to be rebuilt.
    """
    points, step, variant = model.points, trial.step, variant_of(config)
    candidate = inverses.appraise(model.inverse, points, step)
    dropped, worthwhile = _slot_to_drop(variant.rules, model, radii, candidate, arrival.improved)
    slot, wanted = where(trusting, dropped, trial.slot), worthwhile | ~trusting
    new_column = None
    if variant.adaptive:
        vacant, new_column = _vacancy(config, points, model.frame.dimension, step, candidate)
        grows = trusting & (new_column >= 0)
        new_column = where(grows, new_column, np.int32(-1))
        slot, wanted = where(grows, vacant, slot), wanted | grows

    # All that reads a matrix's columns comes first, so that `insert` need not copy the matrices.
    change = inverses.plan_exchange(model.inverse, candidate, slot, new_column)
    tau = take(candidate.lagrange, slot)
    healthy = (change.sigma > HEALTHY * tau**2) & (change.sigma < jnp.inf)
    # From a damaged H, Q learns nothing here. The rebuild then fits it to the new point.
    lagrange = Column(*(where(healthy, part, 0.0) for part in change.new))
    leaving, arriving = take(points.offsets, slot, axis=1), points.best_offset + step
    lesson = Lesson(slot, leaving, lagrange, arrival.improved, arrival.forecast, arrival.errors)
    here = indices(points.values.size) == slot
    distances = where(
        arrival.improved,
        where(here, 0.0, candidate.distances),
        where(here, dot(step, step), points.distances),
    )

    def insert(parts: tuple[Model, Upkeep, Array]) -> tuple[Model, Upkeep, Array]:
        model, upkeep, _ = parts
        old = model.points
        points = old._replace(
            offsets=put(old.offsets, slot, arriving, axis=1),
            values=put(old.values, slot, arrival.value),
            active=put(old.active, slot, jnp.array(True)) if variant.adaptive else old.active,
            best=where(arrival.improved, slot, old.best),
            distances=distances,
        )
        model, size = taught(model._replace(points=points), lesson)
        due = ~healthy | ~jnp.isfinite(size)
        if variant.has_metric:
            upkeep = upkeep._replace(
                age=upkeep.age + 1,
                drift=upkeep.drift
                + 2.0 * arrival.error * (arrival.error * take(lagrange.weights, slot)),
            )
            due |= upkeep.age >= _metric_period(model.frame.dimension)
        model = update(
            model,
            inverse=inverses.exchanged(model.inverse, change),
            alphas=inverses.exchanged_alphas(model.alphas, change),
            frame={"centre": where(arrival.improved, trial.x, model.frame.centre)},
        )
        return model, upkeep, due

    return when(wanted, insert, (model, upkeep, jnp.array(False)))
