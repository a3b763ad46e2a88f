"""A stack of runs in lanes, as the host sees it between steps."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jnewuoa._drivers.stepped.packing import length_of
from jnewuoa._drivers.stepped.solver import REST, SETTLE, TELL, TELL_PENDING, Solver
from jnewuoa._methods.method import Waiting
from jnewuoa._problem.config import Config
from jnewuoa._problem.evaluation import Evaluation, Score, parts_of, value_of
from jnewuoa._problem.status import Status
from jnewuoa._run.record import History, Keep, blank_history, history_shapes
from jnewuoa._run.result import Result

# The columns of a `Summary`, and the slot of a request that is not among the pending points.
STATUS, WAITING, TOGETHER, NFEV, KEEPING, POINTS = range(6)
ALONE = -1


class Run(NamedTuple):
    """One run outside a stack."""

    row: np.ndarray
    history: History | None
    aux: Any
    status: Any
    """If it is known: the row does not say whether the host has stopped the run."""


class Errand(NamedTuple):
    """A point that is out for evaluation."""

    stack: "Stack"
    lane: int
    slot: int
    x: np.ndarray


def result_of(solver: Solver, run: Run) -> Result:
    """The flat result, in NumPy arrays."""
    with jax.debug_nans(False), jax.debug_infs(False):
        result = Result(**jax.device_get(solver.program("result")(run.row)))
    return replace(result, aux=run.aux, history=run.history, _status=np.int32(run.status))


class Stack:
    """The history and `aux` lie beside the packed states, so that no step copies them.

    `lanes` is one lane or an array of them. If the stack is `careful`, Ctrl-C at any moment leaves
    it whole, at the cost of a copy in each step.
    """

    def __init__(self, solver: Solver, config: Config, careful: bool, words: Any = None) -> None:
        self.solver, self._config, self._careful = solver, config, careful and solver.width > 1
        self._advance, width, n = solver.program("advance"), solver.width, config.n
        self.numbers = np.full(width, -1)
        """The number of the run in each lane, or -1."""
        self.stopped = np.zeros(width, np.int32)
        """The status with which the host has stopped each, or 0."""
        self._inbox = np.zeros((width, length_of(solver.order)), solver.word)
        self._inbox_reals = self._inbox.view(solver.real)
        self._asked, self._best = slice(POINTS, POINTS + n), slice(POINTS + n, POINTS + 2 * n)
        self._score = slice(self._best.stop, self._best.stop + len(parts_of(config)))
        columns = self._score.stop + (len(history_shapes(config)) - 1) * config.is_vector
        self._now: tuple[Any, np.ndarray] = words, np.ones((width, columns), solver.word)
        self._history = [np.empty((width, *shape), solver.real) for shape in history_shapes(config)]
        self._aux: list[Any] = [None] * width
        self._fallback_aux = list(self._aux)
        self._sent: dict[int, set[int]] = {}
        self._arrived: dict[int, dict[int, tuple[Errand, Evaluation]]] = {}

    @property
    def summary(self) -> np.ndarray:
        return self._now[1]

    def done(self, lanes: Any) -> Any:
        return (self._now[1][lanes, STATUS] | self.stopped[lanes]) != 0

    def running(self) -> np.ndarray:
        return np.flatnonzero((self.numbers >= 0) & ~self.done(slice(None)))

    def finished(self) -> np.ndarray:
        """The lanes whose runs have ended, with no point still out."""
        lanes = np.flatnonzero((self.numbers >= 0) & self.done(slice(None)))
        return lanes[[lane not in self._sent for lane in lanes.tolist()]] if self._sent else lanes

    def asked(self, lanes: Any) -> np.ndarray:
        return self._now[1].view(self.solver.real)[lanes, self._asked]

    def best(self, lanes: Any) -> tuple[np.ndarray, Score]:
        """The best points and their scores."""
        reals = self._now[1].view(self.solver.real)[lanes]
        parts = zip(parts_of(self._config), reals[:, self._score].T, strict=True)
        return reals[:, self._best], Score(**dict(parts))

    def status(self, lanes: Any) -> Any:
        status, stopped = self.summary[lanes, STATUS], self.stopped[lanes]
        return np.where((stopped != 0) & np.isin(status, (0, Status.MAXFEV)), stopped, status)

    def load(
        self, lanes: np.ndarray, numbers: np.ndarray, rows: np.ndarray, histories: Any
    ) -> None:
        words = self._now[0]
        words = np.repeat(rows[:1], len(self.numbers), 0) if words is None else np.array(words)
        words[lanes], self.stopped[lanes] = rows, 0
        for lane, history in zip(lanes.tolist(), histories, strict=True):
            self._aux[lane] = self._fallback_aux[lane] = None
            for ours, saved in zip(self._history, history or (), strict=False):
                ours[lane] = saved
        self._inbox[:, 0] = REST
        self._step(words)
        self.numbers[lanes] = numbers

    def run(self, lane: int) -> Run:
        history = blank_history(self._config, np)
        for kept, ours in zip(history or (), self._history, strict=False):
            kept[: self.summary[lane, NFEV]] = ours[lane, : self.summary[lane, NFEV]]
        row = np.asarray(self._now[0])[lane].copy()
        aux = (
            self._fallback_aux if self.summary[lane, KEEPING] & Keep.REPORT_FALLBACK else self._aux
        )
        return Run(row, history, aux[lane], int(self.status(lane)))

    def tell(self, lanes: Any, evaluation: Evaluation, slots: Any = None, x: Any = None) -> None:
        """Take in the outputs at the points that were asked for, or at pending ones.

        For an array of lanes, `evaluation.aux` is a function of the place in that array.
        """
        inbox, n = self._inbox, self._config.n
        inbox[:, 0] = REST
        inbox[lanes, 0], inbox[lanes, 1] = TELL, evaluation.raised
        self._inbox_reals[lanes, 3 + n :] = evaluation.outputs
        if slots is not None:
            inbox[lanes, 0], inbox[lanes, 2] = np.where(slots == ALONE, TELL, TELL_PENDING), slots
            self._inbox_reals[lanes, 3 : 3 + n] = x
        if self._config.history:
            self._record(lanes, self.asked(lanes) if x is None else x, evaluation.outputs)
        self._step(np.asarray(self._now[0]) if self._careful else self._now[0])
        if self._config.history and self._config.is_vector:
            self._record_latest(np.atleast_1d(lanes))
        if self._config.has_aux:
            self._keep_aux(lanes, evaluation.aux)

    def _step(self, words: Any) -> None:
        inbox = self._inbox
        words, summary = self._advance(inbox, words)
        while np.count_nonzero(waiting := (summary := np.asarray(summary))[:, WAITING]):
            if np.count_nonzero(rare := waiting == Waiting.RARE_CHORE):
                inbox[:, 0] = SETTLE * rare
                words = self.solver.program("rare")(inbox, words)[0]
            inbox[:, 0] = SETTLE * (waiting != Waiting.NOTHING)
            words, summary = self._advance(inbox, self.solver.program("usual")(inbox, words)[0])
        self._now = words, summary

    def _record(self, lanes: Any, x: np.ndarray, outputs: np.ndarray) -> None:
        """Writing by position keeps the history right even if Ctrl-C lands just after this."""
        lanes, counts = np.atleast_1d(lanes, self.summary[lanes, NFEV])
        fits, values = counts < self._config.history, value_of(self._config, np.atleast_2d(outputs))
        for part, new in zip(self._history, (np.atleast_2d(x), values), strict=False):
            part[lanes[fits], counts[fits]] = new[fits]

    def _record_latest(self, lanes: np.ndarray) -> None:
        """The solver's own sum of squares and violation, which NumPy would round in another way."""
        lanes = lanes[self.summary[lanes, NFEV] <= self._config.history]
        latest = self.summary.view(self.solver.real)[lanes, self._score.stop :]
        for part, new in zip(self._history[1:], latest.T, strict=True):
            part[lanes, self.summary[lanes, NFEV] - 1] = new

    def _keep_aux(self, lanes: Any, aux: Any) -> None:
        told = np.atleast_1d(lanes)
        for place in np.flatnonzero(keeping := self.summary[told, KEEPING]).tolist():
            lane, bits = told[place], keeping[place]
            if bits & (Keep.AS_BEST | Keep.AS_FALLBACK):
                new = aux(place) if np.ndim(lanes) else aux
            if bits & Keep.AS_BEST:
                self._aux[lane] = new
            if bits & Keep.AS_FALLBACK:
                self._fallback_aux[lane] = new
            if bits & Keep.FALL_BACK:
                self._aux[lane] = self._fallback_aux[lane]

    def errands(self) -> list[Errand]:
        """The points that can be evaluated now and have not gone out yet."""
        lanes = [lane for lane in self.running().tolist() if lane not in self._sent]
        errands: list[Errand] = []
        together = self.summary[:, TOGETHER].tolist()
        for lane, x in zip(lanes, self.asked(lanes), strict=True):
            batch = (together[lane] and self._pending(lane)) or [Errand(self, lane, ALONE, x)]
            self._sent[lane] = {errand.slot for errand in batch}
            errands += batch
        return errands

    def _pending(self, lane: int) -> list[Errand]:
        points, wanted = self.solver.program("pending")(np.asarray(self._now[0])[lane])
        points, slots = np.asarray(points), np.flatnonzero(wanted).tolist()
        return [Errand(self, lane, slot, points[slot]) for slot in slots]

    def deliver(self, errand: Errand, evaluation: Evaluation) -> None:
        """Receive an evaluation. Pending points wait for their turn in `take_turns`."""
        self._arrived.setdefault(errand.lane, {})[errand.slot] = errand, evaluation

    def forget(self, lane: int, slot: int) -> None:
        """Stop waiting for a point."""
        self._sent[lane].discard(slot)
        if not self._sent[lane]:
            del self._sent[lane]

    def take_turns(self, hurried: bool = False) -> np.ndarray:
        """Tell each lane its next arrival, in an order that does not depend on timing."""
        turns, done = [], self.done(slice(None)).tolist()
        for lane, arrived in list(self._arrived.items()):
            slot = min(arrived if hurried or done[lane] else self._sent[lane])
            if slot in arrived:
                turns.append(arrived.pop(slot))
                self.forget(lane, slot)
                if not arrived:
                    del self._arrived[lane]
        if not turns:
            return np.empty(0, int)
        errands, evaluations = zip(*turns, strict=True)
        _, lanes, slots, points = zip(*errands, strict=True)
        outputs, aux, raised = zip(*evaluations, strict=True)
        told = np.array(lanes)
        self.tell(told, Evaluation(outputs, aux.__getitem__, raised), np.array(slots), points)
        return told

    def flushed(self) -> "Stack":
        """A copy that has been told the evaluations that wait for their turn."""
        if not self._arrived:
            return self
        twin = copy.copy(self)
        twin._history, twin._sent = copy.deepcopy((self._history, self._sent))
        twin._arrived = {lane: dict(arrived) for lane, arrived in self._arrived.items()}
        twin._aux, twin._fallback_aux = list(self._aux), list(self._fallback_aux)
        while twin.take_turns(hurried=True).size:
            pass
        return twin
