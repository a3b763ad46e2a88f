"""The simplex method of Nelder and Mead: section 2 of Powell's "A view of algorithms".

Its coefficients are those of Gao and Han, *Implementing the Nelder-Mead simplex algorithm with
adaptive parameters* (2012). A vertex may lie outside the box. F is then evaluated at its projection
and a small penalty is added, so the simplex reaches a bound exactly and never flattens onto it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnewuoa._methods.direct.legs import Leg, Parts, Progress, clipped, direct_method
from jnewuoa._xla.arrays import (
    argmax,
    column,
    column_max,
    divide,
    dot,
    first_true,
    indices,
    largest,
    matvec,
    outer,
    put,
    row,
    row_squares,
    take,
    vecmat,
    where,
)
from jnewuoa._xla.control import when

# One unit outside the box costs this share of the first simplex's spread of values.
PENALTY = 0.01
# A known point becomes a vertex if its height above the others is this share of its distance.
LEAST_HEIGHT = 0.05


class Move:
    """What the requested point is."""

    VERTEX, REFLECTION, EXPANSION, CONTRACTION = map(np.int32, range(4))


class Simplex(NamedTuple):
    points: Array
    """The vertices, (n + 1, n)."""
    values: Array
    active: Array
    """A fixed variable has no vertex."""
    pending: Array
    slot: Array
    """The vertex that is being evaluated, or else the worst."""
    move: Array
    trial: Array
    middle: Array
    """The centroid of the face opposite the worst vertex."""
    reflected: Array
    """The value at the reflection."""
    weight: Array
    """That of the penalty."""


def start(leg: Leg, centre: Array, value: Array, known: Any) -> Progress:
    """A step along each axis, turned back if a bound is in the way."""
    n, room = centre.size, clipped(leg.options, centre + leg.unit) - centre
    steps = where(room < 0.5 * leg.unit, -leg.unit, room)
    points = row(centre) + jnp.eye(n + 1, n, -1, centre.dtype) * row(steps)
    active, first = jnp.pad(leg.unit > 0, (1, 0), constant_values=True), indices(n + 1) == 0
    values, pending = where(first, value, np.inf), active & ~first
    if known is not None:
        points, values, pending = _from_known(leg, known, points, values, pending)
    zero = jnp.zeros_like(value)
    simplex = Simplex(
        points, values, active, pending, jnp.int32(0), jnp.int32(0), centre, centre, zero, zero
    )
    return _next(leg, simplex)


def _from_known(
    leg: Leg, known: Any, points: Array, values: Array, pending: Array
) -> tuple[Array, ...]:
    """The known points, if they are just a simplex. One picked from many costs evaluations."""
    usable = jnp.isfinite(known.outputs[:, 0]) & (row_squares(known.points) < np.inf)
    offsets = where(
        column(usable), (known.points - row(points[0])) * row(divide(1.0, leg.unit)), 0.0
    )

    def choose(vertex: Array, so_far: tuple[Array, ...]) -> tuple[Array, ...]:
        heights, chosen, chosen_values, whole = so_far
        high = row_squares(heights) > LEAST_HEIGHT**2 * row_squares(offsets)
        place, wanted = first_true(high), take(pending, vertex)
        height = where(wanted, take(heights, place), 0.0)
        heights -= outer(matvec(heights, height) * divide(1.0, dot(height, height)), height)
        chosen = put(chosen, vertex, where(wanted, take(known.points, place), points[0]))
        value = where(wanted, take(known.outputs[:, 0], place), np.inf)
        return heights, chosen, put(chosen_values, vertex, value), whole & (high.any() | ~wanted)

    first = offsets, points, values, usable.sum(dtype=np.int32) <= len(points)
    _, chosen, chosen_values, whole = lax.fori_loop(
        np.int32(1), np.int32(len(points)), choose, first
    )
    return where(whole, chosen, points), where(whole, chosen_values, values), pending & ~whole


def _coefficients(simplex: Simplex) -> tuple[Array, Array, Array]:
    """Of expansion, contraction and shrinking. In two variables they are 2, 1/2 and 1/2."""
    n = jnp.maximum(jnp.sum(simplex.active, dtype=simplex.values.dtype) - 1, 2)
    return 1 + 2 / n, 0.75 - 0.5 / n, 1 - 1 / n


def learn(leg: Leg, simplex: Simplex, value: Array) -> Progress:
    move, slot, values = simplex.move, simplex.slot, simplex.values
    point = where(move == Move.VERTEX, take(simplex.points, slot), simplex.trial)
    if leg.options.lower is not None:
        beyond = (point - clipped(leg.options, point)) * divide(1.0, leg.unit)
        value += simplex.weight * dot(beyond, beyond)
    expansion, contraction, shrinking = _coefficients(simplex)
    others = simplex.active & (indices(values.size) != slot)
    best, runner_up, worst = values.min(), where(others, values, -np.inf).max(), take(values, slot)

    reflecting, outward = move == Move.REFLECTION, simplex.middle - take(simplex.points, slot)
    expand, contract = (
        reflecting & (value < best),
        reflecting & ~(value < runner_up) & ~(value < best),
    )
    factor = where(expand, expansion, -contraction)  # the first and third lines of (3)
    shrink = (move == Move.CONTRACTION) & ~(jnp.minimum(value, simplex.reflected) < worst)
    overshot = (move >= Move.EXPANSION) & ~(value < simplex.reflected)
    accept = ~expand & ~contract & ~shrink
    point, kept = (
        where(overshot, simplex.middle + outward, point),
        where(overshot, simplex.reflected, value),
    )
    simplex = simplex._replace(
        points=put(simplex.points, slot, where(accept, point, take(simplex.points, slot))),
        values=put(values, slot, where(accept, kept, worst)),
        pending=simplex.pending & (indices(values.size) != slot),
    )

    def shrunk(simplex: Simplex) -> Simplex:
        least = argmax(-simplex.values)
        centre, moved = (
            row(take(simplex.points, least)),
            simplex.active & (indices(values.size) != least),
        )
        return simplex._replace(
            points=where(
                column(moved), centre + shrinking * (simplex.points - centre), simplex.points
            ),
            values=where(moved, np.inf, simplex.values),
            pending=moved,
        )

    progress, tries = _next(leg, when(shrink, shrunk, simplex)), expand | contract
    trial = where(tries, simplex.middle + factor * outward, progress.own.trial)
    second = where(expand, Move.EXPANSION, Move.CONTRACTION)
    own = progress.own._replace(
        move=where(tries, second, progress.own.move), trial=trial, reflected=value
    )
    return progress._replace(own=own, x=trial, ended=progress.ended & ~tries)


def _next(leg: Leg, simplex: Simplex) -> Progress:
    """Ask for a vertex that lacks its value, or else for the reflection (1) of the worst."""
    points, active, filling = simplex.points, simplex.active, simplex.pending.any()
    worst = argmax(where(active, simplex.values, -np.inf))
    slot, last = where(filling, first_true(simplex.pending), worst), take(points, worst)
    # Offsets from a vertex keep the centroid accurate when the simplex is tiny.
    offsets = where(column(active), points - row(last), 0.0)
    outward = vecmat(jnp.ones(active.size, last.dtype), offsets) / (
        jnp.sum(active, dtype=last.dtype) - 1
    )
    trial = where(filling, take(points, slot), last + 2 * outward)
    if leg.options.lower is not None:
        offsets = where(
            column(active), clipped(leg.options, points) - row(clipped(leg.options, last)), 0.0
        )
    extent, spread = (
        column_max(jnp.abs(offsets)),
        take(simplex.values, worst) - simplex.values.min(),
    )
    weight = simplex.weight
    if leg.options.lower is not None:
        weight = where(~filling & (weight == 0) & (spread < np.inf), PENALTY * spread, weight)
    move = where(filling, Move.VERTEX, Move.REFLECTION)
    simplex = simplex._replace(
        slot=slot, move=move, trial=trial, middle=last + outward, weight=weight
    )
    ended = ~filling & (jnp.all(extent <= leg.last) | (spread == 0))
    return Progress(simplex, trial, largest(extent * divide(1.0, leg.unit)), ended, spread)


NELDER_MEAD = direct_method(Parts(lambda n: n + 1, start, learn))
