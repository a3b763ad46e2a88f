"""A JAX objective, compiled apart from the solver, for the points of a whole stack."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnewuoa._objective.traced import Objective, Program, subkey
from jnewuoa._problem.evaluation import Batch
from jnewuoa._xla import eager, programs
from jnewuoa._xla.devices import copied_to, on_cpu
from jnewuoa._xla.meshes import has_mesh, on_mesh_of, whole
from jnewuoa._xla.unstable import only_on, synchronous_cpu

# On a CPU, `vmap` takes at most this many points, whose largest arrays have at most this many
# numbers between them. More fall out of the cache, and waste more when few runs are left.
BLOCK_POINTS = 32
BLOCK_NUMBERS = 2**15
ACCELERATOR_NUMBERS = 2**27
# Under `vmap` every point would pay for the longest loop, for both branches, or for a spare call.
_ONE_AT_A_TIME = frozenset(
    ("while", "cond", "pure_callback", "io_callback", "debug_callback", "debug_print")
)


def block_size(program: Program, width: int, cpu: bool) -> int:
    """How many points go through `vmap` together: a divisor of the width."""
    most = (BLOCK_NUMBERS if cpu else ACCELERATOR_NUMBERS) // max(program.largest, 1)
    if cpu:
        most = 1 if program.primitives & _ONE_AT_A_TIME else min(most, BLOCK_POINTS)
    return next(size for size in range(max(min(most, width), 1), 0, -1) if width % size == 0)


def _evaluate(
    block: int, batched: bool, structure: Any, points: Array, numbers: Array, *data: Any
) -> Any:
    """The outputs and `aux` of the first rows. `numbers` holds their runs and counts, then -1."""
    objective, key = structure.unflatten(data)

    def one(x: Array, numbers: Array) -> Any:
        own = subkey(key, numbers[0]) if batched else key
        return whole(objective(x, subkey(own, numbers[1]))[:2])

    def some(index: Array) -> Any:
        parts = [lax.dynamic_slice_in_dim(a, index * block, block) for a in (points, numbers)]
        if block == 1:
            return jax.tree.map(lambda leaf: leaf[None], one(*(part[0] for part in parts)))
        return jax.vmap(one)(*parts)

    def add(index: Array, found: Any) -> Any:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=index * block, axis=0)
        return jax.tree.map(put, found, some(index))

    with on_mesh_of(objective):
        if block == len(points):
            return some(jnp.int32(0))
        blank = jax.tree.map(
            lambda kind: jnp.zeros((len(points), *kind.shape), kind.dtype),
            objective.program.output[:2],
        )
        blocks = -(-jnp.sum(numbers[:, 1] >= 0, dtype=np.int32) // block)
        return lax.fori_loop(jnp.int32(0), blocks, add, blank)


def _member(aux: Any, place: int) -> Any:
    def pick(leaf: Array) -> Any:
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        row: Any = np.array(np.asarray(jax.random.key_data(leaf) if is_key else leaf)[place])
        return jax.random.wrap_key_data(row, impl=jax.random.key_impl(leaf)) if is_key else row

    return jax.tree.map(pick, aux)


class Compiled:
    """It compiles on another thread, while the solver loads and the plain call is made."""

    # Seconds between checkpoints. It is likely to be cheap beside a write to disk.
    checkpoint_every = 10.0

    def __init__(
        self, objective: Objective, key: Any, batched: bool, width: int, point: Any
    ) -> None:
        data, structure = jax.tree.flatten((objective, key))
        cpu, placed = on_cpu(data), {}
        if cpu and not has_mesh(data):
            device = only_on(synchronous_cpu())
            data, placed = [copied_to(device, leaf) for leaf in data], {"in_shardings": device}
        self._width, self._data = width, jax.device_put(data)
        arguments = *self._inputs(point[None], 0, 0), *self._data
        block = block_size(objective.program, width, cpu)
        static = block, batched, structure

        def begin() -> Any:
            with jax.disable_jit(False):
                lowered = jax.jit(functools.partial(_evaluate, *static), **placed).lower(*arguments)
            return eager.aside(lowered.compile, dict(eager.for_short_sums() * (cpu and block > 1)))

        places = tuple(leaf.sharding for leaf in self._data), jax.sharding.get_abstract_mesh()
        self.ready = programs.remembered((static, programs.signature(arguments), places), begin)

    def _inputs(self, points: np.ndarray, runs: Any, counts: Any) -> tuple[np.ndarray, np.ndarray]:
        """Spare rows repeat a real point, since the objective may not end on another."""
        padded = np.empty((self._width, points.shape[1]), points.dtype)
        numbers = np.full((self._width, 2), -1, np.int32)
        count = len(points)
        padded[:count], padded[count:] = points, points[0]
        numbers[:count, 0], numbers[:count, 1] = runs, counts
        return padded, numbers

    def evaluate(self, points: np.ndarray, runs: Any, counts: Any) -> Batch:
        """Evaluation `counts` of the starts `runs`."""
        outputs, aux = eager.callable_anywhere(self.ready.result())(
            *self._inputs(points, runs, counts), *self._data
        )
        return Batch(np.asarray(outputs)[: len(points)], functools.partial(_member, aux), False)
