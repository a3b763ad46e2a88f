"""Compiled programs in memory, in a store of bounded size.

A module-level `jax.jit` keeps every executable that it ever made. Each holds hundreds of memory
mappings, and a process may have only 65,530.
"""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import jax

T = TypeVar("T")
CompilerOptions = tuple[tuple[str, Any], ...]

KEPT_PROGRAMS = 40

_programs: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()
# A lock for each key that is being made, so that threads which need one thing make it once.
_turns: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()


def remembered(key: Any, make: Callable[[], T]) -> T:
    """What `make` gave for this key, unless it has long been out of use."""
    with _lock:
        if (found := _programs.get(key)) is not None:
            _programs.move_to_end(key)
            return found
        turn = _turns.setdefault(key, threading.RLock())
    with turn:
        with _lock:
            if (found := _programs.get(key)) is not None:
                return found
        made = make()
        with _lock:
            _programs[key] = made
            while len(_programs) > KEPT_PROGRAMS:
                _programs.popitem(last=False)
    return made


def signature(arguments: Any) -> Hashable:
    """The structure, shapes and types of some arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple(map(jax.typeof, leaves))


def jitted(
    function: Callable[..., T],
    static: tuple[Any, ...],
    arguments: Any,
    options: CompilerOptions = (),
) -> Any:
    """`function(*static, *arguments)` as a jitted function of arguments like these."""

    def make() -> Any:
        bound = functools.partial(function, *static)
        bound.__name__ = function.__name__  # type: ignore[attr-defined]
        return jax.jit(bound, compiler_options=dict(options) or None)

    return remembered((function, static, signature(arguments), options), make)


def call(function: Callable[..., T], static: tuple[Any, ...], *arguments: Any) -> T:
    """`function(*static, *arguments)`, jitted."""
    return jitted(function, static, arguments)(*arguments)
