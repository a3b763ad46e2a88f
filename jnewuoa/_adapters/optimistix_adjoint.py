"""Derivatives of an Optimistix solution that may lie on its bounds."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jnewuoa._adapters.optimistix import Newuoa, NewuoaLeastSquares
from jnewuoa._drivers.derivatives.implicit import box_of
from jnewuoa._extras import require
from jnewuoa._problem.options import parse_options
from jnewuoa._run.state import State

if TYPE_CHECKING:
    import optimistix as optx
else:
    optx = require("optimistix", "optimistix")

_apply_without_bounds = optx.ImplicitAdjoint.apply


class BoundedAdjoint(optx.ImplicitAdjoint):
    """Optimistix's implicit adjoint, for the bounds of `Newuoa` and `NewuoaLeastSquares`.

    A variable on a bound moves with that bound, and the others keep their gradient at zero. So the
    solution has derivatives with respect to `args`, closed-over values, `lower` and `upper`.
    Optimistix's default adjoint hands these two solvers' bounded solves to this one.
    It takes `linear_solver`, as `optimistix.ImplicitAdjoint` does.

    Examples:
        >>> import jax
        >>> import optimistix as optx
        >>> from jnewuoa.optimistix import BoundedAdjoint, Newuoa
        >>> def solution(a, upper):
        ...     fn, solver = lambda y, a: (y - a) ** 2, Newuoa(upper=upper)
        ...     return optx.minimise(fn, solver, 0.0, a, adjoint=BoundedAdjoint()).value
        >>> [abs(float(slope)) for slope in jax.grad(solution, (0, 1))(3.0, 1.0)]
        [0.0, 1.0]
    """

    def apply(self, primal_fn: Any, rewrite_fn: Any, inputs: Any, tags: Any) -> Any:
        return _apply(self, primal_fn, rewrite_fn, inputs, tags)


def _apply(self: Any, primal_fn: Any, rewrite_fn: Any, inputs: Any, tags: Any) -> Any:
    if not _bounds_in(inputs):
        return _apply_without_bounds(self, primal_fn, rewrite_fn, inputs, tags)
    # Optimistix allows no closures here, so its two functions travel with the inputs.
    return _apply_without_bounds(self, _solve, _conditions, (primal_fn, rewrite_fn, inputs), tags)


def _instances(kind: Any, tree: Any) -> list[Any]:
    """Wrappers such as `BestSoFarMinimiser` nest the solver, and its state, in their own."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]


def _bounds_in(inputs: Any) -> dict[str, Any]:
    """The bounds that were given, if the solver is ours. Others call adjoints with other inputs."""
    match inputs:
        case (_, optx.AbstractIterativeSolver() as solver, _, _, dict(options), *_):
            for ours in _instances((Newuoa, NewuoaLeastSquares), solver):
                given = {**ours.settings, **options}
                return {s: given[s] for s in ("lower", "upper") if given.get(s) is not None}
    return {}


def _solve(packed: Any) -> Any:
    primal_fn, _, inputs, *added = packed
    return primal_fn((*inputs, *added))


def _conditions(root: Any, rest: Any, packed: Any) -> Any:
    """What is zero at the solution: the free variables' gradient, and the others' offsets.

    Its Jacobian is the free Hessian beside an identity, so tags such as symmetry still hold.
    """
    _, rewrite_fn, inputs, *added = packed
    state = _instances(State, rest)[0]
    y, unravel = ravel_pytree(root)

    def gradient(y: Any) -> Any:
        return ravel_pytree(rewrite_fn(unravel(y), rest, (*inputs, *added)))[0]

    lower, upper, reach = box_of(state.options, y)
    low, high = y <= (lower + reach).astype(y.dtype), y >= (upper - reach).astype(y.dtype)
    at_lower = low & ~(high & (gradient(lax.stop_gradient(y)) < 0))
    moving = parse_options(state.config, _bounds_in(inputs))  # the state's have no tangents
    held = jnp.where(at_lower, moving.lower, moving.upper).astype(y.dtype)
    free = ~low & ~high
    return unravel(jnp.where(free, gradient(jnp.where(free, y, held)), y - held))


# Optimistix shows a solver neither the adjoint nor the tangents, so only here can its default be
# kept from a silently wrong derivative. Every other solve goes through unchanged.
optx.ImplicitAdjoint.apply = _apply  # type: ignore[method-assign]
