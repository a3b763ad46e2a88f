"""Earning a success: where there is cause for doubt, move each variable alone before ending.

A trust region can shrink to nothing far from a minimum, if one variable is so stiff that it hides
the others, or if F is too coarse to show a slope. On a gain the run starts again from there, and
finds its units afresh. `checking.py` has the rules of a probe.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._methods import checking
from jnewuoa._methods.checking import GROWTH, RADII, SHARE, TRIES
from jnewuoa._methods.trust_region import gauge
from jnewuoa._methods.trust_region.frame import (
    free_variables,
    is_cut_short,
    last_rho,
    resolution,
    with_unit,
)
from jnewuoa._methods.trust_region.merit import centre_outputs, held, objective_of
from jnewuoa._methods.trust_region.polytope import sized
from jnewuoa._methods.trust_region.state import Chore, Differences, Phase, Probe, Search, update
from jnewuoa._model.metric import identity
from jnewuoa._problem.config import Config
from jnewuoa._problem.limits import kept_rows, rounding_of, violations
from jnewuoa._problem.options import DEFAULT_RHOEND
from jnewuoa._problem.problem import Problem
from jnewuoa._problem.status import Status, code
from jnewuoa._problem.units import fitted, relative_unit
from jnewuoa._xla.arrays import first_true, indices, largest, put, take, where
from jnewuoa._xla.control import select, when

# After this many evaluations for each variable, the probes add under 3% and are always made.
LONG_RUN = 70
# A start that has lowered F by less than this share is creeping.
CREEP = 1e-3
# An ending with a greater ρ than this is early.
EARLY = 1e-3
# Values at the last radius that vary this many times more than a parabola's are rough.
ROUGH = 1e3
# Slopes there that are this many times those of the first points are steep.
STEEP = 1e2
# Beside a bound, slopes up to this many times those are usual.
PINNED_SLOPE = 10.0
# The slopes of the outputs on the two sides of a probe disagree if they differ by this share.
CROOKED = 0.1


def idle(dtype: np.dtype) -> Probe:
    zero, real, no = jnp.int32(0), jnp.zeros((), dtype), jnp.array(False)
    return Probe(zero, zero, zero, real, real, real, no, no)


def unmeasured(config: Config) -> Differences | None:
    if not config.is_vector:
        return None
    unknown = jnp.full((config.n, config.outputs), np.nan, config.dtype)
    return Differences(unknown, unknown[0], jnp.array(False))


def _is_worse(problem: Problem, search: Search, x: Array, outputs: Array) -> Array:
    """The rows that a point violates more than x_opt does."""
    config, limits, sizes = problem.config, problem.options.limits, held(search).sizes
    assert limits is not None
    here = violations(config, limits, search.frame.centre, centre_outputs(search), sizes)[0]
    return violations(config, limits, x, outputs, sizes)[0] > here + rounding_of(limits, x, sizes)


def fair_value(problem: Problem, search: Search, value: Array) -> Array:
    """A probe that leaves the constraints is no gain. It rises as far as F changes, so that only a
    leap in F makes it a wall."""
    if not problem.config.rows:
        return value
    worse = _is_worse(problem, search, search.trial.x, held(search).latest).any()
    there, here = (
        objective_of(problem.config, o) for o in (held(search).latest, centre_outputs(search))
    )
    best, info = search.points.best_value, jnp.finfo(value.dtype)
    rise = jnp.maximum(jnp.abs(there - here), 16 * info.eps * jnp.abs(best) + info.tiny)
    return where(worse & (value < jnp.inf), best + rise, value)


def _measure(search: Search) -> tuple[Search, Array]:
    """Note the outputs' slopes toward the last probe, and say if its two sides disagree."""
    kept, known, probe = search.outputs, search.differences, search.probe
    assert kept is not None and known is not None
    move = take(search.trial.x - search.frame.centre, probe.variable)
    slopes = (kept.latest - centre_outputs(search)) / move
    slopes = where(probe.value < checking.barred(probe.value), slopes, jnp.nan)
    sides = largest(known.first) < jnp.inf, largest(slopes) < jnp.inf
    mean = where(
        sides[0] & sides[1], 0.5 * (known.first + slopes), where(sides[0], known.first, slopes)
    )
    second = (search.phase != Phase.FINISHED) & (probe.turn % 2 == 1)
    jacobian = put(
        known.jacobian, probe.variable, where(second, mean, take(known.jacobian, probe.variable))
    )
    crooked = second & (largest(known.first - slopes) > CROOKED * largest(mean))
    return update(search, differences={"jacobian": jacobian, "first": slopes}), crooked


