"""Constraints as the user states them, ours and SciPy's."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnewuoa._problem.checks import flag
from jnewuoa._problem.trees import is_traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """`lower <= A @ x <= upper`, over the flattened variables.

    Args:
        A: a matrix with a column for each variable, or one row. It may be traced. A dict's
            variables are in the order of its sorted keys. To name them, give `A` the structure of
            `x0`, with any rows on a leading axis.
        lower: a scalar, or one limit for each row. Equal limits make an equality.
        upper: likewise.
        keep_feasible: never evaluate F where this fails by more than rounding.

    Examples:
        >>> import jnewuoa as jn
        >>> total = jn.LinearConstraint([1.0, 1.0], 1.0, 1.0)
        >>> jn.minimize(lambda x: x @ x, [2.0, 0.0], constraints=total).x.round(4).tolist()
        [0.5, 0.5]
    """

    A: Any
    lower: Any = -np.inf
    upper: Any = np.inf
    keep_feasible: bool = field(default=False, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NonlinearConstraint:
    """`lower <= fun(x, *args) <= upper`, with the objective's `args`.

    Args:
        fun: a JAX function or a `blackbox` that returns a number or an array. With None, the
            objective itself returns `(value, c)`, as one run of a simulator does.
        lower: a scalar, or one limit for each value. Equal limits make an equality.
        upper: likewise. Where no function can be looked at, as in `init`, one of the limits must
            show how many values there are.
        keep_feasible: it must be False, since a point's values are unknown until it is evaluated.

    Examples:
        >>> import jnewuoa as jn
        >>> disc = jn.NonlinearConstraint(lambda x: x @ x, upper=2.0)
        >>> jn.minimize(lambda x: x.sum(), [0.0, 0.0], constraints=disc).x.round(4).tolist()
        [-1.0, -1.0]
    """

    fun: Callable[..., Any] | None
    lower: Any = -np.inf
    upper: Any = np.inf
    keep_feasible: bool = field(default=False, metadata={"static": True})
    _shape: tuple[int, ...] | None = field(default=None, repr=False, metadata={"static": True})


Constraint = LinearConstraint | NonlinearConstraint


@dataclass(frozen=True, eq=False)
class AsSciPyCalls:
    """A function of a flat vector and of arguments of its own."""

    function: Callable[..., Any]
    args: tuple[Any, ...] = ()

    def __call__(self, x: Any, *_: Any) -> Any:
        leaves = jax.tree.leaves(x)
        xp = jnp if is_traced(leaves) else np
        return self.function(xp.concatenate([xp.ravel(leaf) for leaf in leaves]), *self.args)


def as_constraints(given: Any) -> list[Constraint]:
    """One constraint or a list of them, of any kind, as a list of ours."""
    if given is None or (isinstance(given, dict | np.ndarray) and not len(given)):
        return []
    constraints = list(
        map(_ours, given if isinstance(given, list | tuple | np.ndarray) else [given])
    )
    for number, each in enumerate(constraints):
        kept = flag("keep_feasible", each.keep_feasible)
        if isinstance(each, NonlinearConstraint) and kept:
            raise ValueError(
                f"keep_feasible works only for linear constraints, and number {number} is not one."
            )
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
        matrix = each.A.toarray() if hasattr(each.A, "toarray") else np.asarray(each.A)
        return LinearConstraint(matrix, each.lb, each.ub, bool(np.any(each.keep_feasible)))
    if hasattr(each, "lb") and hasattr(each, "fun"):
        kept = bool(np.any(each.keep_feasible))
        return NonlinearConstraint(AsSciPyCalls(each.fun), each.lb, each.ub, kept)
    raise TypeError(
        f"constraints must be LinearConstraint, NonlinearConstraint or SciPy's dicts; got {each!r}."
    )
