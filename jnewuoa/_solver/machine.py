"""The state machine, on flat arrays. One `advance` consumes one evaluation."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnewuoa._model.inverse import Inverse
from jnewuoa._model.points import Points
from jnewuoa._model.quadratic import Quadratic
from jnewuoa._solver import first_points, noise, plan, stopping
from jnewuoa._solver.chores import do_chores
from jnewuoa._solver.config import Config
from jnewuoa._solver.frame import asked_radius, first_frame, locate, widest_radius
from jnewuoa._solver.learn import learn
from jnewuoa._solver.options import Options, are_valid
from jnewuoa._solver.state import (
    Chore,
    History,
    Noise,
    Phase,
    Radii,
    Record,
    State,
    Trial,
    Upkeep,
    update,
)
from jnewuoa._solver.status import Status
from jnewuoa._xla.arrays import put, take, where
from jnewuoa._xla.control import select, when

# Each pass that asks for no value cuts a radius by a tenth, so far fewer than this can occur.
MAX_PASSES = 1000


def begin(config: Config, x0: Array, options: Options) -> State:
    """The state that asks for F(x0)."""
    n, m, dtype = config.n, config.slots, config.dtype

    def full(value: float, *shape: int) -> Array:
        return jnp.full(shape, value, dtype)

    zero, no = jnp.int32(0), jnp.array(False)
    frame = first_frame(config, x0, options)
    history = History(full(np.nan, config.history, n), full(np.nan, config.history))
    state = State(
        config=config,
        options=options,
        status=zero,
        phase=zero,
        record=Record(
            frame.start, full(np.inf), zero, zero, zero, history if config.history else None
        ),
        trial=Trial(frame.start, full(0, n), zero, zero),
        frame=frame,
        radii=Radii(
            full(1), no, full(1), full(0), full(-1), no, no, full(np.inf, 3), full(np.inf), zero
        ),
        upkeep=Upkeep(zero, jnp.zeros(m, bool), zero, zero, full(0), full(0), zero, zero),
        noise=Noise(full(np.inf), full(0), full(0), no, full(0, n)) if config.noisy else None,
        points=Points(full(0, n, m), full(np.inf, m), jnp.zeros(m, bool), zero, full(0, m)),
        alphas=full(0, m),
        inverse=Inverse(full(0, config.rank, m), full(0, n, m), full(0, n, n)),
        model=Quadratic(full(0, n), full(0, n, n), full(0, m)),
    )
    state = update(state, radii={"last": options.rhoend * asked_radius(state) >= options.rhobeg})
    return stopping.halt(first_points.lay_out(state), ~are_valid(x0, options), Status.INVALID)


def wants_value(state: State) -> Array:
    """Whether the run is waiting for F at its trial point."""
    return ~state.done & is_settled(state)


def next_point(state: State) -> Array:
    """The trial point, or the best point if the run wants no value."""
    return where(wants_value(state), state.trial.x, state.record.x)


def advance(state: State, value: Array, chores: Array | None = None) -> State:
    """Take in the value, if the run wants one, and choose the next point.

    If `chores` is false, a run that needs one is left unsettled: lanes side by side save up their
    chores and do them together.
    """
    return settle(absorb(state, value), chores)


def absorb(state: State, value: Array) -> State:
    wanted = wants_value(state)
    state = update(state, record=note(state.record, state.trial.x, value, wanted))
    value = where(jnp.isfinite(value), value, jnp.inf)
    phase = where(wanted, state.phase, Phase.FINISHED)
    state = when(phase == Phase.FIRST_POINT, lambda s: first_points.store(s, value), state)
    stepped = (phase == Phase.TRUST_POINT) | (phase == Phase.GEOMETRY_POINT)
    state = learn(state, value, stepped)
    extra = phase == Phase.EXTRA_POINT
    if state.noise is not None:
        state = select(extra, noise.remeasured(state, value), state)
    return update(state, phase=where(extra, Phase.REDUCE, state.phase))


def note(record: Record, x: Array, value: Array, wanted: Array) -> Record:
    """Count an evaluation, and keep it if it is the best."""
    finite = jnp.isfinite(value)
    better = wanted & finite & (value < record.fun)
    history = record.history
    if history is not None:
        index = jnp.minimum(record.nfev, history.fun.size - 1)
        fits = wanted & (index == record.nfev)
        history = History(
            *(
                put(part, index, where(fits, new, take(part, index)))
                for part, new in zip(history, (x, value), strict=True)
            )
        )
    return record._replace(
        x=where(better, x, record.x),
        fun=where(better, value, record.fun),
        nfev=record.nfev + wanted.astype(np.int32),
        nfailed=record.nfailed + (wanted & ~finite).astype(np.int32),
        history=history,
    )


def is_settled(state: State) -> Array:
    """Whether the run waits for a value or has finished."""
    return (state.phase <= Phase.FINISHED) & (state.upkeep.chore == Chore.NONE)


def settle(state: State, chores: Array | None) -> State:
    """Go round the flow chart until a value of F is needed or the run ends."""
    running = ~state.done

    def due(state: State, phase: np.int32) -> Array:
        return (state.phase == phase) & (state.upkeep.chore == Chore.NONE)

    def busy(carry: tuple[Array, State]) -> Array:
        passes, state = carry
        able = True if chores is None else chores | (state.upkeep.chore == Chore.NONE)
        return ~is_settled(state) & able & (passes < MAX_PASSES)

    def one_pass(carry: tuple[Array, State]) -> tuple[Array, State]:
        passes, state = carry
        state = when(due(state, Phase.PLAN_TRUST), plan.plan_trust_step, state)
        state = when(due(state, Phase.REVIEW), plan.review, state)
        state = when(due(state, Phase.REDUCE), plan.reduce_rho, state)
        pending = state.upkeep.chore != Chore.NONE
        state = when(pending if chores is None else pending & chores, do_chores, state)
        return passes + 1, when(due(state, Phase.PLAN_GEOMETRY), plan.plan_geometry_step, state)

    passes, state = lax.while_loop(busy, one_pass, (jnp.int32(0), state))
    x = where(running, locate(state, state.trial.step), state.trial.x)
    lost = ~jnp.isfinite(x).all() | ~(state.radii.radius < widest_radius(state))
    lost = (lost & wants_value(state)) | (passes == MAX_PASSES)
    state = stopping.halt(update(state, trial={"x": x}), lost, Status.ROUNDING)
    status = stopping.by_record(state)
    return update(state, status=where(running & is_settled(state), status, state.status))
