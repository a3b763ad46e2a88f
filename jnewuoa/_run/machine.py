"""The state machine, on flat arrays. One `advance` consumes one evaluation."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnewuoa._methods.method import Waiting
from jnewuoa._problem.config import Config
from jnewuoa._problem.evaluation import Evaluation
from jnewuoa._problem.limits import spans_at
from jnewuoa._problem.options import Options, are_valid
from jnewuoa._problem.status import Status, code
from jnewuoa._run.memory import are_new, first_memory, recall, remember, trusted
from jnewuoa._run.record import first_record, forgotten, note, rejudged, reported, with_best_known
from jnewuoa._run.state import State, leader_of, problem_for, problem_of, request_of
from jnewuoa._supervisor import supervisor
from jnewuoa._supervisor.supervisor import Course
from jnewuoa._xla.arrays import where
from jnewuoa._xla.control import when

# A method that asks for this many known points in a row pays for the next, so the run must end.
MAX_RECALLS = 100


class _Turn(NamedTuple):
    course: Course
    outputs: Array
    wanted: Array
    recalls: Array
    onward: Array


def begin(config: Config, x0: Array, options: Options) -> State:
    """The state that asks for F(x0)."""
    start = x0 if options.lower is None else jnp.clip(x0, options.lower, options.upper)
    record = first_record(config, start)
    if options.limits is not None:
        blank = jnp.zeros(config.outputs, config.dtype)
        record = record._replace(spans=spans_at(config, options.limits, start, blank))
    if options.known is not None:
        record = with_best_known(problem_for(config, options, record), record)
    course = leader_of(config).begin(problem_for(config, options, record), start)
    if config.linear:  # the result of a run that may evaluate nothing
        record = record._replace(x=where(record.score.is_failure, course.x, record.x))
    status = where(are_valid(x0, options), course.verdict, code(Status.INVALID))
    return State(config, options, status, record, first_memory(config, options.known), course)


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
    config, asked = state.config, request_of(state)
    running, wanted = ~state.done, wants_value(state) & offered
    if state.memory is not None:
        memory = remember(
            config, state.memory, state.record.nfev, asked.x, evaluation.outputs, wanted
        )
        state = replace(state, memory=memory)
    if (limits := state.options.limits) is not None and state.record.spans is not None:
        spans = where(wanted, spans_at(config, limits, asked.x, evaluation.outputs), 0.0)
        state = replace(
            state, record=state.record._replace(spans=jnp.maximum(spans, state.record.spans))
        )
    if state.options.known is not None:
        retaken = wanted & state.course.watch.distrusts & jnp.all(asked.x == state.record.x)
        state = replace(state, record=forgotten(config, state.record, retaken))
    state = replace(state, record=note(problem_of(state), state.record, asked, evaluation, wanted))
    state = replace(state, course=_next_course(state, evaluation.outputs, wanted, chores))
    state = replace(state, record=rejudged(problem_of(state), state.record, request_of(state)))
    concluded = running & request_of(state).settled
    return replace(state, status=where(concluded, status_of(state), state.status))


def _next_course(state: State, outputs: Array, wanted: Array, chores: Array | bool) -> Course:
    """The course after it takes in the outputs, and those of any known point that it asks for."""
    problem, memory, running = problem_of(state), state.memory, ~state.done
    leader = leader_of(state.config)

    def do_chores(course: Course) -> Course:
        course = leader.tend(problem, course, Waiting.RARE_CHORE)
        return leader.tend(problem, course, Waiting.USUAL_CHORE)

    def turn(carry: _Turn) -> _Turn:
        course, outputs = leader.absorb(problem, *carry[:3]), carry.outputs
        if chores is not False:
            course = when(running & chores & (course.waiting != Waiting.NOTHING), do_chores, course)
        course = leader.propose(problem, course, running)
        waits, known = course.waiting != Waiting.NOTHING, jnp.array(False)
        if memory is not None:
            known, outputs = recall(
                trusted(problem, memory, course.watch.distrusts), course.x, outputs
            )
            known &= (
                ~waits & (course.verdict == code(Status.RUNNING)) & (carry.recalls < MAX_RECALLS)
            )
        onward = running & (known | (waits & chores))
        return _Turn(course, outputs, known, carry.recalls + known.astype(np.int32), onward)

    first = _Turn(state.course, outputs, wanted, jnp.int32(0), jnp.array(True))
    return lax.while_loop(lambda carry: carry.onward, turn, first).course


def tend(state: State, kind: np.int32) -> State:
    """Do the chore that `advance` put off. An `advance` that offers no value must follow."""
    return replace(
        state, course=leader_of(state.config).tend(problem_of(state), state.course, kind)
    )


def pending(state: State) -> tuple[Array, Array]:
    """Points, and which of them may be evaluated together now, within the budget."""
    points, mask = supervisor.pending(problem_of(state), state.course)
    if state.memory is not None:
        mask = are_new(
            trusted(problem_of(state), state.memory, state.course.watch.distrusts), points, mask
        )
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
