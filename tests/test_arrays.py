"""The array operations that stand in for JAX's own."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jnewuoa._xla.arrays import where


def test_where_is_that_of_jax_in_value_shape_and_type():
    rng = np.random.default_rng(0)
    conditions = [np.True_, jnp.array(False), rng.random((2, 1)) < 0.5, rng.random((2, 3)) < 0.5]
    operands = [
        *(1, -np.inf, np.int32(2), jnp.asarray(0.5), jnp.float32(3)),
        *(np.float32(rng.random((1, 3))), jnp.asarray(rng.random((2, 3)))),
    ]
    cases = list(itertools.product(conditions, operands, operands))
    ours, theirs = (jax.jit(lambda f=f: [f(*c) for c in cases])() for f in (where, jnp.where))
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(one, other, strict=True)
        assert one.weak_type == other.weak_type
