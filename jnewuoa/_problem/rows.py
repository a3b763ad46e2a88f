"""One constraint's matrix, limits and flags, matched to the variables and to its rows."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnewuoa._problem.arrays import as_array, as_arrays
from jnewuoa._problem.config import Group
from jnewuoa._problem.constraints import Constraint, LinearConstraint, NonlinearConstraint
from jnewuoa._problem.labels import Axis, by_label, labels_of
from jnewuoa._problem.layout import Layout, ShapeError
from jnewuoa._problem.trees import has_dict, is_traced


def plain_array(value: Any, name: str) -> Any:
    array = as_arrays(value, name)
    if isinstance(array, list | tuple):  # rows that are arrays
        array = (jnp if is_traced(array) else np).asarray(array)
    if not hasattr(array, "shape"):
        raise TypeError(f"{name} must be an array of numbers; got {value!r}.")
    return array


def is_matrix(given: Any) -> bool:
    """Whether A is an array or a list of rows, and not a structure like that of x0."""
    return hasattr(given, "shape") or np.isscalar(given) or type(given) in (list, tuple)


def _is_keyed(given: Any) -> bool:
    return has_dict(given) or any(map(labels_of, jax.tree.leaves(given)))


class Matrix:
    """A linear constraint's A. Its size is known before it is made dense."""

    def __init__(self, each: LinearConstraint, number: int, layout: Layout) -> None:
        self._given, self._layout, self._name = each.A, layout, f"A of constraint {number}"
        self._shares: list[Any] | None = None
        self.labels: Axis = None
        """Those of its rows."""
        self.rows = self._rows_of_shares() if self._names_its_columns() else self._plain_rows()
        for axes in map(labels_of, (each.lower, each.upper)):
            if not self.labels and axes and len(axes[0] or ()) == self.rows:
                self.labels = axes[0]

    def _plain_rows(self) -> int:
        given, layout = self._given, self._layout
        shape = (given if hasattr(given, "shape") else plain_array(given, self._name)).shape
        if len(shape) > 2 or ((shape[-1:] or (1,)) != (layout.size,) and shape != (0,)):
            raise ValueError(
                f"{self._name} must have a column for each of the {layout.size} variables; "
                f"got shape {shape}."
            )
        if len(axes := labels_of(given)) == 2:
            self.labels = axes[0]
        return math.prod(shape) // layout.size

    def _names_its_columns(self) -> bool:
        given, layout = self._given, self._layout
        if type(given) in (list, tuple) and _is_keyed(given):
            return True
        if not (columns := (labels_of(given) or (None,))[-1]):
            return not is_matrix(given)
        if layout.structure.num_nodes == 1:
            return len(layout.shapes[0]) == 1 and bool(layout.labels[0])
        return bool({path[0] for path in layout.names if path} & set(map(str, columns)))

    def _rows_of_shares(self) -> int:
        """A is like x0, with any axis of rows in front of each array, or it is a list of such."""
        try:
            self._shares, leading = self._shared(self._given)
        except ShapeError:
            if type(self._given) not in (list, tuple):
                raise self._misshapen() from None
            self._shares, leading = self._stacked(self._given), (len(self._given),)
        return math.prod(leading)

    def _misshapen(self) -> ValueError:
        return ValueError(
            f"{self._name} must be a matrix, or like x0 with any rows on a leading axis; "
            f"got {self._given!r}."
        )

    def _shared(self, given: Any) -> tuple[list[Any], tuple[int, ...]]:
        layout, name, leading = self._layout, self._name, set()
        if layout.structure.num_nodes == 1 and type(given) in (list, tuple) and _is_keyed(given):
            raise ShapeError  # each row names its own columns
        shares = layout.shares(given, name)
        for place, (shape, axes) in enumerate(zip(layout.shapes, layout.labels, strict=True)):
            if (share := shares[place]) is None:
                continue
            if len(own := labels_of(share)) > len(shape):
                self.labels = self.labels or own[0]
            for key in sorted(share, key=str) if isinstance(share, dict) else ():
                own = labels_of(share[key])
                self.labels = self.labels or (own[0] if own else None)
            axes = (self.labels, *[None] * (len(shape) - len(axes)), *axes)
            array = as_arrays(by_label(share, axes, name, 0.0), name)
            if not is_matrix(array) or has_dict(array):
                raise ShapeError
            shares[place] = array = plain_array(array, name)
            extra = array.ndim - len(shape)
            if extra not in (0, 1) or array.shape[extra:] != shape:
                raise ShapeError
            leading.add(array.shape[:extra])
        if len(leading) > 1:
            raise ShapeError
        return shares, (leading.pop() if leading else ())

    def _stacked(self, rows: Any) -> list[Any]:
        try:
            shared, leading = zip(*map(self._shared, rows), strict=True)
        except ShapeError:
            raise self._misshapen() from None
        if any(leading):
            raise self._misshapen()
        xp = jnp if is_traced(shared) else np
        return [
            xp.stack([np.zeros(shape) if share is None else share for share in shares])
            for shape, *shares in zip(self._layout.shapes, *shared, strict=True)
        ]

    def dense(self, dtype: np.dtype) -> Any:
        """(rows, n). A variable that is left out has zeros."""
        layout, given = self._layout, self._given
        if self._shares is None:
            given = given.todense() if hasattr(given, "todense") else given
            return plain_array(given, self._name).astype(dtype).reshape(-1, layout.size)
        shares = [
            np.zeros((self.rows, *shape), dtype) if share is None else share
            for share, shape in zip(self._shares, layout.shapes, strict=True)
        ]
        return layout.flatten(shares, dtype, (self.rows,))


