"""What the solvers of the trust-region subproblem take and give."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

Curve = Callable[[Array], Array]
"""The product of a quadratic's Hessian with a vector."""


class Solution(NamedTuple):
    step: Array
    """d, (n,)."""
    gain: Array
    """Q(x_opt) - Q(x_opt + d)."""
    curvature: Array
    """CRVMIN of (5.14): 0 if the step reaches the radius, infinite if no variable could move."""
