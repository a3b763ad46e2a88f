"""Starts spread over a box, or over the part of it that `keep_feasible` allows."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jnewuoa._api.region import Region, spread_over
from jnewuoa._problem.checks import require_precision, working_dtype
from jnewuoa._problem.constraints import LinearConstraint, as_constraints
from jnewuoa._problem.labels import aligned
from jnewuoa._problem.layout import Layout, as_arrays, is_traced
from jnewuoa._problem.limits import is_matrix
from jnewuoa._run.parse import configured


def is_count(starts: Any) -> bool:
    return isinstance(starts, int | np.integer) and not isinstance(starts, bool)


def spread_starts(count: Any, key: jax.Array | None, given: Mapping[str, Any]) -> Any:
    """A scrambled Sobol design, shifted at random by the key, in the structure of the bounds.

    Constraints with `keep_feasible` get a random design within them instead. If they are traced,
    or leave no room, the runs project these starts.
    """
    from scipy.stats import qmc

    if count < 1:
        raise ValueError(f"starts must be 1 or more; got {count}.")
    constraints = as_constraints(given.get("constraints"))
    linear = [each for each in constraints if isinstance(each, LinearConstraint)]
    kept = [each for each in linear if each.keep_feasible]
    sides = [name for name in ("lower", "upper") if given.get(name) is not None]
    confined = bool(kept) and not is_traced((kept, key, [given[name] for name in sides]))
    if len(sides) < 2 and not confined:
        raise ValueError("A count of starts needs both lower and upper, to spread them over.")
    dtype, given = working_dtype(given.get("dtype")), aligned(None, given)
    require_precision(dtype)
    layout = _layout([given[name] for name in sides], sides, linear)
    if confined:
        # Empty rows stand in for the others, so that an error names the right constraint.
        none = LinearConstraint(np.zeros((0, layout.size)))
        rows = [each if each in kept else none for each in constraints]
        region = _region(
            layout, {name: given[name] for name in sides} | {"constraints": rows}, dtype
        )
        seed = 0 if key is None else np.asarray(jax.random.key_data(key))
        if (points := spread_over(region, count, np.random.default_rng(seed))) is not None:
            return layout.unflatten(points.astype(dtype))
    lower, upper = (
        layout.spread(given.get(name), name, dtype, np.inf) for name in ("lower", "upper")
    )
    if confined and not np.all(np.isfinite(lower) & np.isfinite(upper)):
        raise ValueError(
            "The bounds and the constraints with keep_feasible leave no room to start."
        )
    if not is_traced((lower, upper)) and not np.all(np.isfinite(lower) & np.isfinite(upper)):
        raise ValueError(
            f"A count of starts needs finite lower and upper; got {lower} and {upper}. "
            "Pass the starts as points instead."
        )
    # Any count will do here, and SciPy warns only of a first draw that is no power of two.
    sobol = qmc.Sobol(layout.size, seed=0)
    design = np.concatenate([sobol.random(1), sobol.random(count - 1)], dtype=dtype)
    shift: Any = np.zeros(layout.size, dtype)
    if key is not None:
        shift = jax.random.uniform(key, (layout.size,), dtype)
    share = (design + (shift if is_traced(shift) else np.asarray(shift))[None]) % 1
    return layout.unflatten(lower[None] * (1 - share) + upper[None] * share)


def _layout(bounds: list[Any], names: list[str], linear: list[LinearConstraint]) -> Layout:
    """That of the fuller bound. Where both are scalars, a matrix shows the number of variables."""
    layouts = [Layout.of(as_arrays(*pair)) for pair in zip(bounds, names, strict=True)]
    if linear and all(each.structure.num_nodes == 1 and each.shapes == ((),) for each in layouts):
        matrix = as_arrays(linear[0].A, "A")
        if not is_matrix(matrix):
            raise ValueError("With a count of starts, give lower or upper the structure of A.")
        rows = jax.tree.leaves(matrix)
        width = rows[0].shape[-1] if rows and rows[0].shape else 1
        if width > 1 or not layouts:
            return Layout.vector(width)
    return max(layouts, key=lambda layout: (layout.size, layout.structure.num_nodes, layout.shapes))


def _region(layout: Layout, given: dict[str, Any], dtype: np.dtype) -> Region:
    options = configured(layout, {"lower": -np.inf, **given, "dtype": dtype})[1]
    box = np.eye(layout.size), options.lower, options.upper
    own: Any = options.limits or (np.zeros((1, layout.size)), [-np.inf], [np.inf])
    return Region(*(np.concatenate(pair).astype(float) for pair in zip(box, own[:3], strict=True)))
