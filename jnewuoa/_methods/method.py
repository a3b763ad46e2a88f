"""The seam between a method and everything else. `docs/architecture.md` walks through it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jnewuoa._problem.config import Config
from jnewuoa._problem.options import Options
from jnewuoa._problem.problem import Problem


class Waiting:
    """What a method has put off. Each kind is compiled apart, and the rare kind in haste."""

    NOTHING = np.int32(0)
    USUAL_CHORE = np.int32(1)
    RARE_CHORE = np.int32(2)


class Request(NamedTuple):
    """What a method wants next."""

    x: Array
    """The point to evaluate: finite, and within the bounds exactly, (n,)."""
    waiting: Array
    """One of `Waiting`. While it has put off a chore, it has no point yet."""
    verdict: Array
    """`Status.RUNNING`, or why the method has ended."""
    radius: Array
    """How finely it is looking now, as a share of its first radius."""
    together: Array
    """Whether `pending` has points."""
    sizes: Any = None
    """With constraints: an estimate of Σ |x ∂c/∂x| for each nonlinear one, or zeros."""

    @property
    def settled(self) -> Array:
        return self.waiting == Waiting.NOTHING


class Estimate(NamedTuple):
    """Derivatives of F in the user's variables, or NaN."""

    gradient: Array
    hessian: Array
    jacobian: Array | None = None
    """Of all the outputs, (outputs, n)."""
    measured: Any = None
    """Whether that comes from differences at x."""
    crooked: Any = None
    """Whether those differences disagreed."""
    multipliers: Any = None
    """For each row of the constraints."""


class Method(NamedTuple):
    """Plain functions of a *search*: a pytree of the method's own, whose shapes never change.

    A method neither counts evaluations nor keeps the best point, the history or the budget.
    """

    configure: Callable[[Config, Mapping[str, Any]], Config]
    """(config, options as given): fill in its sizes, and refuse an option that it cannot honour."""
    begin: Callable[[Problem, Array], Any]
    """(problem, start): the search that asks for F(start)."""
    absorb: Callable[[Problem, Any, Array, Array], Any]
    """(problem, search, outputs, wanted): take in the requested point's outputs, if `wanted`."""
    propose: Callable[[Problem, Any, Array, Array | bool], Any]
    """(problem, search, running, chores): work until it has a point or a verdict, if `running`.
    Where `chores` is false it may put off rare, costly work, and stay unsettled."""
    tend: Callable[[Problem, Any, np.int32], Any]
    """(problem, search, kind): do what `propose` has put off, if it is of this kind."""
    request: Callable[[Any], Request]
    """(search). It only reads fields, of NumPy or JAX arrays with any batch axes."""
    pending: Callable[[Problem, Any], tuple[Array, Array]]
    """(problem, search): points, (m, n), and which of them may be evaluated together now. They are
    the next requests in order, whatever their values. With none, the request stands alone."""
    sample: Callable[[Problem, Any], tuple[Array, Array]]
    """(problem, search): for plots, the points that it holds, (m, n), and their mask."""
    aim: Callable[[Any, Any, Any], Any]
    """(search, slot, x): request this one of the pending points instead, out of turn."""
    estimate: Callable[[Problem, Any, Array], Estimate]
    """(problem, search, x)."""
    reopen: Callable[[Any, Options, Options], Any]
    """(search, old options, new options), in NumPy: get ready to go on with other tolerances."""
