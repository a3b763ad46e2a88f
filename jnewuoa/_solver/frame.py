"""Between the solver's steps and the user's variables: scale, metric and bounds."""

import jax.numpy as jnp
from jax import Array

from jnewuoa._model import metric as metrics
from jnewuoa._solver.config import Config
from jnewuoa._solver.options import Options
from jnewuoa._solver.state import Frame, State
from jnewuoa._steps.box import Box
from jnewuoa._xla.arrays import divide, largest, matvec, where

# The first radius spans at least this many floating-point numbers, where the box allows.
LEAST_ULPS = 1e3
# The most that `locate` moves a point to put it on a bound: in rounding errors, and in steps.
SNAP_ULPS = 64
SNAP_SHARE = 1e-3


def first_frame(config: Config, x0: Array, options: Options) -> Frame:
    eps = jnp.finfo(x0.dtype).eps
    if options.lower is not None:
        x0 = jnp.clip(x0, options.lower, options.upper)
    unit = jnp.maximum(options.rhobeg * options.scale, LEAST_ULPS * eps * jnp.abs(x0))
    if options.lower is not None:
        unit = jnp.minimum(unit, options.widest * (options.upper - options.lower))
    metric = metrics.identity(config.n, x0.dtype) if config.adaptive else None
    return Frame(x0, x0, unit, metric, jnp.ones((), x0.dtype))


def free_variables(state: State) -> Array:
    """Which variables are not fixed."""
    if state.options.lower is None:
        return jnp.ones(state.config.n, bool)
    return state.frame.unit > 0


def box_of(state: State) -> Box | None:
    """The bounds on a step from x_opt. A fixed variable has none: no step ever moves it."""
    options, frame = state.options, state.frame
    if options.lower is None:
        return None
    lower = divide(options.lower - frame.centre, frame.unit, -jnp.inf)
    return Box(lower, divide(options.upper - frame.centre, frame.unit, jnp.inf), frame.metric)


def locate(state: State, step: Array) -> Array:
    """x_opt + step in the user's variables: inside the box, and exactly on any bound it meets."""
    frame, options, box = state.frame, state.options, box_of(state)
    moves = step if frame.metric is None else matvec(frame.metric.basis, step)
    x = frame.centre + frame.unit * moves
    if box is None:
        return x
    # The offsets carry the rounding errors of earlier, longer steps. A point that misses a bound by
    # no more than those goes onto it, unless that would bend the step.
    rounding = SNAP_ULPS * jnp.finfo(x.dtype).eps * (1.0 + divide(jnp.abs(x), frame.unit))
    low, high = box.touches(moves, jnp.minimum(rounding, SNAP_SHARE * largest(moves)))
    x = jnp.clip(x, options.lower, options.upper)
    return where(low, options.lower, where(high, options.upper, x))


def asked_radius(state: State) -> Array:
    """`rhobeg` in the solver's units: 1, unless a large x0 has widened the first radius."""
    asked, unit = state.options.rhobeg * state.options.scale, state.frame.unit
    return where(unit > asked, asked / unit, 1.0).min()


def last_rho(state: State) -> Array:
    """ρ_end in the solver's units: a step of this length moves no variable by more than rhoend."""
    frame, info = state.frame, jnp.finfo(state.config.dtype)
    spacing = info.eps * divide(jnp.abs(frame.centre), frame.unit, jnp.inf).min()
    wanted = asked_radius(state) * (state.options.rhoend / state.options.rhobeg)
    wanted = jnp.maximum(wanted, 2.0 * spacing)
    if frame.metric is not None:
        wanted /= metrics.reach(frame.metric, free_variables(state))
    return jnp.maximum(wanted, 1.0 / widest_radius(state))


def widest_radius(state: State) -> float:
    """H holds inverse fourth powers of distances, which must neither overflow nor underflow."""
    return float(jnp.finfo(state.config.dtype).max) ** 0.2
