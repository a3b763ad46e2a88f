"""Held leaves of a start that are traced, as a bool is under `jit`.

A run's config is static, so it holds a mark in the place of each, and the leaves go with `args`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax

from jnewuoa._objective.blackbox import Blackbox
from jnewuoa._problem.constraints import AsSciPyCalls, NonlinearConstraint, as_constraints
from jnewuoa._problem.held import is_held
from jnewuoa._problem.trees import flatten_in_order, is_traced
from jnewuoa._run.state import State

T = TypeVar("T")


class _Mark(str):
    """The number of a traced leaf. A string is held as it is."""


def restored(tree: T, traced: list[Any]) -> T:
    """The tree with the traced leaves in place of their marks."""
    if not traced:
        return tree
    leaves, structure = flatten_in_order(tree)
    return structure.unflatten(traced[int(a)] if isinstance(a, _Mark) else a for a in leaves)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Restoring:
    function: Callable[..., Any]

    def __call__(self, x: Any, traced: list[Any], *args: Any, **keywords: Any) -> Any:
        return self.function(restored(x, traced), *args, **keywords)


def _restoring(function: Any) -> Any:
    if isinstance(function, Blackbox):
        return replace(function, _function=_Restoring(function._function))
    sees_leaves = function is not None and not isinstance(function, AsSciPyCalls)
    return _Restoring(function) if sees_leaves else function


def set_aside(
    fun: Any, start: Any, args: tuple[Any, ...], given: dict[str, Any]
) -> tuple[tuple[Any, Any, tuple[Any, ...], dict[str, Any]], list[Any]]:
    """The same call with marks in the start, and the leaves that they stand for."""
    if isinstance(start, State) or not is_traced(start):
        return (fun, start, args, given), []
    (leaves, structure), traced = flatten_in_order(start), list[Any]()
    for place, leaf in enumerate(leaves):
        if is_traced(leaf) and is_held(leaf):
            leaves[place] = _Mark(len(traced))
            traced.append(leaf)
    if not traced:
        return (fun, start, args, given), []
    constraints = [
        replace(each, fun=_restoring(each.fun)) if isinstance(each, NonlinearConstraint) else each
        for each in as_constraints(given.get("constraints"))
    ]
    given = given | {"constraints": constraints}
    return (_restoring(fun), structure.unflatten(leaves), (traced, *args), given), traced
