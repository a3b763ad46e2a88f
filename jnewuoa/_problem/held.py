"""The leaves of a start that are not numbers, which a run holds as they are."""

import enum
import os
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np


def is_held(leaf: Any) -> bool:
    """Whether this is plainly no variable. Other objects may hide numbers, and are refused."""
    if isinstance(leaf, float):
        return False
    if callable(leaf) or isinstance(leaf, bool | str | bytes | enum.Enum | np.dtype | os.PathLike):
        return True
    return _is_key(leaf) or getattr(getattr(leaf, "dtype", None), "kind", "f") in "bUS"


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


@dataclass(frozen=True)
class Held:
    """A leaf as part of a static config, which must be hashed and compared."""

    value: Any = field(compare=False)
    key: Any = field(repr=False)

    @classmethod
    def of(cls, leaf: Any) -> "Held":
        if hasattr(leaf, "shape") and not callable(leaf) and not isinstance(leaf, np.dtype):
            array = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
            return cls(leaf, (str(leaf.dtype), array.shape, array.tobytes()))
        try:
            hash(leaf)
        except TypeError:
            return cls(leaf, id(leaf))
        return cls(leaf, (type(leaf), leaf))
