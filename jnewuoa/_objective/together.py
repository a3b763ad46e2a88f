"""The objective and the nonlinear constraints as one function, so that a point is one
evaluation."""

import functools
import pickle
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnewuoa._objective.blackbox import Blackbox
from jnewuoa._problem.config import Config
from jnewuoa._problem.constraints import AsSciPyCalls, Constraint, NonlinearConstraint
from jnewuoa._problem.held import is_held
from jnewuoa._problem.returned import (
    FAILED,
    BadValueError,
    is_lone_failure,
    split_aux,
    split_values,
)
from jnewuoa._problem.trees import flatten_in_order, is_traced


def box_of(function: Any) -> Blackbox | None:
    inner = function.function if isinstance(function, AsSciPyCalls) else function
    return inner if isinstance(inner, Blackbox) else None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Together:
    """It returns `(value, parts)`, with a part for each nonlinear constraint, and any `aux`."""

    fun: Any
    functions: tuple[Any, ...]
    """None for a constraint whose values `fun` returns."""
    sizes: tuple[int, ...] = field(metadata={"static": True})
    has_aux: bool = field(metadata={"static": True})
    vectorized: bool = field(metadata={"static": True})

    def __call__(self, x: Any, *args: Any, **keywords: Any) -> Any:
        returned = self._call(self.fun, x, args, keywords)
        if returned is FAILED:
            return returned
        value, aux = split_aux(returned, self.has_aux)
        if is_lone_failure(value):
            return returned
        own: list[Any] = []
        if any(function is None for function in self.functions):
            value, values = split_values(value)
            own = self._shared_out(values)
        parts = [own.pop(0) if f is None else self._call(f, x, args, {}) for f in self.functions]
        if any(part is FAILED for part in parts):
            return FAILED
        return ((value, parts), aux) if self.has_aux else (value, parts)

    def for_worker(self, stays: tuple[bool, ...], x: Any, *args: Any) -> "Together":
        """What another process needs for this point. The parts that stay are evaluated now."""

        def sent(function: Any, stay: bool) -> Any:
            if not stay:
                return _without_executor(function)
            try:
                return functools.partial(_give, self._call(function, x, args, {}))
            except Exception as error:  # it counts only if the parts before it succeed
                return functools.partial(_raise, error)

        fun, *functions = map(sent, (self.fun, *self.functions), stays)
        return replace(self, fun=fun, functions=tuple(functions))

    def _shared_out(self, values: Any) -> list[Any]:
        sizes = [size for f, size in zip(self.functions, self.sizes, strict=True) if f is None]
        if len(sizes) == 1 or is_lone_failure(values):
            return [values] * len(sizes)
        if isinstance(values, list | tuple) and len(values) == len(sizes):
            return list(values)
        xp = jnp if is_traced(values) else np
        values = xp.asarray(values)
        if values.shape[-1:] != (sum(sizes),):
            raise BadValueError(
                f"The run expects {sum(sizes)} constraints, but this evaluation gave {values.size}."
            )
        return xp.split(values, np.cumsum(sizes)[:-1], axis=-1)

    def _call(self, function: Any, x: Any, args: Any, keywords: Any) -> Any:
        """Each function gets points in its own way, and a copy that it may change."""
        box = box_of(function)
        every, order = flatten_in_order(x)
        leaves = [leaf for leaf in every if not is_held(leaf)]

        def at(pick: Callable[[Any], Any]) -> Any:
            own = [pick(a).copy() if isinstance(a, np.ndarray) else pick(a) for a in leaves]
            if isinstance(function, AsSciPyCalls) and box and box._vectorized:
                rows = [np.reshape(a, (len(a), -1)) for a in own]
                return box(np.concatenate(rows, axis=1), *function.args)
            point = order.unflatten([a if is_held(a) else own.pop(0) for a in every])
            return function(point, *args, **keywords)

        try:
            if self.vectorized == bool(box and box._vectorized):
                return at(lambda leaf: leaf)
            if self.vectorized:
                return _stacked([at(lambda leaf, i=i: leaf[i]) for i in range(len(leaves[0]))])  # type: ignore[misc]
            return _first(at(lambda leaf: leaf[None]))
        except Exception:
            if box is None or not box._skip:
                raise
            return FAILED


def _stacked(values: list[Any]) -> Any:
    if isinstance(values[0], Mapping):
        return {key: _stacked([value[key] for value in values]) for key in values[0]}
    return np.array(values)


def _first(batch: Any) -> Any:
    if isinstance(batch, Mapping):
        return {key: _first(part) for key, part in batch.items()}
    return np.asarray(batch)[0]


def _give(value: Any, *_: Any) -> Any:
    return value


def _raise(error: Exception, *_: Any) -> Any:
    raise error


def _without_executor(function: Any) -> Any:
    """An executor cannot leave its process."""
    if isinstance(function, AsSciPyCalls):
        return replace(function, function=_without_executor(function.function))
    return replace(function, _executor=None) if isinstance(function, Blackbox) else function


def _stays(function: Any, box: Blackbox) -> bool:
    """Whether a part beside the box is one that its pool cannot be sent, such as a lambda."""
    if box_of(function) is box or not isinstance(box._executor, ProcessPoolExecutor):
        return False
    try:
        pickle.dumps(_without_executor(function))
    except Exception:
        return True
    return False


def together(fun: Any, constraints: Sequence[Constraint], config: Config) -> Any:
    """The function to evaluate. It is a blackbox if any of its parts is."""
    functions = tuple(c.fun for c in constraints if isinstance(c, NonlinearConstraint))
    if not functions:
        return fun
    sizes = tuple(group.size for group in config.constraints if not group.linear)
    vectorized = isinstance(fun, Blackbox) and fun._vectorized
    joined = Together(fun, functions, sizes, config.has_aux, vectorized)
    box = next(filter(None, map(box_of, (fun, *functions))), None)
    if box is None:
        return joined
    stays = tuple(_stays(function, box) for function in (fun, *functions))
    return Blackbox(
        joined, box._executor, vectorized, False, functools.partial(joined.for_worker, stays)
    )
