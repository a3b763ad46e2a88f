"""The distinct minima in a result."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jnewuoa._problem.checks import choice
from jnewuoa._problem.trees import is_traced

# Two minima are one within this share of the box, or by value within this share of their size.
SAME_PLACE, SAME_VALUE = 1e-3, 1e-6


class Minimum(NamedTuple):
    """One of the distinct minima, and the number of runs that found it."""

    x: Any
    fun: float
    count: int  # type: ignore[assignment]


def require_listable(fun: Any, by: str, tol: float | None) -> str:
    if is_traced(fun):
        raise TypeError("minima() needs concrete results: call it outside jit and vmap.")
    if tol is not None and not tol > 0:
        raise ValueError(f"tol must be positive; got {tol!r}.")
    return choice("by", by, ("x", "fun"), "x")


def distinct(found: Any, by: str, tol: float | None) -> list[Minimum]:
    """The checked minima of one search, best first."""
    found = jax.device_get(found)
    order = [i for i in np.argsort(found.fun, kind="stable") if found.fun[i] < np.inf]
    if by == "x":
        places, within = found.flat, SAME_PLACE * found.widths if tol is None else tol
    elif tol is None:
        places, within = np.arcsinh(found.fun)[:, None], SAME_VALUE
    else:
        places, within = found.fun[:, None], tol
    counts: dict[int, int] = {}
    for slot in order:
        near = (each for each in counts if np.all(abs(places[each] - places[slot]) <= within))
        twin = next(near, slot)
        counts[twin] = counts.get(twin, 0) + int(found.counts[slot])

    def point(slot: int) -> Any:
        def pick(leaf: Any) -> Any:
            varies = isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f"
            return leaf[slot] if varies else leaf

        return jax.tree.map(pick, found.x)

    return [Minimum(point(slot), float(found.fun[slot]), count) for slot, count in counts.items()]