def _stated_layout(each: Constraint, name: str) -> Layout | None:
    """The structure of the rows as far as the limits name them."""
    sides = [side for side in (each.lower, each.upper) if _is_keyed(side)]
    if not sides:
        return None
    if all(type(side) is dict for side in sides):
        named = {k: v for side in sides for k, v in side.items() if v is not None}
        sides = [dict.fromkeys([key for side in sides for key in side], 0.0) | named]
    layouts = [Layout.of(as_arrays(side, f"The limits of {name}"), 0, side) for side in sides]
    return max(layouts, key=lambda layout: layout.size)


def linear_group(each: LinearConstraint, number: int, layout: Layout) -> Group:
    matrix, name = Matrix(each, number, layout), f"constraint {number}"
    flags = each.keep_feasible
    if not isinstance(flags, bool):
        flags = by_label(flags, (matrix.labels,), f"keep_feasible of {name}", 0.0, "A")
        flags = as_array(flags, f"keep_feasible of {name}").astype(bool)
        if flags.shape not in ((), (1,), (matrix.rows,)):
            raise ValueError(
                f"keep_feasible of {name} must be one flag or {matrix.rows}; got {flags.size}."
            )
        flags = bool(flags.any()) if flags.all() or not flags.any() else tuple(flags.tolist())
    return Group(True, (matrix.rows,), flags)


def _may_differ(side: Any) -> bool:
    """A scalar that was broadcast has no strides, and may be too long to read."""
    return side.size > 1 and (is_traced(side) or (any(side.strides) and side.min() != side.max()))


def nonlinear_group(each: NonlinearConstraint, number: int) -> tuple[Group, bool]:
    """The group, and whether its shape is only a guess."""
    name = f"constraint {number}"
    if (keyed := _stated_layout(each, name)) is not None:
        stated: tuple[int, ...] = (keyed.size,)
        matching = "key" if any(keyed.names) else None
    else:
        given = (side for side in (each.lower, each.upper) if side is not None)
        sides = [plain_array(side, f"A limit of {name}") for side in given]
        shapes = [side.shape for side in sides]
        stated = max(
            shapes, key=lambda shape: (math.prod(shape) != 1, math.prod(shape)), default=()
        )
        matching = "position" if any(map(_may_differ, sides)) else None
    if each._shown is None:
        return Group(False, stated, False, keyed, matching), bool(keyed) or math.prod(stated) == 1
    return Group(False, each._shown.shape, False, each._shown.layout, matching), False


def sides_of(each: Constraint, layout: Layout | None, name: str, dtype: np.dtype) -> list[Any]:
    """The lower and upper limits as flat arrays. A key or a label that is left out has none."""
    sides, linear = [], isinstance(each, LinearConstraint)
    for side, value, default in (("lower", each.lower, -np.inf), ("upper", each.upper, np.inf)):
        title = f"{side} of {name}"
        if layout is not None and _is_keyed(value):
            owner = "A" if linear else "the constraint's value"
            sides.append(layout.spread(value, title, dtype, default, owner))
        elif has_dict(value):
            source = "the rows of A have no labels" if linear else "its value is not"
            raise TypeError(f"{title} is a dict, but {source}.")
        else:
            sides.append(
                plain_array(default if value is None else value, title).astype(dtype).reshape(-1)
            )
    return sides
