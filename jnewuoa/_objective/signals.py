"""Holding back Ctrl-C while the solver works, so that it never costs a value that has arrived."""

import contextlib
import functools
import os
import signal
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")

# Those whose handlers often raise: Ctrl-C, a timeout, and a batch system's notice.
_NAMES = ("SIGINT", "SIGALRM", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


class Gate:
    """While it is shut, a signal's Python handler waits for the next call `through` it.

    A second signal does not wait, so nothing can make a run deaf.
    """

    def __init__(self) -> None:
        self._shut, self._process = False, os.getpid()
        self._held: list[Callable[[], Any]] = []

    @contextlib.contextmanager
    def shut(self) -> Iterator[None]:
        """Only the main thread has handlers, so on another this does nothing."""
        replaced = []
        try:
            with contextlib.suppress(ValueError):
                for number in _SIGNALS:
                    if callable(theirs := signal.getsignal(number)):
                        ours = functools.partial(self._receive, theirs)
                        replaced.append((number, ours, theirs))
                        signal.signal(number, ours)
            self._shut = True
            yield
        finally:
            for number, ours, theirs in replaced:
                if signal.getsignal(number) is ours:  # the objective may have set its own
                    signal.signal(number, theirs)
            self._shut = False
            self._release()

    def through(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call the user's code, or wait for it."""
        shut, self._shut = self._shut, False
        try:
            if self._held:
                self._release()
            return function(*arguments)
        finally:
            self._shut = shut

    def _receive(self, handler: Callable[..., Any], *signalled: Any) -> None:
        self._held.append(functools.partial(handler, *signalled))
        if not self._shut or len(self._held) > 1 or os.getpid() != self._process:
            self._release()

    def _release(self) -> None:
        held, self._held = self._held, []
        for handle in held:
            handle()
