"""`update_H`: the update of the inverse matrix, on its own and in the paper's layout."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._model.inverse import Inverse, appraise, exchanged, plan_exchange
from jnewuoa._model.points import Points
from jnewuoa._problem.arrays import as_arrays
from jnewuoa._problem.trees import is_traced
from jnewuoa._xla.arrays import where


def update_H(  # noqa: N802
    H: tuple[Any, Any, Any],  # noqa: N803
    offsets: Any,
    best: Any,
    step: Any,
    slot: Any,
) -> tuple[Array, Array, Array]:
    """H after point `slot` moves to `offsets[best] + step`, by section 4 of Powell (2006).

    H is the inverse of the interpolation matrix, without the constant term's row and column. The
    new points must be independent, so that σ of (4.12) is positive. It costs O((m + n)²).

    Args:
        H: (Z, Ξᵀ, Υ), with shapes (m, m - n - 1), (m, n) and (n, n), where Ω = Z Zᵀ.
        offsets: the m points less the origin x_0, one per row.
        best: the point that the step starts from, 0 to m - 1.
        step: the step, (n,).
        slot: the point that moves, 0 to m - 1. A traced index outside that range gives NaN.

    Returns:
        The new (Z, Ξᵀ, Υ).

    Examples:
        The points 0, 1 and -1 on a line, of which the last moves to 2:

        >>> import jnewuoa as jn
        >>> root = 0.5**0.5
        >>> H = [[-2 * root], [root], [root]], [[0.0], [0.5], [-0.5]], [[0.0]]
        >>> jn.update_H(H, [[0.0], [1.0], [-1.0]], 0, [2.0], 2)[1].ravel().round(6).tolist()
        [-1.5, 2.0, -0.5]
    """
    if not isinstance(H, tuple | list) or len(H) != 3:
        raise TypeError(f"H must be the three matrices (Z, Ξᵀ, Υ); got {H!r}.")
    offsets, step = _array("offsets", offsets), _array("step", step)
    if offsets.ndim != 2 or len(offsets) < offsets.shape[1] + 2:
        raise ValueError(
            f"offsets must have a row for each of m >= n + 2 points; got shape {offsets.shape}."
        )
    (m, n), arrays = offsets.shape, (*(_array("H", part) for part in H), offsets, step)
    wanted = ((m, m - n - 1), (m, n), (n, n), (m, n), (n,))
    for name, array, shape in zip(("Z", "Ξᵀ", "Υ", "offsets", "step"), arrays, wanted, strict=True):
        if array.shape != shape:
            raise ValueError(
                f"With {m} points of {n} variables, {name} must have shape {shape}; "
                f"got {array.shape}."
            )
    is_double = any(part.dtype == np.float64 for part in arrays[:3])
    if is_double and not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "H is in float64, which JAX has switched off. Call "
            "jax.config.update('jax_enable_x64', True) first, or pass arrays of float32."
        )
    return _update(arrays, _index("best", best, m), _index("slot", slot, m))


def _array(name: str, value: Any) -> Any:
    array = value if isinstance(value, Array) else as_arrays(value, name)
    if not hasattr(array, "shape") or jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be an array of real numbers; got {value!r}.")
    return array


def _index(name: str, value: Any, count: int) -> Any:
    index = _array(name, value)
    if index.shape or index.dtype.kind not in "iu":
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if not is_traced(index) and not 0 <= int(index) < count:
        raise ValueError(f"{name} must be from 0 to m - 1 = {count - 1}; got {value}.")
    return index


@jax.jit
def _update(arrays: tuple[Array, ...], best: Array, slot: Array) -> tuple[Array, Array, Array]:
    dtype = jnp.result_type(*arrays[:3], float)
    factor, gradients, corner, offsets, step = (array.astype(dtype) for array in arrays)
    inverse, unused = Inverse(factor.T, gradients.T, corner), offsets[:, 0]
    candidate = appraise(inverse, Points(offsets.T, unused, unused, best, unused), step)
    valid = (best >= 0) & (best < len(offsets)) & (slot >= 0) & (slot < len(offsets))
    updated = exchanged(inverse, plan_exchange(inverse, candidate, slot))
    factor, gradients, corner = (where(valid, part, jnp.nan) for part in updated)
    return factor.T, gradients.T, corner
