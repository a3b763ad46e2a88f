"""Matching values by their labels, when they are pandas objects."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jnewuoa._problem.arrays import as_array
from jnewuoa._problem.trees import is_traced

Axis = tuple[Any, ...] | None
"""The labels along an axis, or None if it has only positions."""


def _plain(labels: Iterable[Any]) -> tuple[Any, ...]:
    """Labels in a form that a checkpoint's header can hold."""
    items = (label.item() if isinstance(label, np.number) else label for label in labels)
    return tuple(item if type(item) in (str, int, float) else str(item) for item in items)


def labels_of(leaf: Any) -> tuple[Axis, ...]:
    """Those of each axis, or nothing if no axis has any."""
    if not (hasattr(leaf, "axes") and hasattr(leaf, "reindex")):
        return ()
    axes = tuple(
        None if all(label == place for place, label in enumerate(axis)) else _plain(axis)
        for axis in leaf.axes
    )
    return axes if any(axes) else ()


def _places(ours: tuple[Any, ...], theirs: tuple[Any, ...], name: str, owner: str) -> list[int]:
    """Where each of their labels is among ours, or -1."""
    places = {label: place for place, label in enumerate(ours)}
    known = set(theirs)
    if len(places) < len(ours) or len(known) < len(theirs) or not places.keys() <= known:
        raise ValueError(f"{name} has the labels {list(ours)}, but {owner} has {list(theirs)}.")
    return [places.get(label, -1) for label in theirs]


def by_label(
    value: Any, axes: tuple[Axis, ...], name: str, default: float, owner: str = "x0"
) -> Any:
    """A dict or a pandas object as an array in the order of these axes. Others stay as they are.

    Axes pair up from the last, as in broadcasting. A label that is left out gets the default.
    """
    if isinstance(value, dict) and axes and axes[-1]:
        items = [default if item is None else item for item in (*value.values(), None)]
        items = [as_array(by_label(item, axes[:-1], name, default, owner), name) for item in items]
        columns = [items[place] for place in _places(_plain(value), axes[-1], name, owner)]
        xp: Any = jnp if is_traced(columns) else np
        return xp.stack(xp.broadcast_arrays(*columns), axis=-1)
    if not (own := labels_of(value)):
        return value
    array = as_array(value, name)
    for axis in range(-min(len(own), len(axes)), 0):
        ours, theirs = own[axis], axes[axis]
        if ours and theirs and ours != theirs:
            filler = np.full(np.take(array, [0], axis).shape, default)
            places = _places(ours, theirs, name, owner)
            array = np.take(np.concatenate([array, filler], axis), places, axis)
    return array