def _exceeds(search: Search, slope: Array | float, bend: Array | float) -> Array:
    """Whether F has risen faster than this with the distance from x_opt, in its first size."""
    points, radii, frame = search.points, search.radii, search.frame
    rises = jnp.append(points.excess, radii.greatest_rise)
    lengths = jnp.maximum(jnp.append(jnp.sqrt(points.distances), 0.0), radii.rho)
    size = jnp.minimum(frame.value_unit, frame.height)
    return jnp.any(rises > size * lengths * (slope + bend * lengths))


def _has_doubt(problem: Problem, search: Search) -> Array:
    frame, radii, value = search.frame, search.radii, jnp.abs(search.points.best_value)
    free = free_variables(problem.options, frame)
    spread = jnp.maximum(largest(search.points.excess), radii.greatest_rise)
    size = jnp.abs(frame.centre)
    long_run = problem.nfev >= LONG_RUN * jnp.sum(free, dtype=np.int32)
    flat = spread <= 16 * jnp.finfo(value.dtype).eps * value
    pinned = jnp.array(False)
    if (lower := problem.options.lower) is not None:
        pinned = jnp.any(free & ((frame.centre == lower) | (frame.centre == problem.options.upper)))
    # Away from a bound that holds, F rises with a slope.
    rough = _exceeds(search, where(pinned, PINNED_SLOPE, 0.0), ROUGH)
    outgrown = jnp.any(free & (size * SHARE > 0.1 * frame.unit))
    doubt = long_run | flat | rough | outgrown | frame.uneven
    doubt |= search.verdict == code(Status.ROUNDING)
    doubt |= pinned & (radii.rho > EARLY)  # early on, one far point may pin a variable
    # A fit needs them for its Jacobian, and linear equalities for their multipliers.
    if search.outputs is not None:
        flattened = search.outputs.dimension < jnp.sum(free, dtype=np.int32)
        doubt |= flattened | (problem.config.residuals is not None)
    return doubt if search.noise is None else doubt & (search.noise.level == 0)


def _needed_gain(problem: Problem, search: Search) -> Array:
    options, probe, value = problem.options, search.probe, jnp.abs(search.points.best_value)
    first = where(
        search.frame.uneven, 0.0, jnp.minimum(search.frame.height, search.frame.value_unit)
    )
    needed = checking.needed_gain(value, first)
    if options.ftol is not None:
        allowed = options.ftol * jnp.maximum(value, 1.0)
        needed += where(probe.verdict == code(Status.FTOL), allowed, 0.0)
    if options.gtol is not None:
        needed += where(probe.verdict == code(Status.GTOL), options.gtol * probe.length, 0.0)
    return needed


