"""Array operations in the forms that XLA:CPU can keep inside one kernel.

A matrix product, a scatter, a sort, a LAPACK call or a plain reduction over 4096 elements or more
goes to a library, which breaks the kernel of `kernel.py`. Products with a vector do not.
"""

from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Whether the code being traced will be inside a kernel.
in_kernel = ContextVar("in_kernel", default=False)
# Up to this size a product with a vector is faster as a fused sum than as a dot.
_FUSED_SIZE = 256
# XLA splits longer sums into a slow tree of windows.
_FUSED_LENGTH = 32
# Products of two matrices are one fused sum up to this many terms, and in a kernel a loop beyond.
_FUSED_TERMS = 2400


def _is_small(matrix: Array, axis: int) -> bool:
    return matrix.size <= _FUSED_SIZE and matrix.shape[axis] <= _FUSED_LENGTH


def where(condition: Any, chosen: Any, otherwise: Any) -> Array:
    """`jnp.where`, which is slow to trace and to lower, for operands of one rank or scalars."""
    dtype, weak = jax.dtypes.result_type(chosen, otherwise, return_weak_type_flag=True)
    if weak:
        return jnp.where(condition, chosen, otherwise)
    shape = np.broadcast_shapes(*map(np.shape, (condition, chosen, otherwise)))

    def spread(part: Any) -> Any:
        if np.shape(part) == shape:
            return part
        return lax.broadcast_in_dim(part, shape, range(np.ndim(part)))

    chosen, otherwise = (
        spread(lax.convert_element_type(a, dtype) if isinstance(a, Array) else np.array(a, dtype))
        for a in (chosen, otherwise)
    )
    return lax.select(spread(condition) if np.ndim(condition) else condition, chosen, otherwise)


def dot(left: Array, right: Array) -> Array:
    """The scalar product of two vectors."""
    return lax.reduce_sum(left * right, (0,))


def norm(vector: Array) -> Array:
    """The Euclidean length."""
    return lax.sqrt(dot(vector, vector))


def column(vector: Array) -> Array:
    """`vector[:, None]`, which is slow to trace."""
    return lax.expand_dims(vector, (1,))


def row(vector: Array) -> Array:
    """`vector[None, :]`, which is slow to trace."""
    return lax.expand_dims(vector, (0,))


def outer(left: Array, right: Array) -> Array:
    """The outer product of two vectors."""
    return column(left) * row(right)


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`."""
    if _is_small(matrix, 1):
        return lax.reduce_sum(matrix * row(vector), (1,))
    return lax.dot_general(matrix, vector, (((1,), (0,)), ((), ())), lax.Precision.HIGHEST)


def vecmat(vector: Array, matrix: Array) -> Array:
    """`vector @ matrix`."""
    if _is_small(matrix, 0):
        return lax.reduce_sum(matrix * column(vector), (0,))
    return lax.dot_general(vector, matrix, (((0,), (0,)), ((), ())), lax.Precision.HIGHEST)


def matmul(left: Array, right: Array) -> Array:
    """`left @ right`."""
    if left.size * right.shape[1] <= _FUSED_TERMS and left.shape[1] <= _FUSED_LENGTH:
        return lax.reduce_sum(lax.expand_dims(left, (2,)) * lax.expand_dims(right, (0,)), (1,))
    if in_kernel.get():
        return lax.map(lambda vector: vecmat(vector, right), left)
    return lax.dot_general(left, right, (((1,), (0,)), ((), ())), lax.Precision.HIGHEST)


def row_squares(matrix: Array) -> Array:
    """The squared length of each row."""
    return matvec(matrix * matrix, jnp.ones(matrix.shape[1], matrix.dtype))


def column_sums(matrix: Array) -> Array:
    """The sum of each column."""
    return vecmat(jnp.ones(matrix.shape[0], matrix.dtype), matrix)


def row_max(matrix: Array) -> Array:
    """The greatest element of each row. A reducer that XLA does not recognize stays inline."""
    lowest = np.array(-np.inf, matrix.dtype)
    return lax.reduce(matrix, lowest, lambda a, b: lax.select(a > b, a, b), (1,))


def indices(size: int) -> Array:
    """0, 1, ..., size - 1."""
    return lax.iota(np.int32, size)


def argmax(array: Array) -> Array:
    """The index of the first greatest element along the last axis, passing over NaN."""
    axis = array.ndim - 1
    lowest = np.array(False if array.dtype == bool else -np.inf, array.dtype)

    def greater(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        # The tie-break is for accelerators, which reduce in any order.
        second = (b[0] > a[0]) | ((b[0] == a[0]) & (b[1] < a[1]))
        return lax.select(second, b[0], a[0]), lax.select(second, b[1], a[1])

    places = lax.broadcasted_iota(np.int32, array.shape, axis)
    return lax.reduce((array, places), (lowest, np.int32(array.shape[axis] - 1)), greater, (axis,))[
        1
    ]


def take(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` along an axis, for an index that is not negative."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def rows_at(array: Array, places: Array) -> Array:
    """`array[places]` for indices that are in range."""
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)` for an index in range, without a scatter."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def diagonal(matrix: Array) -> Array:
    """The diagonal of a square matrix."""
    return matrix.reshape(-1)[:: matrix.shape[0] + 1]


def divide(top: Array | float, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    """`top / bottom` where `bottom` is positive, and `otherwise` elsewhere."""
    return where(bottom > 0, top / bottom, otherwise)
