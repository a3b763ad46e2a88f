"""A solver for `optimistix.minimise`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jnewuoa._drivers.minimize import step
from jnewuoa._extras import require
from jnewuoa._solver.interface import init, result
from jnewuoa._solver.options import EVALUATIONS_PER_VARIABLE, OPTIONS, check_names
from jnewuoa._solver.result import is_success
from jnewuoa._solver.state import State
from jnewuoa._solver.status import Status

if TYPE_CHECKING:
    import optimistix as optx
else:
    optx = require("optimistix", "optimistix")

# Optimistix allows 256 steps by default. With this many evaluations per variable in each, they
# cover our default budget.
STEP_EVALUATIONS = -(-EVALUATIONS_PER_VARIABLE // 256)
_OPTIONS = [name for name in OPTIONS if name not in ("has_aux", "history")]


class Newuoa(optx.AbstractMinimiser):
    """`optx.minimise(fn, Newuoa(**options), y0)`, with the options of `jnewuoa.init`.

    `lower` and `upper` may also be given in the `options` of `optx.minimise`. One step of
    Optimistix is 2n evaluations.

    Optimistix differentiates a solution as if it had no bounds. So where a bound is active its
    derivative is wrong: use `jnewuoa.minimize` for that.
    """

    settings: dict[str, Any]
    # Optimistix requires these of every solver. This one stops by `rhoend`.
    rtol: float
    atol: float
    norm: Callable[[Any], Array]

    def __init__(self, **options: Any) -> None:
        check_names(options, _OPTIONS)
        self.settings = options
        self.rtol, self.atol, self.norm = 0.0, 0.0, optx.max_norm

    def init(self, fn: Any, y: Any, args: Any, options: Any, *_: Any, **__: Any) -> State:
        check_names(options, _OPTIONS)
        dtype = jnp.result_type(*jax.tree.leaves(y))
        return init(y, **{"dtype": dtype, **self.settings, **options, "has_aux": True})

    def step(
        self, fn: Any, y: Any, args: Any, options: Any, state: State, tags: Any
    ) -> tuple[Any, State, Any]:
        def objective(point: Any) -> Any:
            return fn(_like(y, point), args)

        count = np.int32(STEP_EVALUATIONS * state.config.n)
        _, state = lax.while_loop(
            lambda carry: (carry[0] < count) & ~carry[1].done,
            lambda carry: (carry[0] + 1, step(objective, carry[1])),
            (np.int32(0), state),
        )
        best = _like(y, state.config.layout.unflatten(state.record.x))
        return best, state, fn(best, args)[1]

    def terminate(
        self, fn: Any, y: Any, args: Any, options: Any, state: State, tags: Any
    ) -> tuple[Array, Any]:
        outcome = optx.RESULTS.nonlinear_divergence
        for condition, meaning in (
            (state.status == Status.MAXFEV.value, optx.RESULTS.nonlinear_max_steps_reached),
            (state.status == Status.NONFINITE.value, optx.RESULTS.nonfinite),
            (~state.done | is_success(state.status), optx.RESULTS.successful),
        ):
            outcome = optx.RESULTS.where(condition, meaning, outcome)
        return state.done, outcome

    def postprocess(
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, state: State, *_: Any, **__: Any
    ) -> tuple[Any, Any, dict[str, Any]]:
        found = result(state)
        return y, aux, {"nfev": found.nfev, "status": found.status}


def _like(y: Any, point: Any) -> Any:
    """The point in the structure of y, where a list of scalars stays a list."""
    return ravel_pytree(y)[1](ravel_pytree(point)[0].astype(jnp.result_type(*jax.tree.leaves(y))))
