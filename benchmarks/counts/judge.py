"""Whether a success is false, as other solvers judge it.

It is false if it has not solved its problem, and another solver goes on from its result to lower F
by more than a thousandth. So a local minimum is no false success, but the floor of a valley is.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

GAIN = 1e-3
Function = Callable[[np.ndarray], Any]


def is_false(fun: Function, x: np.ndarray, solved: bool, bounds: Any = None) -> bool:
    """Judge a success at x. `fun` gives residuals, or one number, which may have `bounds`.

    Levenberg-Marquardt needs residuals, so SLSQP judges one number. Its differences need x in the
    problem's own units.
    """
    if solved:
        return False
    with np.errstate(all="ignore"):
        values = _by_levenberg_marquardt(fun, x) if np.ndim(fun(x)) else _by_slsqp(fun, x, bounds)
    return bool(np.nanmin(values) < values[0] - GAIN * abs(values[0]))


def _by_levenberg_marquardt(residuals: Function, x: np.ndarray) -> list[float]:
    """The values that it sees, from that at x. The residuals must take complex numbers."""
    values = [np.sum(residuals(x) ** 2)]

    def logged(b: np.ndarray) -> np.ndarray:
        found = residuals(b)
        values.append(np.sum(found**2))
        return found

    def jacobian(b: np.ndarray) -> np.ndarray:
        # A complex step is exact for a variable of any size.
        columns = [residuals(b + 1e-200j * axis).imag / 1e-200 for axis in np.eye(b.size)]
        return np.nan_to_num(np.transpose(columns), posinf=0, neginf=0)

    optimize.least_squares(logged, x, jacobian, method="lm", x_scale="jac")
    return values


def _by_slsqp(fun: Function, x: np.ndarray, bounds: Any) -> list[float]:
    """The values that it sees, from that at x."""
    values = [fun(x)]

    def relative(point: np.ndarray) -> float:
        values.append(fun(point))
        return values[-1] / (abs(values[0]) or 1)

    optimize.minimize(relative, x, method="SLSQP", jac="3-point", bounds=bounds, tol=1e-12)
    return values
