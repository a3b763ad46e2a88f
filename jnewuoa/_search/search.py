"""A supervisor of local runs: it starts one after another, and ends by finishing the best point.

   ┌→ SAMPLE: a kind of start asks for its design ─→ a local run ─ it ends, or is given up ┐
   └───────────────────────────────────────────────────────────────────────────────────────┘

Each local run is the ordinary supervisor's, which is shown that run's best point as if it were the
only one. Most are given up long before their check. The last is the best point's own, and its
verdict is the search's.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnewuoa._methods.method import Estimate, Method, Start, Waiting
from jnewuoa._problem.evaluation import constrained, score_of
from jnewuoa._problem.limits import violations
from jnewuoa._problem.options import Options
from jnewuoa._problem.problem import Best, Problem
from jnewuoa._problem.status import Status, code, is_success
from jnewuoa._problem.units import box_widths, search_unit
from jnewuoa._search import archive, draws, kinds
from jnewuoa._search import pace as paces
from jnewuoa._search.archive import Minima, Samples
from jnewuoa._search.cube import from_cube, to_cube
from jnewuoa._search.kinds import WIDEST, Kind, Plan
from jnewuoa._search.pace import Pace
from jnewuoa._supervisor import design as designs
from jnewuoa._supervisor import supervisor
from jnewuoa._supervisor.supervisor import Course, Stage
from jnewuoa._xla.arrays import divide, indices, largest, near_argmax, row, take, where
from jnewuoa._xla.control import NO, select, when

# The kinds of start share the evaluations thus. One that lowers the best is charged only a part.
SHARES, REWARD = (2.0, 1.0, 1.0, 1.0, 0.5), 0.25
# One that only leads to a known minimum is charged this many times over. After such fresh starts in
# a row, up to this many sets of samples go by without one.
REPEAT, MOST_WAITS = 3.0, 3
# Finishing begins with a debt of this many evaluations for each variable.
FINISH_DEBT = 10
# A local run has at most this many evaluations for each variable.
LONGEST = 150
# The last run is kept this many for each variable, or more if finishing the best point took more;
# but at most this share of the budget.
RESERVE, MOST_RESERVED = 40, 0.3
# As shares of the box: a descent this near a known minimum is bound for it, and two that have been
# finished this near each other are one.
NEAR, SAME = 0.01, 1e-4
# The first radius of a run that finishes a point is at least this share of the box, and at most.
FINISH_RADII = 1e-3, 0.02


class Leg(NamedTuple):
    """One local run."""

    start: Array
    radius: Array
    """Its first, as a share of the box."""
    best: Best
    level: Array
    since: Array
    """The count of evaluations when its design went out."""
    record: Array
    """The search's best level then."""
    weight: Array
    """How many descents it stands for: one, or those that led to the point that it finishes."""
    pace: Pace
    given_up: Array
    repeated: Array
    """Whether it has ended at a known minimum."""


class Search(NamedTuple):
    seed: Array
    plan: Plan
    leg: Leg
    is_last: Array
    """Whether the local run is the one whose verdict stands."""
    spent: Array
    turns: Array
    """For each kind of start, what it has been charged and how often it has been used."""
    repeats: Array
    """How many fresh starts in a row have led to known minima."""
    descents: Array
    finishing: Array
    """The evaluations that it took to finish the best point."""
    samples: Samples
    minima: Minima


def _free(problem: Problem) -> Array:
    return jnp.sum(problem.options.lower < problem.options.upper, dtype=np.int32)


def _infeasible(dtype: np.dtype) -> float:
    """The least level of an infeasible point."""
    return 1e-2 * float(np.finfo(dtype).max)


def _by_violation(violation: Array) -> Array:
    return _infeasible(violation.dtype) * (1 + 1e-3 * lax.log(violation)).clip(0.1) * 10


def _level(problem: Problem, course: Course, x: Array, divided: Array) -> Array:
    config, limits = problem.config, problem.options.limits
    score = score_of(config, divided)[1]
    if limits is None:
        return score.fun
    sizes = supervisor.method_of(problem).request(course.descent).sizes
    score = constrained(score, divided, *violations(config, limits, x, divided, sizes))
    return where(score.infeasibility > 0, _by_violation(score.infeasibility), score.fun)


def best_level(problem: Problem, course: Course) -> Array:
    outputs = supervisor.divided(problem, course.watch.divisor, problem.best.outputs)
    return _level(problem, course, problem.best.x, outputs)


def _local(problem: Problem, search: Search) -> Problem:
    best = select(search.is_last, problem.best, search.leg.best)
    return problem._replace(start=search.leg.start, best=best)


