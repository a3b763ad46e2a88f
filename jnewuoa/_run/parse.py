"""From the user's start and options to a run's static choices, flat start and other options."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnewuoa._methods.table import DEFAULT_METHOD, METHODS
from jnewuoa._problem.checks import (
    check_names,
    choice,
    flag,
    require,
    require_precision,
    static_integer,
    working_dtype,
)
from jnewuoa._problem.config import Config
from jnewuoa._problem.constraints import LinearConstraint, as_constraints
from jnewuoa._problem.labels import aligned
from jnewuoa._problem.layout import Layout, as_arrays
from jnewuoa._problem.limits import groups_of
from jnewuoa._problem.options import OPTIONS, Options, history_length, parse_options
from jnewuoa._problem.returned import split_aux, split_values, with_shapes_of
from jnewuoa._problem.trees import flatten_in_order, is_traced
from jnewuoa._run.known import as_pair, blaming_known, with_known
from jnewuoa._run.result import Result

# A step works on several copies of the state, so this is about what a workstation can run.
MAX_STATE_BYTES = 2**31


def parse(x0: Any, given: Mapping[str, Any], batched: bool = False) -> tuple[Config, Any, Options]:
    """The static choices, the flat start (or a batch of starts) and the other options."""
    check_names(given, OPTIONS)
    if isinstance(x0, Result):
        raise TypeError("A Result is no start. Pass its x, or a State from a checkpoint.")
    dtype, name = working_dtype(given.get("dtype")), "starts" if batched else "x0"
    require_precision(dtype)
    arrays, given = as_arrays(x0, name), aligned(x0, given)
    if batched and type(arrays) is list and len({jax.tree.structure(p) for p in arrays}) == 1:
        stacked = map(_stacked, *map(jax.tree.leaves, arrays))  # a list of points
        arrays = flatten_in_order(arrays[0])[1].unflatten(stacked)
    batch = _batch_shape(arrays) if batched else ()
    layout = Layout.of(arrays, len(batch))
    if layout.size == 0:
        raise ValueError(f"{name} is empty: got {x0!r}. It needs at least one variable.")
    config, options = configured(layout, given)
    if config.provisional and (shaped := _shaped_by_known(config, given.get("known"))):
        config, options = configured(layout, with_shapes(given, shaped))
    with np.errstate(over="ignore"):
        start = layout.flatten(arrays, dtype, batch)
    require(name, start, np.isfinite, "finite")
    if not config.provisional:
        options = with_known(config, options, start, given.get("known"))
    return config, start, options


def _shaped_by_known(config: Config, known: Any) -> Config | None:
    """Known values can show the shapes, which spares a blackbox an evaluation."""
    if known is None or sum(not group.linear for group in config.constraints) > 1:
        return None
    with blaming_known():
        value = split_aux(as_pair(known)[1], config.has_aux)[0]
        if config.nonlinear:
            value, levels = split_values(value)
            value = value, [levels]
        shaped = with_shapes_of(replace(config, has_aux=False), value, 1)
    # One number for each point may be a sum of squares, so the objective must show the shape.
    return None if shaped and shaped.residuals and shaped.residuals.shapes == ((),) else shaped


def configured(layout: Layout, given: Mapping[str, Any]) -> tuple[Config, Options]:
    config = _config(layout, working_dtype(given.get("dtype")), given)
    with np.errstate(over="ignore"):
        return config, parse_options(config, given)


def with_shapes(given: Mapping[str, Any], shaped: Config) -> dict[str, Any]:
    """The options, with the shapes of this config for the residuals and the constraints."""
    settled = dict(given)
    if given.get("residuals"):
        settled["residuals"] = shaped.residuals or 1
    if constraints := as_constraints(given.get("constraints")):
        shapes = [group.shape for group in shaped.constraints] + [()] * len(constraints)
        settled["constraints"] = [
            each if isinstance(each, LinearConstraint) else replace(each, _shape=shape)
            for each, shape in zip(constraints, shapes, strict=False)
        ]
    return settled


def _stacked(*parts: Any) -> Any:
    if len({part.shape for part in parts}) > 1:
        raise ValueError(f"starts must all have one shape; got {[part.shape for part in parts]}.")
    return (jnp if is_traced(parts) else np).stack(parts)


def _batch_shape(arrays: Any) -> tuple[int, ...]:
    leading = {leaf.shape[:1] for leaf in jax.tree.leaves(arrays)}
    if len(leading) != 1 or leading & {(), (0,)}:
        raise ValueError(
            "starts must be a count, or at least one point with the points on the leading axis "
            f"of every array; got shapes {jax.tree.map(np.shape, arrays)}."
        )
    return tuple(leading.pop())


def _config(layout: Layout, dtype: np.dtype, given: Mapping[str, Any]) -> Config:
    n = layout.size
    method = choice("method", given.get("method"), tuple(METHODS), DEFAULT_METHOD)
    config = Config(
        layout=layout,
        dtype=dtype,
        method=method,
        noisy=flag("noisy", given.get("noisy")),
        has_aux=flag("has_aux", given.get("has_aux")),
        history=history_length(given.get("history"), given.get("maxfev"), n),
    )
    residuals = given.get("residuals")
    groups, guessed = groups_of(as_constraints(given.get("constraints")), layout)
    config = replace(
        config,
        residuals=_residuals(residuals),
        constraints=groups,
        provisional=residuals is True or guessed,
    )
    config = METHODS[method].configure(config, given)
    if config.state_bytes > MAX_STATE_BYTES:
        sizes = "" if config.residuals is None else f"p = {config.residuals.size} residuals, "
        raise ValueError(
            f"With n = {n} variables, {sizes}"
            f"{config.slots} points and a history of {config.history}, the "
            f"state would take {config.state_bytes / 2**30:.2f} GiB; the limit is "
            f"{MAX_STATE_BYTES // 2**30} GiB. Use fewer of them, a smaller npt or less history."
        )
    return config


def _residuals(given: Any) -> Layout | None:
    """Drivers pass the layout once they have seen it. Until then one residual stands in."""
    if given is None or given is False or isinstance(given, Layout):
        return given or None
    count = static_integer("residuals", given)
    if count < 1:
        raise ValueError(f"residuals must be True or a count of 1 or more; got {count}.")
    return Layout.vector(count)
