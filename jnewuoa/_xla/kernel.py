"""Compiling a whole loop as one CPU kernel.

XLA:CPU runs each operation of a loop as a kernel of its own, which costs far more than the
arithmetic when n is small. Recent versions join them unasked. JAX 0.10 joins the operations of a
call that is marked, but fails to compile the call if it holds anything that goes to a library.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")


def one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, marked. It must close over no tracer, and must depend on its first array."""

    @jax.jit
    def kernel(*arguments: Any) -> T:
        return function(*_all_in_use(arguments))

    def marked(*arguments: Any) -> T:
        outputs = kernel(*arguments)
        return set_xla_metadata(outputs, inlineable="false", xla_cpu_small_call="true")

    return marked


def _all_in_use(arguments: T) -> T:
    """Make the first array seem to depend on all the others.

    JAX 0.10 aborts the process if a marked call has a parameter that it does not use. XLA cannot
    tell that a count is never negative. LLVM can, so this costs nothing at run time.
    """
    (first, *others), structure = jax.tree.flatten(arguments)
    count = sum((leaf.reshape(-1)[0] != 0).astype(np.int32) for leaf in others)
    return structure.unflatten([jnp.where(count < 0, jnp.zeros_like(first), first), *others])
