"""The map between the user's variables and the flat vector that the solver sees."""

import functools
import math
from dataclasses import dataclass, field
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnewuoa._problem.trees import flatten_in_order, is_traced


def _is_number_list(node: Any) -> bool:
    """Whether this is a list or plain tuple of scalars, or of such lists of equal length."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(item, Number) or getattr(item, "shape", None) == () for item in node):
        return True
    return all(map(_is_number_list, node)) and len({len(item) for item in node}) == 1


def as_arrays(tree: Any, name: str) -> Any:
    """The tree with each list of numbers and each leaf as a real array, in NumPy unless traced."""

    def convert(leaf: Any) -> Any:
        try:
            array = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
        except (TypeError, ValueError):
            array = None
        if array is None or array.dtype.kind not in "fiub":
            raise TypeError(f"{name} must hold real numbers, but it holds {leaf!r}.")
        return array

    leaves, structure = flatten_in_order(tree, _is_number_list)
    return structure.unflatten(map(convert, leaves))


@dataclass(frozen=True)
class Layout:
    """The structure of `x0` and the shapes of its leaves."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    ordered: Any = field(compare=False)
    """The structure with its dicts in the user's order, which JAX does not tell from any other."""

    @classmethod
    def of(cls, arrays: Any, batch_axes: int = 0) -> "Layout":
        leaves, structure = jax.tree.flatten(arrays)
        shapes = tuple(leaf.shape[batch_axes:] for leaf in leaves)
        return cls(structure, shapes, flatten_in_order(arrays)[1])

    @classmethod
    def vector(cls, size: int) -> "Layout":
        return cls.of(np.empty(size, "V0"))

    @functools.cached_property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @functools.cached_property
    def _is_vector(self) -> bool:
        return self.structure.num_nodes == 1 and len(self.shapes[0]) == 1

    def flatten(self, arrays: Any, dtype: Any, batch: tuple[int, ...] = ()) -> Any:
        """A tree of arrays in this layout as one vector, or one per member of a batch."""
        leaves = jax.tree.leaves(arrays)
        xp = jnp if is_traced(leaves) else np
        parts = [
            xp.asarray(leaf, dtype).reshape((*batch, math.prod(shape)))
            for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)

    def unflatten(self, flat: Any) -> Any:
        """The user's structure, keeping any leading axes of `flat`."""
        if self._is_vector:
            return flat
        if len(self.shapes) == 1:
            return self.ordered.unflatten([flat.reshape(flat.shape[:-1] + self.shapes[0])])
        leaves, begin = [], 0
        for shape in self.shapes:
            end = begin + math.prod(shape)
            leaves.append(flat[..., begin:end].reshape(flat.shape[:-1] + shape))
            begin = end
        return self.ordered.unflatten(leaves)

    def spread(self, option: Any, name: str, dtype: Any, default: float) -> Any:
        """A per-variable option as a flat vector. A scalar, or None, covers a whole subtree."""
        template = self.structure.unflatten([np.broadcast_to(0, shape) for shape in self.shapes])

        def cover(value: Any, subtree: Any) -> Any:
            if type(value) in (list, tuple):
                value = [default if item is None else item for item in value]
            array = as_arrays(default if value is None else value, name)
            if not hasattr(array, "shape") or (array.shape and not hasattr(subtree, "shape")):
                raise ValueError
            xp = jnp if is_traced(array) else np
            return jax.tree.map(lambda leaf: xp.broadcast_to(array, leaf.shape), subtree)

        def descend(value: Any, subtree: Any) -> Any:
            if hasattr(subtree, "shape") or value is None or jax.tree_util.all_leaves([value]):
                return cover(value, subtree)
            return jax.tree.map(descend, value, subtree, is_leaf=lambda node: node is not value)

        try:
            return self.flatten(descend(option, template), dtype)
        except ValueError:
            shapes = self.structure.unflatten([list(shape) for shape in self.shapes])
            raise ValueError(
                f"{name} must be a scalar or shaped like x0, whose shape is {shapes}; "
                f"got {option!r}."
            ) from None
