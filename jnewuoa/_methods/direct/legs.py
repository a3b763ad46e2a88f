"""What the direct searches share: a first finite value, legs of search, and a check after each.

A *leg* runs a search from a point until its steps are short. Then each variable is moved alone, by
a share of its size. A gain there begins another leg, in units that follow the variables' sizes.
That escapes a simplex which has collapsed, and a search whose units were far out.
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._methods import checking
from jnewuoa._methods.method import Estimate, Method, Request
from jnewuoa._problem.config import Config
from jnewuoa._problem.evaluation import score_of
from jnewuoa._problem.options import DEFAULT_RHOEND, Options
from jnewuoa._problem.problem import Problem
from jnewuoa._problem.status import Status, code
from jnewuoa._problem.units import first_guess, fitted, relative_unit, usual_unit
from jnewuoa._xla.arrays import first_true, indices, largest, take, where
from jnewuoa._xla.control import select, when

# If F fails at the start, it is tried on the axes, and then at so many points that move every
# variable, each pair this much further out.
DIAGONALS, WIDENING = 8, 2.0
# A probe that fails is tried again this often, a little longer, before it counts as a wall.
RETRIES = 2
# So many legs in a row that each add less than this share to the fall of F are creeping along an
# edge.
STALLS, CREEP = 5, 1e-6


class Phase:
    SEEKING, SEARCHING, PROBING, FINISHED = map(np.int32, range(4))
    BEGINNING = np.int32(4)  # a leg, from a point whose value is known


class Leg(NamedTuple):
    """What a search is told."""

    options: Options
    unit: Array
    """The first step along each variable, and 0 if it is fixed."""
    last: Array
    """The step along each variable that ends the leg."""


class Progress(NamedTuple):
    """What a search reports after each value."""

    own: Any
    x: Array
    """The next point. It is cut at the bounds afterwards."""
    size: Array
    """Its steps, in units."""
    ended: Array
    spread: Array
    """How far F varies over its points, or inf."""


class Parts(NamedTuple):
    """A direct search. Its own state has `points`, (m, n), `pending`, (m,), and `slot`."""

    slots: Callable[[int], int]
    start: Callable[[Leg, Array, Array, Any], Progress]
    """(leg, centre, its value, known points or None)."""
    learn: Callable[[Leg, Any, Array], Progress]
    """(leg, own state, value)."""


class Search(NamedTuple):
    verdict: Array
    phase: Array
    x: Array
    centre: Array
    """The best point."""
    value: Array
    first_value: Array
    """That at the start of the first leg."""
    leg_value: Array
    """That at the start of this leg."""
    stalls: Array
    unit: Array
    scale: Array
    """What `rhoend` is measured in."""
    size: Array
    ending: Array
    """The status that the probes are to confirm."""
    variable: Array
    turn: Array
    """How many points have been sought, or how many probes this variable has had."""
    retries: Array
    length: Array
    other_rise: Array
    own: Any


def clipped(options: Options, x: Array) -> Array:
    if options.lower is None:
        return x
    return jnp.clip(
        x, *(jnp.broadcast_to(side, x.shape) for side in (options.lower, options.upper))
    )


def _leg(options: Options, search: Search) -> Leg:
    spacing = 4 * jnp.finfo(search.unit.dtype).eps * jnp.abs(search.centre)
    asked = options.rhoend * jnp.minimum(search.scale, search.unit / options.rhobeg)
    return Leg(options, search.unit, jnp.maximum(asked, spacing))


def _configure(parts: Parts, config: Config, given: Mapping[str, Any]) -> Config:
    asked = {name: given.get(name) is not None for name in ("npt", "geometry", "gtol")}
    asked |= {
        "noisy": config.noisy,
        "residuals": bool(config.residuals),
        "constraints": config.rows > 0,
    }
    for name in (name for name, stated in asked.items() if stated):
        raise ValueError(
            f"method={config.method!r} has no model, so it cannot take {name}. Use the default."
        )
    return dataclasses.replace(config, slots=parts.slots(config.n))


def _begin(parts: Parts, problem: Problem, start: Array) -> Search:
    options, known = problem.options, problem.options.known
    zero, worst = jnp.int32(0), jnp.full((), np.inf, start.dtype)
    centre, value, phase = start, worst, Phase.SEEKING + zero
    if known is not None:
        value = score_of(problem.config, known.outputs[0])[1].fun
        centre = where(value < np.inf, known.points[0], start)
        phase = where(known.has_start & (value < np.inf), Phase.BEGINNING, phase)
    # They cannot find units by themselves, so they follow the start only where it is large.
    unit = usual_unit(options, centre)
    guess = fitted(options, centre, first_guess(centre, options.rhobeg * options.scale, False))
    unit = where(options.automatic, jnp.maximum(unit, guess), unit)
    own = parts.start(Leg(options, unit, unit), centre, value, None).own
    one = jnp.ones_like(worst)
    counts = dict.fromkeys(("verdict", "stalls", "ending", "variable", "turn", "retries"), zero)
    return Search(
        phase=phase,
        x=start,
        centre=centre,
        value=value,
        first_value=worst,
        leg_value=worst,
        unit=unit,
        scale=options.scale,
        size=one,
        length=one,
        other_rise=one,
        own=own,
        **counts,
    )


def _absorb(
    parts: Parts, problem: Problem, search: Search, outputs: Array, wanted: Array
) -> Search:
    value = where(wanted, score_of(problem.config, outputs)[1].fun, np.inf)
    phase, rise = where(wanted, search.phase, Phase.FINISHED), value - search.value
    # A probe becomes the best point only by a gain that counts.
    better = (value < search.value) & (phase != Phase.PROBING)
    search = search._replace(
        centre=where(better, search.x, search.centre), value=where(better, value, search.value)
    )

    def learn(search: Search) -> Search:
        return _follow(
            problem.options, search, parts.learn(_leg(problem.options, search), search.own, value)
        )

    search = when(phase == Phase.SEARCHING, learn, search)
    rare = (phase == Phase.SEEKING) | (wanted & (search.phase == Phase.PROBING))

    def otherwise(search: Search) -> Search:
        probed = _probe(problem.options, search, value, rise, phase == Phase.SEARCHING)
        return select(phase == Phase.SEEKING, _seek(problem.options, search), probed)

    return when(rare, otherwise, search)


def _follow(options: Options, search: Search, progress: Progress) -> Search:
    level = jnp.array(False)
    if options.ftol is not None:
        level = (progress.spread <= options.ftol * jnp.maximum(jnp.abs(search.value), 1.0)) & (
            progress.size < 0.1
        )
    return search._replace(
        phase=where(progress.ended | level, Phase.PROBING, Phase.SEARCHING),
        x=clipped(options, progress.x),
        size=progress.size,
        ending=where(progress.ended, code(Status.CONVERGED), code(Status.FTOL)),
        own=progress.own,
    )


def _seek(options: Options, search: Search) -> Search:
    """Begin a leg if a value is finite, and otherwise look further."""
    n, turn = search.x.size, search.turn
    table = np.random.default_rng(0).uniform(-1, 1, (DIAGONALS, n))
    table[:2] = [[1.0], [-1.0]]
    table *= WIDENING ** (1 + np.arange(DIAGONALS) // 2)[:, None]
    axis = where(indices(n) == turn // 2, where(turn % 2 == 0, search.unit, -search.unit), 0.0)
    beyond = take(jnp.asarray(table, axis.dtype), jnp.clip(turn - 2 * n, 0, DIAGONALS - 1))
    move, found = where(turn < 2 * n, axis, beyond * search.unit), search.value < np.inf
    fixed = largest(search.unit) == 0
    spent = fixed | (~found & (turn >= 2 * n + DIAGONALS))
    return search._replace(
        verdict=where(
            spent, where(found, code(Status.CONVERGED), code(Status.BLOCKED)), search.verdict
        ),
        phase=where(spent, Phase.FINISHED, where(found, Phase.BEGINNING, Phase.SEEKING)),
        x=clipped(options, search.centre + move),
        turn=turn + 1,
    )


def _probe(options: Options, search: Search, value: Array, rise: Array, first: Array) -> Search:
    """Judge the last probe, if this is not the first; then ask for the next, or end the check."""
    free, size = search.unit > 0, jnp.abs(search.centre)
    needed = checking.needed_gain(search.value, jnp.abs(search.first_value))
    if options.ftol is not None:
        needed += where(
            search.ending == code(Status.FTOL),
            options.ftol * jnp.maximum(jnp.abs(search.value), 1),
            0.0,
        )
    gained = ~first & (-rise > needed)
    # A probe that the bounds cut to nothing is the centre again, whose value is recalled.
    rise = where(jnp.all(search.x == search.centre), checking.barred(value), rise)
    retry = ~first & (value == np.inf) & (search.retries < RETRIES)
    second = ~first & ~retry & (search.turn % 2 == 1)
    near = search.length <= checking.NEAR * take(jnp.maximum(size, search.unit), search.variable)
    risen, leaps = checking.judge(rise, search.other_rise, search.value, search.first_value)
    wall = near & ((second & leaps) | (~first & ~retry & (value == np.inf)))

    onward = first | (second & (risen | (search.turn >= 2 * checking.TRIES - 1)))
    later = free & (first | (indices(free.size) > search.variable))
    variable = where(onward, first_true(later), search.variable)
    radius = checking.RADII * take(
        jnp.maximum(_leg(options, search).last, search.size * search.unit), variable
    )
    relative = (options.rhoend <= DEFAULT_RHOEND) & (take(size, variable) > 0)
    length = checking.next_length(
        search.length, take(size, variable), radius, relative, onward, second
    )
    length = where(retry, 1.1 * search.length, length)
    turn = where(onward, np.int32(0), search.turn + (~retry).astype(np.int32))
    ending, ended = where(wall, code(Status.BLOCKED), search.ending), onward & ~later.any()
    asking = search._replace(
        verdict=where(ended, ending, search.verdict),
        phase=where(ended, Phase.FINISHED, Phase.PROBING),
        x=clipped(options, checking.point(search.centre, variable, turn, length)),
        ending=ending,
        variable=variable,
        turn=turn,
        retries=where(retry, search.retries + 1, np.int32(0)),
        length=length,
        other_rise=where(retry, search.other_rise, rise),
    )
    unit = fitted(options, search.x, relative_unit(search.x, search.unit))
    scale = jnp.minimum(options.scale, where(unit > 0, unit / options.rhobeg, np.inf))
    fall = jnp.minimum(search.first_value - value, jnp.abs(value))
    stalls = where(search.leg_value - value < CREEP * fall, search.stalls + 1, np.int32(0))
    again = search._replace(
        verdict=where(stalls >= STALLS, code(Status.BLOCKED), search.verdict),
        phase=where(stalls >= STALLS, Phase.FINISHED, Phase.BEGINNING),
        centre=search.x,
        value=value,
        leg_value=value,
        stalls=stalls,
        unit=unit,
        scale=scale,
    )
    return select(gained, again, asking)


def _propose(parts: Parts, problem: Problem, search: Search, running: Array, _: Any) -> Search:
    options = problem.options

    def begin_leg(search: Search) -> Search:
        leg, fresh = _leg(options, search), search.first_value == np.inf
        progress = parts.start(leg, search.centre, search.value, None)
        if options.known is not None:
            progress = select(
                fresh, parts.start(leg, search.centre, search.value, options.known), progress
            )
        search = search._replace(first_value=where(fresh, search.value, search.first_value))
        return _follow(options, search, progress)

    search = when(running & (search.phase == Phase.BEGINNING), begin_leg, search)
    lost = running & ~(largest(search.x) < np.inf)
    return search._replace(
        verdict=where(lost, code(Status.ROUNDING), search.verdict),
        phase=where(lost, Phase.FINISHED, search.phase),
    )


def _request(search: Search) -> Request:
    waiting = (search.phase == Phase.BEGINNING).astype(np.int32)
    together = (search.phase == Phase.SEARCHING) & search.own.pending.any(axis=-1)
    return Request(search.x, waiting, search.verdict, search.size, together)


def _pending(problem: Problem, search: Search) -> tuple[Array, Array]:
    wanted = search.own.pending & (search.phase == Phase.SEARCHING)
    return clipped(problem.options, search.own.points), wanted


def _sample(problem: Problem, search: Search) -> tuple[Array, Array]:
    return clipped(problem.options, search.own.points), search.own.values < np.inf


def _aim(search: Search, slot: Array, x: Array) -> Search:
    return search._replace(x=x, own=search.own._replace(slot=slot))


def _estimate(problem: Problem, _: Search, x: Array) -> Estimate:
    return Estimate(jnp.full_like(x, np.nan), jnp.full((x.size, x.size), np.nan, x.dtype))


def _reopen(search: Search, old: Options, new: Options) -> Search:
    """A finer tolerance begins another leg."""
    finer = new.rhoend < old.rhoend or (
        search.verdict == Status.FTOL and not (new.ftol is not None and new.ftol >= old.ftol)
    )
    if not (
        finer and search.phase == Phase.FINISHED and search.value < np.inf and search.unit.any()
    ):
        return search
    return search._replace(verdict=code(Status.RUNNING), phase=Phase.BEGINNING)  # type: ignore[arg-type]


def direct_method(parts: Parts) -> Method:
    return Method(
        configure=partial(_configure, parts),
        begin=partial(_begin, parts),
        absorb=partial(_absorb, parts),
        propose=partial(_propose, parts),
        tend=lambda _problem, search, _kind: search,
        request=_request,
        pending=_pending,
        sample=_sample,
        aim=_aim,
        estimate=_estimate,
        reopen=_reopen,
    )