def verify(problem: Problem, search: Search) -> Search:
    """Begin the probes, or judge the last one; then ask for the next, start again or end."""
    options, frame, probe = problem.options, search.frame, search.probe
    value, free = search.points.best_value, free_variables(options, frame)
    beginning, places = search.phase == Phase.FINISHED, indices(free.size)
    sizes, radii = jnp.abs(frame.centre), RADII * search.radii.rho * resolution(frame)

    rise, second = probe.value - value, probe.turn % 2 == 1
    gained = ~beginning & (-rise > _needed_gain(problem, search))
    risen, leaps = checking.judge(rise, probe.other_rise, value, frame.first_value)
    near = probe.length <= checking.NEAR * take(jnp.maximum(sizes, frame.unit), probe.variable)
    wall = second & leaps & near
    # Failures on both sides may be bad luck once, but not twice. Far along a level line they are
    # only overflow.
    failed = jnp.minimum(rise, probe.other_rise) == jnp.inf
    wall |= second & failed & (probe.turn > 1) & (near | (probe.turn == 3))
    risen &= ~failed | (probe.turn > 1)

    enough, shorter = risen | (probe.turn >= 2 * TRIES - 1), jnp.array(False)
    if search.differences is None:
        # A very long run can afford a second look, which sees out of a narrow pocket.
        enough &= (probe.turn > 1) | (problem.nfev < 2 * LONG_RUN * jnp.sum(free, dtype=np.int32))
    else:
        search, crooked = _measure(search)
        shorter = crooked & risen & (probe.turn == 1)
        enough &= ~shorter
        known = search.differences.crooked  # type: ignore[union-attr]
        search = update(
            search,
            differences={
                "crooked": (known & (~beginning | probe.passed)) | (crooked & enough & risen)
            },
        )
    onward = beginning | (second & enough)
    later = free & (beginning | (places > probe.variable))
    variable = where(onward, first_true(later), probe.variable)
    size, radius = take(sizes, variable), take(radii, variable)
    # An accuracy that the user has made coarser than the default is not second-guessed.
    relative = (options.rhoend <= DEFAULT_RHOEND) & (size > 0)
    if search.outputs is not None:  # a difference needs more than rounding errors to go on
        radius = jnp.minimum(radius, take(RADII * last_rho(options, frame) * frame.unit, variable))
        relative &= size > radius
    else:  # a variable that is zero to the accuracy asked has no size, unless it is stiff
        relative &= (size > radius) | frame.uneven | _exceeds(search, STEEP, 0.0)
    length = checking.next_length(probe.length, size, radius, relative, onward, second)
    probe = Probe(
        verdict=where(beginning, search.verdict, probe.verdict),
        variable=variable,
        turn=where(onward, np.int32(0), probe.turn + 1),
        length=where(shorter, probe.length / GROWTH, length),
        value=jnp.full_like(value, checking.barred(value)),
        other_rise=rise,
        wall=where(beginning, probe.wall & probe.passed, probe.wall | wall),
        passed=probe.passed,
    )
    x = checking.point(frame.centre, variable, probe.turn, probe.length)
    barred = ~(largest(x) < jnp.inf)
    if options.lower is not None:
        inside = jnp.clip(x, options.lower, options.upper)
        # The bound itself is tried once, and not again with each longer probe.
        gap = largest(inside - frame.centre)
        barred |= (gap == 0) | ((probe.turn > 1) & (gap * GROWTH <= probe.length))
        x = inside
    if (kept := kept_rows(problem.config)).any():
        barred |= jnp.any(kept & _is_worse(problem, search, x, centre_outputs(search)))
    asking = update(
        search,
        verdict=code(Status.RUNNING),
        phase=Phase.PROBE_POINT,
        trial={"x": x},
        probe=probe,
        upkeep={"chore": where(barred, Chore.VERIFY, Chore.NONE)},
    )

    ended = where(beginning, probe.passed | ~_has_doubt(problem, search), onward & ~later.any())
    # Beside a wall each new start may gain little more than its probe did, and so go on for ever.
    creeping = gained & probe.wall & (frame.first_value - value < CREEP * jnp.abs(value))
    gained, ended = gained & ~creeping, ended | creeping
    finished = update(
        search,
        verdict=where(probe.wall, code(Status.BLOCKED), probe.verdict),
        phase=Phase.FINISHED,
        probe=probe._replace(passed=jnp.array(True)),
        upkeep={"chore": Chore.NONE},
    )
    unreached = beginning & is_cut_short(options, frame)
    best = where(gained, search.trial.x, frame.centre), where(gained, search.probe.value, value)
    again = partial(_start_again, problem, *best, gained)
    return when(gained | unreached, again, select(ended, finished, asking))


def _start_again(problem: Problem, x: Array, value: Array, moved: Array, search: Search) -> Search:
    options, frame, one = problem.options, search.frame, jnp.ones_like(value)
    guess = relative_unit(x, frame.unit)
    if problem.config.linear:
        guess = sized(problem.config, options, x, guess, frame.unit)
    frame = frame._replace(centre=x, metric=frame.metric and identity(x.size, x.dtype))
    frame = with_unit(options, frame, fitted(options, x, guess))
    if search.outputs is not None:  # all that it has learnt is in the old units
        names = ("models", "weights", "penalty", "multipliers", "trusted")
        forgotten = {
            name: jax.tree.map(jnp.zeros_like, getattr(search.outputs, name)) for name in names
        }
        centre = where(moved, search.outputs.latest, centre_outputs(search))
        value, values = (
            objective_of(problem.config, centre),
            put(search.outputs.values, search.points.best, centre),
        )
        search = update(search, outputs=forgotten | {"values": values})
    return update(
        search,
        verdict=code(Status.RUNNING),
        phase=Phase.PLAN_TRUST,
        frame=frame,
        radii={"rho": one, "radius": one, "last": np.False_, "short": np.False_},
        points={"values": jnp.full_like(search.points.values, value)},
        # A wall beside x would make a unit tiny, and linear models could not make up for that.
        gauge=gauge.opened(frame.unit, jnp.array(not problem.config.simplex)),
        probe=idle(x.dtype),
        upkeep={"chore": Chore.RESTART, "restarts": np.int32(0)},
    )
