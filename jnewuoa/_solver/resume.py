"""Reopening a saved or interrupted run, perhaps with new stopping options. It works in NumPy."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jnewuoa._solver import options as door
from jnewuoa._solver.state import History, Phase, State, code, update
from jnewuoa._solver.status import Status

_ENDS_OF_A_STAGE = (Status.CONVERGED, Status.FTOL, Status.GTOL, Status.BLOCKED)


def reopen(state: State, given: Mapping[str, Any], whole: bool) -> State:
    """One run, ready to go on. Options that would change its course must be as they were.

    `whole` says that the history has missed nothing so far, so that it can grow.
    """
    state = jax.device_get(state)
    door.check_names(given, door.OPTIONS)
    _require_same_course(state, given)
    options = state.options._replace(**door.stopping_options(state.config, given))
    if options.rhoend < state.options.rhoend:
        state = update(state, radii={"last": np.False_})
    state = _extend_history(update(state, options=options), given, whole, int(state.options.maxfev))
    if state.phase != Phase.FINISHED:
        # Only the budget, the target or a callback can have stopped it.
        spent = state.record.nfev >= options.maxfev
        reached = state.record.fun <= options.ftarget
        status = Status.TARGET if reached else Status.MAXFEV if spent else Status.RUNNING
        if spent and not np.isfinite(state.record.fun):
            status = Status.NONFINITE
        return update(state, status=code(status))
    if state.status in _ENDS_OF_A_STAGE and state.upkeep.round < 0:
        return update(state, status=code(Status.RUNNING), phase=Phase.REDUCE)
    return state


def _require_same_course(state: State, given: Mapping[str, Any]) -> None:
    config = state.config
    for name, value in given.items():
        if value is None or name == "history" or name in door.STOPPING_OPTIONS:
            continue
        if name in ("lower", "upper", "scale"):
            default = {"lower": -np.inf, "upper": np.inf, "scale": 1.0}[name]
            value = config.layout.spread(value, name, config.dtype, default)
        elif name == "rhobeg":
            value = np.asarray(value, config.dtype)
        elif name == "dtype":
            value = door.working_dtype(value)
        saved = getattr(state.options if name in state.options._fields else config, name)
        if saved is None or not np.all(saved == value):
            raise ValueError(
                f"The run was started with {name} = {saved}, and cannot go on with {value}. "
                f"Only {', '.join(door.STOPPING_OPTIONS)} may change."
            )


def _extend_history(
    state: State, given: Mapping[str, Any], whole: bool, saved_budget: int
) -> State:
    config, history = state.config, state.record.history
    if history is None:
        if given.get("history"):
            raise ValueError("The run was started without a history, and cannot gain one now.")
        return state
    wanted = whole and (given.get("history") or config.history >= saved_budget)
    extra = max(door.history_length(wanted, state.options.maxfev, config.n) - config.history, 0)
    padded = (
        np.concatenate([part, np.full((extra, *part.shape[1:]), np.nan, part.dtype)])
        for part in history
    )
    config = dataclasses.replace(config, history=config.history + extra)
    return update(state, config=config, record={"history": History(*padded)})
