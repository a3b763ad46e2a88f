"""What a run has found."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnewuoa._model.quadratic import hessian
from jnewuoa._solver.frame import free_variables
from jnewuoa._solver.layout import Layout, is_traced
from jnewuoa._solver.state import History, State
from jnewuoa._solver.status import MESSAGES, Status
from jnewuoa._solver.stopping import scaled_gradient
from jnewuoa._xla.arrays import divide, matmul, matvec, outer, where


def is_success(status: Any) -> Any:
    return (status >= Status.CONVERGED.value) & (status <= Status.GTOL.value)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run. It is a pytree, so `vmap` gives every field a leading axis."""

    x: Any
    """Where `fun` was seen, in the structure of `x0`."""
    fun: Any
    """The least finite value seen, or NaN if there was none."""
    nfev: Any
    """The number of evaluations."""
    nfailed: Any
    """How many of them gave no finite value."""
    nerrors: Any
    """How many of those were exceptions, passed over by `on_error="skip"`."""
    grad: Any
    """The model's gradient at `x`, in the structure of `x0`. NaN while there is no model."""
    hess: Any
    """The model's Hessian over the flattened variables, (n, n): a rough estimate."""
    aux: Any
    """With `has_aux`, what the objective returned beside its value at `x`."""
    history: History | None
    """With `history`, every point (`.x`) and value (`.fun`) in the order of evaluation."""
    _status: Any

    @property
    def status(self) -> Any:
        """Why the run ended: a `Status`, or an array of their values if traced or batched."""
        if is_traced(self._status) or np.ndim(self._status):
            return self._status
        return Status(int(self._status))

    @property
    def success(self) -> Any:
        """Whether a test of convergence, or the target, was met."""
        return is_success(self.status)

    @property
    def message(self) -> Any:
        """The status in words. A batch gives nested lists."""
        if is_traced(self._status):
            raise TypeError("A traced result has no message yet: read it outside jit or vmap.")
        return np.array([MESSAGES[status] for status in Status])[np.asarray(self._status)].tolist()

    def __repr__(self) -> str:
        shown = {"x": self.x, "fun": self.fun, "nfev": self.nfev, "status": self._status}
        if all(isinstance(leaf, np.ndarray | np.generic) for leaf in _on_host(shown)):
            shown = jax.tree.map(np.asarray, shown)
            if self.nfailed.any():
                shown["nfailed"] = self.nfailed
            if not np.ndim(self._status):
                shown |= {"status": self.status.name, "message": self.message}
        order = [
            name for name in ("x", "fun", "nfev", "nfailed", "status", "message") if name in shown
        ]
        return "Result(\n" + "".join(f"  {name}: {shown[name]}\n" for name in order) + ")"


def _on_host(tree: Any) -> list[Any]:
    leaves = jax.tree.leaves(tree)
    return leaves if is_traced(leaves) else jax.device_get(leaves)


def flat_result(state: State, aux: Any = None) -> Result:
    """The result of one run, with flat vectors for `x` and `grad`."""
    record, frame = state.record, state.frame
    curvature = hessian(state.model, state.points.offsets)
    if frame.metric is not None:
        curvature = matmul(frame.metric.inverse.T, matmul(curvature, frame.metric.inverse))
    per_unit = divide(1.0, frame.unit)
    curvature = frame.value_unit * curvature * outer(per_unit, per_unit)
    gradient = scaled_gradient(state) * per_unit + matvec(curvature, record.x - frame.centre)
    modelled = (state.upkeep.round < 0) | (~free_variables(state).any() & (record.fun < jnp.inf))
    return Result(
        x=record.x,
        fun=where(record.fun < jnp.inf, record.fun, jnp.nan),
        nfev=record.nfev,
        nfailed=record.nfailed,
        nerrors=record.nerrors,
        grad=where(modelled, gradient, jnp.nan),
        hess=where(modelled, curvature, jnp.nan),
        aux=aux,
        history=record.history,
        _status=state.status,
    )


def structured(result: Result, layout: Layout) -> Result:
    """A flat result in the user's structure. One concrete run's history loses its padding."""
    history = result.history
    if history is not None:
        if not is_traced((history, result.nfev)) and not np.ndim(result.nfev):
            history = History(*(first_rows(part, int(result.nfev)) for part in history))
        history = History(layout.unflatten(history.x), history.fun)
    x, grad = layout.unflatten(result.x), layout.unflatten(result.grad)
    return dataclasses.replace(result, x=x, grad=grad, history=history)


def first_rows(array: Any, count: int) -> Any:
    """Cut in NumPy, which spares a compilation for every count, unless it holds PRNG keys."""
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return (array if is_key else np.asarray(array))[:count]
