"""The state machine, on flat arrays. One `advance` consumes one evaluation."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnewuoa._methods.table import METHODS
from jnewuoa._problem.config import Config
from jnewuoa._problem.evaluation import Evaluation
from jnewuoa._problem.options import Options, are_valid
from jnewuoa._problem.problem import Problem
from jnewuoa._problem.status import Status, code
from jnewuoa._run.memory import are_new, first_memory, recall, remember
from jnewuoa._run.record import first_record, note, rejudged, reported, with_best_known
from jnewuoa._run.state import State, method_of, problem_of, request_of
from jnewuoa._xla.arrays import where

# A method that asks for this many known points in a row pays for the next, so the run must end.
MAX_RECALLS = 100


class _Turn(NamedTuple):
    search: Any
    outputs: Array
    wanted: Array
    left: Array


def begin(config: Config, x0: Array, options: Options) -> State:
    """The state that asks for F(x0)."""
    start = x0 if options.lower is None else jnp.clip(x0, options.lower, options.upper)
    record = first_record(config, start)
    if options.known is not None:
        record = with_best_known(Problem(config, options, record.nfev), record)
    search = METHODS[config.method].begin(Problem(config, options, record.nfev), start)
    verdict = METHODS[config.method].request(search).verdict
    if config.linear:  # the result of a run that may evaluate nothing
        record = record._replace(x=METHODS[config.method].request(search).x)
    status = where(are_valid(x0, options), verdict, code(Status.INVALID))
    return State(config, options, status, record, first_memory(config, options.known), search)


def wants_value(state: State) -> Array:
    """Whether the run is waiting for F at its method's point."""
    return ~state.done & request_of(state).settled


def next_point(state: State) -> Array:
    """The method's point, or the best point if the run wants no value."""
    return where(wants_value(state), request_of(state).x, reported(state.record, state.status).x)


def advance(
    state: State, evaluation: Evaluation, chores: Array | bool = True, offered: Any = True
) -> State:
    """Take in the evaluation, if it is offered and the run wants one, and choose the next point.

    If `chores` is false, a run that needs one is left unsettled: lanes side by side save up their
    chores and do them together.
    """
    wanted, running, x = wants_value(state) & offered, ~state.done, request_of(state).x
    if state.memory is not None:
        memory = remember(
            state.config, state.memory, state.record.nfev, x, evaluation.outputs, wanted
        )
        state = replace(state, memory=memory)
    state = replace(
        state, record=note(problem_of(state), state.record, request_of(state), evaluation, wanted)
    )
    state = replace(state, search=_next_search(state, evaluation.outputs, wanted, chores))
    state = replace(state, record=rejudged(problem_of(state), state.record, request_of(state)))
    concluded = running & request_of(state).settled
    return replace(state, status=where(concluded, status_of(state), state.status))


def _next_search(state: State, outputs: Array, wanted: Array, chores: Array | bool) -> Any:
    """The search after it takes in the outputs, and those of any known point that it asks for."""
    method, problem, memory, running = (
        method_of(state),
        problem_of(state),
        state.memory,
        ~state.done,
    )

    def turn(search: Any, outputs: Array, wanted: Array) -> Any:
        search = method.absorb(problem, search, outputs, wanted)
        return method.propose(problem, search, running, chores)

    if memory is None:
        return turn(state.search, outputs, wanted)

    def turn_and_recall(carry: _Turn) -> _Turn:
        search = turn(carry.search, carry.outputs, carry.wanted)
        request = method.request(search)
        known, outputs = recall(memory, request.x, carry.outputs)
        known &= running & request.settled & (request.verdict == code(Status.RUNNING))
        return _Turn(search, outputs, known, where(known, carry.left - 1, np.int32(0)))

    first = _Turn(state.search, outputs, wanted, jnp.int32(MAX_RECALLS))
    return lax.while_loop(lambda carry: carry.left > 0, turn_and_recall, first).search


def tend(state: State, kind: np.int32) -> State:
    """Do the chore that `advance` put off. An `advance` that offers no value must follow."""
    return replace(state, search=method_of(state).tend(problem_of(state), state.search, kind))


def pending(state: State) -> tuple[Array, Array]:
    """Points, and which of them may be evaluated together now, within the budget."""
    points, mask = method_of(state).pending(problem_of(state), state.search)
    if state.memory is not None:
        mask = are_new(state.memory, points, mask)
    return points, mask & (
        jnp.cumsum(mask, dtype=np.int32) <= state.options.maxfev - state.record.nfev
    )


def status_of(state: State, xp: Any = jnp) -> Array:
    """The method's verdict, in the light of the budget, the target and the values seen."""
    record, options, status = state.record, state.options, request_of(state).verdict
    spent = (status == code(Status.RUNNING)) & (record.nfev >= options.maxfev)
    status = xp.where(spent, code(Status.MAXFEV), status)
    finite = ~record.score.is_failure
    reached = finite & (record.fun <= options.ftarget)
    if (infeasibility := record.score.infeasibility) is not None:
        reached &= infeasibility == 0
        # The method may have strayed from a feasible point, which is then no minimum.
        status = xp.where(status == code(Status.INFEASIBLE), code(Status.BLOCKED), status)
        ended = request_of(state).verdict != code(Status.RUNNING)
        status = xp.where(ended & (infeasibility > 0), code(Status.INFEASIBLE), status)
    status = xp.where(reached, code(Status.TARGET), status)
    fruitless = ~finite & (record.nfev > 0) & (status != code(Status.RUNNING))
    return xp.where(fruitless, code(Status.NONFINITE), status)
