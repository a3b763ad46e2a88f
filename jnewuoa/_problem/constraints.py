"""Constraints as the user states them, ours and SciPy's."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnewuoa._problem.config import Group
from jnewuoa._problem.held import is_held
from jnewuoa._problem.trees import is_traced

# Each is an object of its own, so more would take minutes and gigabytes merely to list.
MAX_CONSTRAINTS = 10**6


def _flags(given: Any) -> Any:
    """`keep_feasible` in a form that `jit` can hash, unless it names its rows."""
    if isinstance(given, dict) or hasattr(given, "reindex"):
        return given
    flags = np.asarray(None if is_traced(given) else False if given is None else given)
    if flags.ndim > 1 or (flags.size and flags.dtype != bool):
        raise TypeError(
            "keep_feasible must be True or False, or one of them for each row, and cannot be "
            f"traced; got {given!r}."
        )
    return tuple(flags.tolist()) if flags.ndim else bool(flags)


def asks_to_keep(each: "Constraint") -> bool:
    flags = each.keep_feasible
    return bool(np.any(list(flags.values()) if isinstance(flags, dict) else flags))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """`lower <= A @ x <= upper`, over the flattened variables.

    Args:
        A: a matrix with a column for each variable, or one row. It may be traced. A dict's
            variables are in the order of its sorted keys. To name them, give `A` the structure of
            `x0`, with any rows on a leading axis, or pandas labels. One that is left out has zeros.
        lower: a scalar, or one limit for each row. Equal limits make an equality.
        upper: likewise.
        keep_feasible: never evaluate F where this fails by more than rounding. It is one flag, or
            one for each row.

    Examples:
        >>> import jnewuoa as jn
        >>> total = jn.LinearConstraint([1.0, 1.0], 1.0, 1.0)
        >>> jn.minimize(lambda x: x @ x, [2.0, 0.0], constraints=total).x.round(4).tolist()
        [0.5, 0.5]
    """

    A: Any
    lower: Any = -np.inf
    upper: Any = np.inf
    keep_feasible: Any = field(default=False, metadata={"static": True})

    def __post_init__(self) -> None:
        object.__setattr__(self, "keep_feasible", _flags(self.keep_feasible))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NonlinearConstraint:
    """`lower <= fun(x, *args) <= upper`, with the objective's `args`.

    Args:
        fun: a JAX function or a `blackbox` that returns a number, an array or a dict of them. With
            None, the objective itself returns `(value, c)`, as one run of a simulator does.
        lower: a scalar, or one limit for each value: a dict, if the value is one. Equal limits
            make an equality.
        upper: likewise. Where no function can be looked at, as in `init`, one of the limits must
            show how many values there are.
        keep_feasible: it has no effect on an equality. On other rows it must be False, since a
            point's values are unknown until it is evaluated.

    Examples:
        >>> import jnewuoa as jn
        >>> disc = jn.NonlinearConstraint(lambda x: x @ x, upper=2.0)
        >>> jn.minimize(lambda x: x.sum(), [0.0, 0.0], constraints=disc).x.round(4).tolist()
        [-1.0, -1.0]
    """

    fun: Callable[..., Any] | None
    lower: Any = -np.inf
    upper: Any = np.inf
    keep_feasible: Any = field(default=False, metadata={"static": True})
    _shown: Group | None = field(default=None, repr=False, metadata={"static": True})

    def __post_init__(self) -> None:
        object.__setattr__(self, "keep_feasible", _flags(self.keep_feasible))


Constraint = LinearConstraint | NonlinearConstraint


@dataclass(frozen=True, eq=False)
class AsSciPyCalls:
    """A function of a flat vector and of arguments of its own."""

    function: Callable[..., Any]
    args: tuple[Any, ...] = ()

    def __call__(self, x: Any, *_: Any) -> Any:
        leaves = [leaf for leaf in jax.tree.leaves(x) if not is_held(leaf)]
        xp = jnp if is_traced(leaves) else np
        return self.function(xp.concatenate([xp.ravel(leaf) for leaf in leaves]), *self.args)


def listed(given: Any) -> list[Any]:
    """One constraint or any iterable of them as a list, which can be read more than once."""
    if given is None or (isinstance(given, dict) and not given):
        return []
    if isinstance(given, dict | str) or not isinstance(given, Iterable):
        return [given]
    constraints = list(itertools.islice(given, MAX_CONSTRAINTS + 1))
    if len(constraints) > MAX_CONSTRAINTS:
        raise ValueError(
            f"The job is too large: the limit is {MAX_CONSTRAINTS} separate constraints. "
            "Give fewer, as the rows of one matrix or the values of one function."
        )
    return constraints


def as_constraints(given: Any) -> list[Constraint]:
    """One constraint or many, of any kind, as a list of ours."""
    constraints = list(map(_ours, listed(given)))
    for number, each in enumerate(constraints):
        if isinstance(each, NonlinearConstraint) and not (each.fun is None or callable(each.fun)):
            raise TypeError(f"Constraint {number} needs a function or None; got {each.fun!r}.")
    return constraints


def _ours(each: Any) -> Constraint:
    if isinstance(each, LinearConstraint | NonlinearConstraint):
        return each
    if isinstance(each, dict):
        kind = str(each.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(each.get("fun")):
            raise ValueError(
                f"A constraint's dict needs 'fun', and 'type' 'eq' or 'ineq'; got {each}."
            )
        function = AsSciPyCalls(each["fun"], tuple(each.get("args", ())))
        return NonlinearConstraint(function, 0.0, 0.0 if kind == "eq" else np.inf)
    if hasattr(each, "lb") and hasattr(each, "A"):
        # In SciPy the flag has no effect on an equality.
        kept = np.any(each.keep_feasible) and each.keep_feasible & (each.lb != each.ub)
        return LinearConstraint(each.A, each.lb, each.ub, kept)
    if hasattr(each, "lb") and hasattr(each, "fun"):
        kept = np.asarray(each.keep_feasible, bool)
        return NonlinearConstraint(AsSciPyCalls(each.fun), each.lb, each.ub, kept)
    raise TypeError(
        f"constraints must be LinearConstraint, NonlinearConstraint or SciPy's dicts; got {each!r}."
    )
