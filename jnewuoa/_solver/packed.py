"""A state as one array, for loops on the host.

A jitted call pays several microseconds for each array that goes in or out, and a state has over
fifty. Packed into one, it costs as little as a trivial call, and NumPy can read and write its
fields in place.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnewuoa._solver import machine
from jnewuoa._solver.frame import locate
from jnewuoa._solver.result import Result, flat_result
from jnewuoa._solver.state import State
from jnewuoa._xla.eager import compile_aside, for_one_step
from jnewuoa._xla.kernel import one_kernel


def field_names(state: State) -> list[str]:
    """The names of the state's leaves, such as "record.nfev"."""
    paths = jax.tree.flatten_with_path(state)[0]
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths]


class Packing:
    """The packing of all states of one structure. The last word holds a value of F."""

    def __init__(self, structure: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> None:
        self._structure, self._leaves = structure, leaves
        template = structure.unflatten(leaves)
        self.real = template.config.dtype
        self.word = np.dtype(f"int{8 * self.real.itemsize}")
        ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves]).tolist()
        self._spans = [slice(begin, end) for begin, end in zip([0, *ends], ends, strict=False)]
        self.spans = dict(zip(field_names(template), self._spans, strict=True))
        self.starts = {name: span.start for name, span in self.spans.items()}
        self._slots = template.config.slots
        self.result = jax.jit(self._result)
        self.first_points = jax.jit(self._first_points)

    @functools.cached_property
    def advance(self) -> jax.stages.Compiled:
        """From a packed state to the next one and its status."""
        words = jax.ShapeDtypeStruct((self._spans[-1].stop + 1,), self.word)
        with jax.set_mesh(None), jax.disable_jit(False):  # the program outlives these settings
            lowered = jax.jit(one_kernel(self._advance, self._slots, one_step=True)).lower(words)
        return compile_aside(lowered, for_one_step())

    def pack(self, state: State) -> np.ndarray:
        parts = [np.asarray(leaf).ravel() for leaf in jax.tree.leaves(state)]
        words = [p.view(self.word) if p.dtype == self.real else p.astype(self.word) for p in parts]
        return np.concatenate([*words, np.zeros(1, self.word)])

    def unpack(self, words: Any) -> State:
        """The state in a packed array, or the batch of states in a stack of them."""
        leaves = []
        for leaf, span in zip(self._leaves, self._spans, strict=True):
            part = words[..., span].reshape(words.shape[:-1] + leaf.shape)
            part = self._as_real(part) if leaf.dtype == self.real else part.astype(leaf.dtype)
            leaves.append(part)
        return self._structure.unflatten(leaves)

    def _as_real(self, words: Any) -> Any:
        if isinstance(words, np.ndarray):
            return words.copy().view(self.real)
        return lax.bitcast_convert_type(words, self.real)

    def _advance(self, words: Array) -> tuple[Array, Array]:
        """The next packed state, and its status only because a kernel needs two outputs."""
        state = machine.advance(self.unpack(words), self._as_real(words[-1]))
        parts = [
            lax.bitcast_convert_type(leaf, self.word) if leaf.dtype == self.real else leaf
            for leaf in jax.tree.leaves(state)
        ]
        flat = [part.astype(self.word).ravel() for part in parts]
        return jnp.concatenate([*flat, words[-1:]]), state.status

    def _result(self, words: Array) -> Result:
        return flat_result(self.unpack(words))

    def _first_points(self, words: Array) -> Array:
        state = self.unpack(words)
        return lax.map(functools.partial(locate, state), state.points.offsets.T)


@functools.lru_cache(maxsize=64)
def _packing(structure: Any, kinds: tuple[Any, ...]) -> Packing:
    return Packing(structure, tuple(jax.ShapeDtypeStruct(*kind) for kind in kinds))


def packing_for(state: State) -> Packing:
    leaves, structure = jax.tree.flatten(state)
    return _packing(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
