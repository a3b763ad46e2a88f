"""All the runs of a call: those that wait for a lane, and those that have ended."""

import operator
import threading
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jnewuoa._drivers.stepped.packing import Packed, pack, stacked, unpack
from jnewuoa._drivers.stepped.solver import Solver
from jnewuoa._drivers.stepped.stack import NFEV, Run, Stack, result_of
from jnewuoa._problem.config import Config
from jnewuoa._problem.evaluation import Score, best_among, is_better
from jnewuoa._problem.options import Options
from jnewuoa._problem.status import Status
from jnewuoa._run.record import ConstrainedHistory, History, history_shapes
from jnewuoa._run.result import Result, Runs
from jnewuoa._run.state import State


def without_history(state: State) -> State:
    return replace(state, record=state.record._replace(history=None))


def first_states(solver: Solver, starts: np.ndarray, options: Options) -> list[Packed]:
    begin, width = solver.program("begin"), solver.width
    padded = np.pad(starts, ((0, -len(starts) % width), (0, 0)), mode="edge")
    stacks = (begin(part, options)[0] for part in padded.reshape(-1, width, starts.shape[1]))
    lanes = (lane for stack in stacks for lane in zip(*map(np.asarray, stack), strict=True))
    return list(lanes)[: len(starts)]


class _Leader(NamedTuple):
    number: int
    score: Score
    run: Any

    def beats(self, other: "_Leader") -> bool:
        """A tie goes to the earlier start, so the order of finishing does not matter."""
        tie = not is_better(other.score, self.score) and self.number < other.number
        return bool(tie or is_better(self.score, other.score))


class Ledger:
    """With `keeps` it holds every run's state, and otherwise only the best one's."""

    def __init__(
        self, solver: Solver, config: Config, starts: np.ndarray, options: Options, keeps: bool
    ) -> None:
        self.solver, self.config, self.keeps, self.count = solver, config, keeps, len(starts)
        self._starts, self._options = starts, options
        self._claimed, self._lock = 0, threading.Lock()
        counts = np.zeros((2, self.count), np.int32)
        self.runs = Runs(np.empty_like(starts), np.empty(self.count, starts.dtype), *counts)
        self._resumed = False
        self._kept: dict[int, Run] = {}
        self._leader: _Leader | None = None

    def take_over(self, states: list[State]) -> None:
        """Go on from these states, and not from the starts."""
        self.config, self._resumed = states[0].config, True
        for number, state in enumerate(states):
            packed = pack(without_history(state), self.solver.real, xp=np)
            made = operator.itemgetter(slice(int(state.record.nfev)))
            self._kept[number] = Run(packed, jax.tree.map(made, state.record.history), None, None)

    def _waiting(self, numbers: list[int]) -> list[Run]:
        new = [number for number in numbers if number not in self._kept]
        states = first_states(self.solver, self._starts[new], self._options) if new else ()
        fresh = {
            number: Run(one, None, None, None) for number, one in zip(new, states, strict=True)
        }
        if self.keeps:
            self._kept.update(fresh)
        return [fresh.get(number) or self._kept[number] for number in numbers]

    @property
    def unclaimed(self) -> int:
        return self.count - self._claimed

    def close(self) -> None:
        """Mark the starts that wait as never run. Resumed runs report for themselves."""
        with self._lock:
            rest, self._claimed = (
                slice(self._claimed, None),
                self._claimed if self._resumed else self.count,
            )
        if not self._resumed:
            self.runs.x[rest], self.runs.fun[rest] = self._starts[rest], np.nan
            self.runs.status[rest] = Status.MAXTIME

    def fill(self, stack: Stack, most: int) -> None:
        """Put up to this many waiting runs into free lanes."""
        free = np.flatnonzero(stack.numbers < 0)[:most]
        with self._lock:
            numbers = np.arange(self._claimed, min(self._claimed + len(free), self.count))
            self._claimed += len(numbers)
        if len(numbers):
            states, histories, *_ = zip(*self._waiting(numbers.tolist()), strict=True)
            stack.load(free[: len(numbers)], numbers, states, histories)

    def retire(self, stack: Stack, lanes: np.ndarray) -> None:
        """Note how the runs in these lanes ended, and free the lanes."""
        numbers, (x, score), runs = stack.numbers[lanes], stack.best(lanes), self.runs
        runs.x[numbers], runs.fun[numbers] = x, np.where(score.is_failure, np.nan, score.fun)
        runs.nfev[numbers], runs.status[numbers] = stack.summary[lanes, NFEV], stack.status(lanes)
        order = np.argsort(numbers)
        place = order[best_among(jax.tree.map(lambda part: part[order], score), np.True_, np)]
        rival = _Leader(int(numbers[place]), jax.tree.map(lambda part: part[place], score), None)
        with self._lock:
            if self._leader is None or rival.beats(self._leader):
                self._leader = rival._replace(run=stack.run(lanes[place]))
        for number, lane in zip(numbers.tolist(), lanes, strict=True) if self.keeps else ():
            self._kept[number] = stack.run(lane)._replace(aux=None)
        stack.numbers[lanes] = -1

    def best(self) -> Result:
        assert self._leader is not None
        return result_of(self.solver, self._leader.run)

    def state(self, stacks: list[Stack]) -> State:
        """All the runs as a batch in NumPy arrays, with every evaluation that has arrived."""
        runs = self._waiting(list(range(self.count)))
        for stack in (stack.flushed() for stack in stacks):
            for lane in np.flatnonzero(stack.numbers >= 0).tolist():
                runs[stack.numbers[lane]] = stack.run(lane)
        state: Any = unpack(stacked([run.packed for run in runs]), self.solver.template)
        status = [
            own if run.status is None else run.status
            for run, own in zip(runs, state.status, strict=True)
        ]
        record = state.record._replace(history=self._histories(runs))
        return replace(state, config=self.config, status=np.array(status, np.int32), record=record)

    def _histories(self, runs: list[Run]) -> Any:
        """Those of these runs, padded with NaN and stacked."""
        if not (config := self.config).history:
            return None
        shapes = history_shapes(config)
        parts = [np.full((len(runs), *shape), np.nan, config.dtype) for shape in shapes]
        for number, run in enumerate(runs):
            for part, own in zip(parts, run.history or (), strict=False):
                part[number, : len(own)] = own
        return (ConstrainedHistory if config.rows else History)(*parts)


def only(state: State) -> State:
    """The one member of a batch."""
    return jax.tree.map(lambda leaf: leaf[0, ...], state)
