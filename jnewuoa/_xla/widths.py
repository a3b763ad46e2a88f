"""NumPy arrays that JAX sees both with float64 off, from their owner, and with it on, from us.

JAX 0.10 to 0.12 remember the converted copy of a NumPy array by its identity alone, for as long as
the copy lives, as it does in any cached trace. Our scope of float64 would be handed the user's
float32 copies, and would leave float64 ones that break the user's own functions. An objective's
arrays cannot be found beforehand, so the conversion itself is replaced, by one that gives what JAX
gives under either setting alone. JAX has no way to take it out again.
"""

import functools
import weakref
from typing import Any

import jax
import numpy as np

from jnewuoa._xla.unstable import array_conversion

# An array that a trace uses many times must be one constant of it, so conversions are remembered.
_converted: weakref.WeakValueDictionary[Any, np.ndarray] = weakref.WeakValueDictionary()


def _convert(typed: Any, array: np.ndarray) -> np.ndarray:
    fresh = np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype))
    key = id(array), array.ctypes.data, array.shape, array.strides, array.dtype, fresh.dtype
    known = _converted.get(key)
    # A view follows its memory, but a copy is out of date once the array is changed or replaced.
    if known is None or not (fresh is array or known.tobytes() == fresh.tobytes()):
        known = _converted[key] = typed(fresh)
    return known


@functools.cache
def keep_widths_apart() -> None:
    """Make the conversion follow the setting, if this JAX's own does not."""
    convert, register = array_conversion()
    if convert is None or register is None:
        return
    probe = np.zeros(1)
    with jax.enable_x64(False):
        narrow = convert(probe)
    with jax.enable_x64(True):
        if convert(probe) is narrow is not probe:
            register(np.ndarray, functools.partial(_convert, type(narrow)))