def begin(problem: Problem, x0: Array) -> Course:
    config, course, zero = problem.config, supervisor.begin(problem, x0), jnp.int32(0)
    # The start enters the seed, so that the searches of a multistart differ.
    words = lax.bitcast_convert_type(x0.astype(np.float32), draws.WORD)
    words = draws.mixed(words + indices(config.n).astype(draws.WORD))
    seed = draws.mixed(draws.mixed(problem.options.key) + words.sum(dtype=draws.WORD))
    plan, level = kinds.blank(problem), best_level(problem, course)
    pace, no = paces.fresh(config), jnp.array(False)
    leg = Leg(x0, plan.radius, problem.best, level, problem.nfev, level, zero + 1, pace, no, no)
    debt = FINISH_DEBT * (_free(problem) + 1) * (indices(len(SHARES)) == Kind.FINISH)
    search = Search(
        seed,
        plan,
        leg,
        is_last=_free(problem) == 0,
        spent=debt.astype(config.dtype),
        turns=0 * debt,
        repeats=zero,
        descents=zero + 1,
        finishing=zero,
        samples=archive.no_samples(config),
        minima=archive.no_minima(config),
    )
    return course._replace(search=search, start=course.start._replace(radius=1 + 0 * plan.radius))


def _explores(search: Search) -> Array:
    return ~search.is_last & (search.plan.kind != Kind.FINISH)


