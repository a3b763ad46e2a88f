"""Noticing that what an objective reads has changed since it was traced.

A traced function keeps the globals, closed-over values and attributes that it saw. Without this
check, a second call after `data = ...` would silently minimize the old function.
"""

import functools
import types
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

# Limits that keep the check far cheaper than a solve.
MAX_DEPTH = 4
MAX_ITEMS = 64
MAX_HASHED_BYTES = 2**22
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "builtins")

Snapshot = dict[tuple[Any, ...], Any]


class _Same:
    """Equal only to a wrapper of the same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def hashable(value: Any) -> Any:
    """A dictionary key that stands for the value."""
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return type(value), value


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _parts(value: Any) -> dict[Any, Any]:
    """The values that code can reach through this one."""
    if isinstance(value, types.MethodType):
        return {"self": value.__self__, "function": value.__func__}
    if isinstance(value, functools.partial):
        return {"function": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, list | tuple | dict):
        if len(value) > MAX_ITEMS:
            return {}
        return dict(value) if isinstance(value, dict) else dict(enumerate(value))
    module = value.__name__ if isinstance(value, types.ModuleType) else None
    if str(module or getattr(value, "__module__", "builtins")).split(".")[0] in _LIBRARIES:
        return {}
    if not isinstance(value, types.FunctionType):
        named = getattr(value, "__dict__", {}).items()
        own = _parts({name: part for name, part in named if name[:2] != "__" or name == "__call__"})
        return own | {"__class__": type(value)}
    scope = value.__globals__
    parts: dict[Any, Any] = {name: scope[name] for name in _names(value.__code__) if name in scope}
    for index, cell in enumerate(value.__closure__ or ()):
        try:
            parts[index] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return parts


def snapshot(roots: list[Any]) -> Snapshot:
    """A comparable token for each value that can be reached from the roots."""
    tokens: Snapshot = {}
    seen: set[int] = set()

    def visit(path: tuple[Any, ...], value: Any) -> None:
        if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
            tokens[path] = repr(value)
        elif isinstance(value, np.ndarray) and value.nbytes <= MAX_HASHED_BYTES:
            tokens[path] = (value.shape, str(value.dtype), zlib.crc32(value.tobytes()))
        else:
            tokens[path] = None if isinstance(value, types.MethodType) else _Same(value)
            if isinstance(value, list | dict):
                tokens[(*path, "length")] = len(value)
            if (
                len(path) <= MAX_DEPTH
                and id(value) not in seen
                and not isinstance(value, jax.Array)
            ):
                seen.add(id(value))
                for name, part in _parts(value).items():
                    visit((*path, name), part)

    for index, root in enumerate(roots):
        visit((index,), root)
    return tokens


def steady(before: Snapshot, after: Snapshot) -> Snapshot:
    """What tracing left alone. The rest, such as a count of calls, is the function's own doing."""
    return {path: token for path, token in after.items() if before.get(path, ()) == token}


def unchanged(then: Snapshot, now: Snapshot) -> bool:
    return all(now.get(path, ()) == token for path, token in then.items())
