"""A state as one row of integers, with any large arrays beside it.

A call of a compiled program pays microseconds for each array that goes in or out, and a state has
some eighty. Packed into one, it costs as little as a trivial call. But a row is copied in and out,
while an array of its own is updated in place.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jnewuoa._xla.arrays import put, take
from jnewuoa._xla.control import when

# An array of this many numbers stays out of the row.
LARGE = 2**15

Packed = tuple[Any, ...]
"""The row, and then the large arrays. In a stack each has a leading axis of lanes."""


def word_for(real: np.dtype) -> np.dtype:
    return np.dtype(f"int{8 * real.itemsize}")


def to_words(part: Any, real: np.dtype) -> Any:
    """Reals keep their bits, and integers and booleans their values."""
    if part.dtype != real:
        return part.astype(word_for(real))
    if isinstance(part, np.ndarray):
        return part.view(word_for(real))
    return lax.bitcast_convert_type(part, word_for(real))


def from_words(words: Any, dtype: np.dtype) -> Any:
    if dtype.kind != "f":
        return words.astype(dtype)
    if isinstance(words, np.ndarray):
        return words.copy().view(dtype)
    return lax.bitcast_convert_type(words, dtype)


def row_of(tree: Any, real: np.dtype, batch: tuple[int, ...] = (), xp: Any = jnp) -> Any:
    """All of a tree as one row, or one for each member of a batch."""
    parts = (to_words(xp.asarray(leaf), real) for leaf in jax.tree.leaves(tree))
    rows = [part.reshape(*batch, math.prod(part.shape[len(batch) :])) for part in parts]
    return xp.concatenate(rows, axis=-1)


def length_of(template: Any) -> int:
    return sum(kind.size for kind in jax.tree.leaves(template))


def _parted(tree: Any) -> tuple[list[Any], list[Any]]:
    leaves = jax.tree.leaves(tree)
    return [a for a in leaves if a.size < LARGE], [a for a in leaves if a.size >= LARGE]


def pack(tree: Any, real: np.dtype, xp: Any = jnp) -> Packed:
    small, large = _parted(tree)
    return row_of(small, real, (), xp), *large


def stacked(states: Sequence[Packed]) -> Packed:
    return tuple(map(np.stack, zip(*states, strict=True)))


def stack_shapes(template: Any, real: np.dtype, *lanes: int) -> Packed:
    small, large = _parted(template)
    kinds = jax.ShapeDtypeStruct((length_of(small),), word_for(real)), *large
    return tuple(jax.ShapeDtypeStruct((*lanes, *kind.shape), kind.dtype) for kind in kinds)


def _assembled(template: Any, cut: Callable[[int, Any], Any], large: list[Any]) -> Any:
    """`cut` gives a leaf from where it begins in the row."""
    (kinds, structure), leaves, begin = jax.tree.flatten(template), [], 0
    for kind in kinds:
        if large and kind.size >= LARGE:
            leaves.append(large.pop(0))
        else:
            leaves.append(cut(begin, kind))
            begin += kind.size
    return jax.tree.unflatten(structure, leaves)  # type: ignore[arg-type]


def unpack(packed: Packed, template: Any) -> Any:
    """The tree, or the batch of trees in a stack. `template` has one's shapes."""
    words, *large = packed

    def cut(begin: int, kind: Any) -> Any:
        if isinstance(words, np.ndarray):
            part: Any = words[..., begin : begin + kind.size]
        else:
            part = lax.slice_in_dim(words, begin, begin + kind.size, axis=words.ndim - 1)
        return from_words(part.reshape(words.shape[:-1] + kind.shape), kind.dtype)

    return _assembled(template, cut, large)


def in_lane(
    change: Callable[[Any], Any],
    stack: Packed,
    lane: Any,
    template: Any,
    real: np.dtype,
    always: Any,
) -> Packed:
    """The stack with the tree in one lane changed. `always` is true, but XLA must not know.

    The change has a loop of its own, on flat copies of the leaves, so that XLA copies them in
    vectors. So have the writes, so that they follow every read, or it would copy the whole stack.
    """
    kinds, structure = jax.tree.flatten(template)
    changed: list[bool] = []

    def cut(begin: int, kind: Any) -> Any:
        corner, size = (lane, np.int32(begin)), (1, kind.size)
        part = lax.dynamic_slice(stack[0], corner, size, allow_negative_indices=False)
        return from_words(part, kind.dtype)

    def on_flat(parts: list[Any]) -> list[Any]:
        old = [part.reshape(kind.shape) for part, kind in zip(parts, kinds, strict=True)]
        new = jax.tree.leaves(change(jax.tree.unflatten(structure, old)))
        changed[:] = map(operator.is_not, old, new)
        trios = zip(parts, new, changed, strict=True)
        return [after.reshape(part.shape) if differs else part for part, after, differs in trios]

    copies = _assembled(template, cut, [take(array, lane) for array in stack[1:]])
    parts = list(zip(when(always, on_flat, jax.tree.leaves(copies)), changed, strict=True))
    small = [pair for pair in parts if pair[0].size < LARGE]
    large = [part for part, _ in parts if part.size >= LARGE]
    others = (put(array, lane, part) for array, part in zip(stack[1:], large, strict=True))
    return when(always, lambda rows: _written(rows, lane, small, real), stack[0]), *others


def _written(rows: Any, lane: Any, parts: list[tuple[Any, bool]], real: np.dtype) -> Any:
    """XLA would fill one long concatenation element by element, and search for each's source."""
    begin = 0
    for scalars, group in itertools.groupby(parts, lambda pair: pair[0].size == 1):
        neighbours = list(group)
        for piece in [neighbours] if scalars else [[pair] for pair in neighbours]:
            words = row_of([part for part, _ in piece], real, (1,))
            if any(changed for _, changed in piece):
                corner = lane, np.int32(begin)
                rows = lax.dynamic_update_slice(rows, words, corner, allow_negative_indices=False)
            begin += words.size
    return rows