def _is_late(problem: Problem, search: Search) -> Array:
    """Whether only the last run's evaluations are left, and there is a point for it to finish."""
    maxfev = problem.options.maxfev
    reserve = jnp.maximum(RESERVE * (_free(problem) + 1), search.finishing + search.finishing // 2)
    most = maxfev // 10 * round(10 * MOST_RESERVED)
    reserve = most if problem.config.noisy else jnp.minimum(reserve, most)
    return (maxfev - problem.nfev <= reserve) & (largest(problem.best.outputs) < np.inf)


def _is_due(problem: Problem, course: Course) -> Array:
    """Whether the search has a choice to make. Points that went out together are awaited."""
    search, leg, descending = course.search, course.search.leg, course.stage == Stage.DESCEND
    together = supervisor.method_of(problem).request(course.descent).together
    between = where(descending, ~together, ~course.check.design.pending.any())
    cut = (problem.nfev - leg.since > LONGEST * _free(problem)) | _is_late(problem, search)
    over = _explores(search) & supervisor.has_stopped(problem, course)
    over |= between & (cut | leg.given_up | (course.stage == Stage.SAMPLE))
    return ~search.is_last & (over | (course.stage == Stage.ENDED))


def _held(problem: Problem, course: Course) -> Course:
    waiting = where(_is_due(problem, course), Waiting.RARE_CHORE, course.waiting)
    return course._replace(waiting=waiting)


def absorb(problem: Problem, course: Course, outputs: Array, wanted: Array) -> Course:
    config, search, x, leg = problem.config, course.search, course.x, course.search.leg
    watched = wanted & (course.stage == Stage.DESCEND) & _explores(search)
    course = supervisor.absorb(_local(problem, search), course, outputs, wanted)
    divided = supervisor.divided(problem, course.watch.divisor, outputs)
    level = _level(problem, course, x, divided)
    best = Best(x, outputs, level < _infeasible(config.dtype))
    leg = select(wanted & (level < leg.level), leg._replace(best=best, level=level), leg)

    ending, free = supervisor.method_of(problem).ending(problem, course.descent), _free(problem)
    widths, centre = box_widths(problem.options, ending.x), score_of(config, ending.outputs)[1].fun
    is_close = largest(divide(x - ending.x, widths)) <= 0.5 * leg.radius
    pace = paces.noted(leg.pace, free, score_of(config, divided)[1].fun, centre, is_close)
    known = archive.distances_to(search.minima, ending.x, widths) <= _near(leg)
    given_up = jnp.any(known & (search.minima.levels <= lax.min(centre, leg.level)))
    given_up |= paces.is_hopeless(config, pace, free, best_level(problem, course))
    leg = select(watched, leg._replace(pace=pace, given_up=given_up), leg)
    return _held(problem, course._replace(search=search._replace(leg=leg)))


def _near(leg: Leg) -> Array:
    return jnp.minimum(NEAR, 0.2 * leg.radius)


def propose(problem: Problem, course: Course, running: Array) -> Course:
    return _held(problem, supervisor.propose(_local(problem, course.search), course, running))


def tend(problem: Problem, course: Course, kind: np.int32) -> Course:
    if kind == Waiting.RARE_CHORE:
        due = (course.waiting == kind) & _is_due(problem, course)
        course = when(due, partial(_turn, problem), course)
    course = supervisor.tend(_local(problem, course.search), course, kind)
    # A search that finds nothing to evaluate must end.
    stuck = supervisor.is_stuck(problem, course.watch)
    search = course.search._replace(is_last=course.search.is_last | stuck)
    return _held(problem, course._replace(search=search))


def _turn(problem: Problem, course: Course) -> Course:
    """Take in a design or the end of a local run, and go on to the next of either."""
    search, config = course.search, problem.config
    sampled, late = course.stage == Stage.SAMPLE, _is_late(problem, search)
    best, design = best_level(problem, course), course.check.design
    # A run that holds the best point is left to become the last.
    stays = late & ~sampled & (search.leg.level <= best) & (course.stage != Stage.ENDED)
    end = _end_of(problem, course, best)
    closes = ~sampled & ~stays
    search = when(closes, partial(_closed, problem, end, best), search)

    levels = lax.map(lambda at: _design_level(problem, course, *at), design[:2])
    wanted = kinds.SAMPLES_PER_VARIABLE * _free(problem)
    count = where(sampled & (search.plan.kind == Kind.FRESH), wanted, closes.astype(np.int32))
    places = where(sampled, search.plan.places, row(to_cube(problem.options, end.x)))

    def with_sample(slot: Array, samples: Samples) -> Samples:
        level = where(sampled, take(levels, slot), end.levels)
        return archive.with_sample(samples, take(places, slot), level, sampled)

    samples = lax.fori_loop(np.int32(0), count, with_sample, search.samples)
    choice, used = kinds.chosen(
        problem, search.plan, design.points, levels, samples, search.leg.record
    )
    waits = (search.plan.kind == Kind.FRESH) & (search.turns[0] % (search.repeats + 1) != 0)
    search = search._replace(samples=select(sampled & ~waits, used, samples))
    outputs = take(design.outputs, jnp.maximum(choice.slot, 0))
    outputs = where(choice.slot >= 0, outputs, np.nan if config.is_vector else choice.level)

    starts = sampled & ~waits & (choice.level < np.inf) & ~late
    search = select(starts | stays, search, _charged(problem, search, best))
    shares = where(kinds.available(search.minima, best < np.inf), np.array(SHARES, config.dtype), 0)
    kind = near_argmax(shares / (1 + search.spent))
    finishes = ~starts & ~late & (kind == Kind.FINISH)
    plan, pending = kinds.planned(
        problem, search.minima, kind, take(search.turns, kind), search.seed
    )
    onward = search._replace(
        plan=plan,
        turns=search.turns + (indices(len(SHARES)) == kind).astype(np.int32),
        leg=search.leg._replace(since=problem.nfev, record=best, given_up=NO, repeated=NO),
    )
    search = select(starts | late, search._replace(is_last=late), onward)
    sampling = _sampling(problem, course._replace(search=search), pending)

    slot = _lowest_unfinished(search.minima)
    point = Minima(*(take(part, slot, part.ndim - 1) for part in search.minima))
    search = search._replace(minima=archive.without(search.minima, slot, finishes))
    x = where(late, problem.best.x, where(finishes, point.x, choice.x))
    outputs = where(finishes, np.nan if config.is_vector else point.levels, outputs)
    own = supervisor.divided(problem, course.watch.divisor, problem.best.outputs)
    outputs = where(jnp.all(x == problem.best.x), own, outputs)
    radius = where(starts, choice.radius, where(late, 0.0, point.blurs).clip(*FINISH_RADII))
    weight = where(stays, search.leg.weight, where(finishes, point.counts, starts.astype(np.int32)))
    leg = search.leg._replace(weight=weight)
    search = search._replace(leg=leg, descents=search.descents + starts.astype(np.int32))
    started = _started(problem, course._replace(search=search), x, outputs, radius)
    kept = course._replace(search=search)
    return select(stays, kept, select(starts | finishes | late, started, sampling))


def _design_level(problem: Problem, course: Course, x: Array, outputs: Array) -> Array:
    """A point outside the linear rows is not evaluated. A descent from it begins inside them."""
    config, limits, level = (
        problem.config,
        problem.options.limits,
        _level(problem, course, x, outputs),
    )
    if limits is None or not config.linear:
        return level
    zeros = jnp.zeros(config.outputs, config.dtype)
    excess = violations(config, limits, x, zeros, zeros[config.leading :])[0][: config.linear]
    return where(designs.missed_rows(problem, x).any(), _by_violation(largest(excess)), level)


def _lowest_unfinished(minima: Minima) -> Array:
    return near_argmax(
        where(kinds.unfinished(minima), archive.MINIMA - archive.ranks_of(minima), 0)
    )


def _end_of(problem: Problem, course: Course, best: Array) -> Minima:
    """Where the local run stands, as an entry for the archive."""
    config, search, leg = problem.config, course.search, course.search.leg
    method, ended = supervisor.method_of(problem), course.stage == Stage.ENDED
    x, level = leg.best.x, leg.level
    if config.rows:  # a descent that was given up may not have met its constraints yet
        ending = method.ending(problem, course.descent)
        centre = score_of(config, ending.outputs)[1].fun
        nearly = leg.given_up & (centre > best) & (centre < level)
        x, level = select(nearly, (ending.x, centre), (x, level))
    blur = jnp.clip(3 * WIDEST * method.request(course.descent).radius, SAME, NEAR)
    # The best point stays open to finishing, if its run was cut short.
    tried = ~_explores(search) & (ended | (level > best))
    checked = ended & is_success(course.verdict) & leg.best.is_feasible
    blur = where(tried, 0.0, where(leg.given_up, lax.max(blur, _near(leg)), blur))
    return Minima(x, level, blur, checked, leg.weight)


def _closed(problem: Problem, end: Minima, best: Array, search: Search) -> Search:
    minima, known = archive.with_minimum(
        search.minima, end, box_widths(problem.options, end.x), SAME
    )
    repeats = where(known, jnp.minimum(search.repeats + 1, MOST_WAITS), np.int32(0))
    finished = (search.plan.kind == Kind.FINISH) & (end.levels <= best)
    finishing = where(finished, problem.nfev - search.leg.since, search.finishing)
    return search._replace(
        minima=minima,
        finishing=finishing,
        repeats=where(search.plan.kind == Kind.FRESH, repeats, search.repeats),
        leg=search.leg._replace(repeated=known),
    )


def _charged(problem: Problem, search: Search, best: Array) -> Search:
    leg, dtype = search.leg, problem.config.dtype
    cost = (problem.nfev - leg.since + 1).astype(dtype)
    gained = best < where(leg.record < np.inf, leg.record - SAME * abs(leg.record), np.inf)
    wasted = leg.repeated & (search.plan.kind != Kind.FRESH)
    cost *= (indices(len(SHARES)) == search.plan.kind).astype(dtype)
    return search._replace(
        spent=search.spent + where(gained, REWARD * cost, where(wasted, REPEAT * cost, cost))
    )


def _sampling(problem: Problem, course: Course, pending: Array) -> Course:
    options, plan = problem.options, course.search.plan
    points = lax.map(partial(from_cube, options), plan.places)
    design = course.check.design._replace(points=points, pending=pending)
    design = designs.queued(problem, design, within_rows=True)
    check = course.check._replace(design=design)
    return course._replace(stage=Stage.SAMPLE, verdict=code(Status.RUNNING), check=check)


def _started(problem: Problem, course: Course, x: Array, outputs: Array, radius: Array) -> Course:
    """With a new local run from x, whose outputs may be NaN."""
    config, search, radius = problem.config, course.search, jnp.clip(radius, SAME, WIDEST)
    level = _level(problem, course, x, outputs)
    raw = supervisor.divided(problem, divide(1.0, course.watch.divisor), outputs)
    leg = search.leg._replace(
        start=x,
        radius=radius,
        best=Best(x, raw, level < _infeasible(config.dtype)),
        level=level,
        pace=paces.fresh(config),
        given_up=NO,
    )
    # A radius short of the whole unit tells a descent that it need not look for its units.
    share, one = jnp.minimum(radius / WIDEST, 0.99), jnp.ones_like(radius)
    start = Start(x, outputs, search_unit(problem.options, x), one, share)
    return supervisor.anew(course._replace(search=search._replace(leg=leg)), start)


def estimate(problem: Problem, course: Course, x: Array) -> Estimate:
    """NaN while the descent is elsewhere."""
    found = supervisor.estimate(problem, course, x)
    centre = supervisor.method_of(problem).ending(problem, course.descent).x
    holds = largest(divide(x - centre, box_widths(problem.options, x))) <= SAME
    holds |= course.search.is_last
    names = "gradient", "hessian", "jacobian", "multipliers"
    parts = {name: getattr(found, name) for name in names}
    return found._replace(**jax.tree.map(lambda part: where(holds, part, np.nan), parts))


def reopen(method: Method, course: Course, old: Options, new: Options) -> Course:
    """In NumPy. With a larger budget the search goes on, and then finishes its best point again."""
    course, search = supervisor.reopen(method, course, old, new), course.search
    if not (search.is_last and new.maxfev > old.maxfev and np.any(old.lower < old.upper)):
        return course
    search = search._replace(is_last=NO, plan=search.plan._replace(kind=Kind.FINISH))
    waiting = Waiting.RARE_CHORE if course.stage == Stage.ENDED else course.waiting
    return course._replace(search=search, waiting=waiting)


def inheriting(course: Course, minima: Minima, descents: Array) -> Course:
    """In NumPy: a new search with the minima of one that another version began."""
    is_last = course.search.is_last | (course.stage == Stage.ENDED)
    search = course.search._replace(minima=minima, descents=descents, is_last=is_last)
    return course._replace(search=search)
