"""Pattern search: section 3 of Powell's "A view of algorithms".

The generating set is ±Δ along each axis, and a whole poll of it goes out together. One more point
then combines all the moves that helped. After a gain the next poll is centred on Hooke and Jeeves's
point, 2 x_k - x_(k-1). Δ is halved only when (12) holds: no move of the set from x_k lowers F.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._methods.direct.search import Parts, Progress, Scope, clipped, direct_method
from jnewuoa._xla.arrays import argmax, column, first_true, indices, put, row, take, where
from jnewuoa._xla.control import when

REDUCTION = 0.5


class Poll(NamedTuple):
    points: Array
    """The centre, a move up and a move down each axis, and their combination, (2n + 2, n)."""
    values: Array
    pending: Array
    slot: Array
    base: Array
    """x_k."""
    base_value: Array
    grid: Array
    """Δ, in units."""
    spread: Array
    """How far F rose in the poll that last reduced Δ."""
    ended: Array


def _lay_out(scope: Scope, poll: Poll, centre: Array) -> Poll:
    n, places = centre.size, indices(poll.values.size)
    signs = jnp.eye(2 * n + 2, n, -1, centre.dtype) - jnp.eye(2 * n + 2, n, -n - 1, centre.dtype)
    points = clipped(scope.options, row(centre) + signs * row(poll.grid * scope.unit))
    at_base = jnp.all(centre == poll.base)
    return poll._replace(
        points=points,
        values=where((places == 0) & at_base, poll.base_value, np.inf),
        pending=where(places == 0, ~at_base, jnp.any(points != row(centre), axis=1)),
    )


def start(scope: Scope, centre: Array, value: Array, _known: Any) -> Progress:
    m, one = 2 * centre.size + 2, jnp.ones_like(value)
    blank = (
        jnp.zeros((m, centre.size), centre.dtype),
        jnp.zeros(m, centre.dtype),
        jnp.zeros(m, bool),
    )
    poll = Poll(*blank, jnp.int32(0), centre, value, one, np.inf * one, jnp.array(False))
    return _next(_lay_out(scope, poll, centre))


def learn(scope: Scope, poll: Poll, value: Array) -> Progress:
    last = poll.values.size - 1
    combined, pending = poll.slot == last, poll.pending & (indices(last + 1) != poll.slot)
    poll = poll._replace(values=put(poll.values, poll.slot, value), pending=pending)
    poll = when(~combined & ~pending.any(), _combine, poll)
    return _next(when(~poll.pending.any(), lambda poll: _move(scope, poll), poll))


def _combine(poll: Poll) -> Poll:
    """Ask for the point that makes every move that helped, if there are several."""
    n, centre = poll.base.size, poll.points[0]
    up, down = poll.values[1 : n + 1], poll.values[n + 1 : -1]
    moves = where(column(up <= down), poll.points[1 : n + 1], poll.points[n + 1 : -1])
    helped = jnp.minimum(up, down) < poll.values[0]
    point = where(helped, moves.reshape(-1)[:: n + 1], centre)
    several = jnp.sum(helped, dtype=np.int32) > 1
    return poll._replace(
        points=put(poll.points, np.int32(2 * n + 1), point),
        pending=put(poll.pending, np.int32(2 * n + 1), several),
    )


def _move(scope: Scope, poll: Poll) -> Poll:
    best, steps = argmax(-poll.values), poll.grid * scope.unit
    point, value = take(poll.points, best), take(poll.values, best)
    at_base, gained = jnp.all(poll.points[0] == poll.base), value < poll.base_value
    # Rounding can make a point on the grid seem to have moved by a hair.
    trend = where(gained & (jnp.abs(point - poll.base) > 0.5 * steps), point - poll.base, 0.0)
    reduce, base = at_base & ~gained, where(gained, point, poll.base)
    rises = where(poll.values < np.inf, poll.values - poll.base_value, 0.0)
    poll = poll._replace(
        base=base,
        base_value=where(gained, value, poll.base_value),
        grid=where(reduce, REDUCTION * poll.grid, poll.grid),
        spread=where(reduce, rises.max(), np.inf),
        ended=reduce & jnp.all(steps <= scope.last),
    )
    poll = _lay_out(scope, poll, clipped(scope.options, base + trend))
    return poll._replace(ended=poll.ended | ~poll.pending.any())


def _next(poll: Poll) -> Progress:
    slot = first_true(poll.pending)
    return Progress(
        poll._replace(slot=slot), take(poll.points, slot), poll.grid, poll.ended, poll.spread
    )


PATTERN = direct_method(Parts(lambda n: 2 * n + 2, start, learn))
