"""Smooth problems of any size, in NumPy.

The named ones follow their definitions in CUTEst (Gould, Orban and Toint, 2015). The others put a
shape on axes of unequal length, which are rotated or not.
"""

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], float]
CONDITIONS = (1e2, 1e4, 1e6)


def _squares(*parts: np.ndarray) -> float:
    return sum(float(np.vdot(part, part)) for part in parts)


def _log_cosh(z: np.ndarray) -> float:
    return float(np.sum(np.logaddexp(z, -z) - np.log(2) + 0.05 * z * z))


SHAPES: dict[str, Function] = {
    "quartic": lambda z: _squares(z) + 0.1 * _squares(z * z),
    "log-cosh": _log_cosh,
    "exponential": lambda z: float(np.sum(np.sqrt(1 + z * z) - 1 + np.expm1(0.01 * z) - 0.01 * z)),
    "valley": lambda z: _squares(z[:1], z[1:] + 0.3 * np.log1p(z[:-1] ** 2)),
}


def _dixmaan(x: np.ndarray, power: int) -> float:
    n, m = x.size, x.size // 3
    weights = (np.arange(1, n + 1) / n) ** power
    coupled = _squares(x[:-1] * (x[1:] + x[1:] ** 2), x[: 2 * m] * x[m : 3 * m] ** 2)
    return 1 + weights @ x**2 + 0.125 * (coupled + weights[:m] @ (x[:m] * x[2 * m : 3 * m]))


def _powellsg(x: np.ndarray) -> float:
    a, b, c, d = x.reshape(-1, 4).T
    return (
        _squares(a + 10 * b, (b - 2 * c) ** 2) + 5 * _squares(c - d) + 10 * _squares((a - d) ** 2)
    )


def _woods(x: np.ndarray) -> float:
    a, b, c, d = x.reshape(-1, 4).T
    valleys = 100 * _squares(b - a * a) + 90 * _squares(d - c * c) + _squares(1 - a, 1 - c)
    return valleys + 10 * _squares(b + d - 2) + 0.1 * _squares(b - d)


def _cragglvy(x: np.ndarray) -> float:
    a, b, c, d = x[:-3:2], x[1:-2:2], x[2:-1:2], x[3::2]
    quartic = _squares((np.exp(a) - b) ** 2, (np.tan(c - d) + c - d) ** 2)
    return quartic + 100 * _squares((b - c) ** 3) + _squares(a**4, d - 1)


def _bdqrtic(x: np.ndarray) -> float:
    q = x * x
    return _squares(3 - 4 * x[:-4], q[:-4] + 2 * q[1:-3] + 3 * q[2:-2] + 4 * q[3:-1] + 5 * q[-1])


def named(n: int) -> dict[str, tuple[Function, np.ndarray]]:
    """Functions and their starts. n is a multiple of 4."""
    ones, ramp, signs = np.ones(n), np.arange(1.0, n + 1), np.resize([1.0, -1.0], n)
    return {
        "ARWHEAD": (lambda x: _squares(x[:-1] ** 2 + x[-1] ** 2) + np.sum(3 - 4 * x[:-1]), ones),
        "BDQRTIC": (_bdqrtic, ones),
        "CRAGGLVY": (_cragglvy, np.append(1.0, 2 * ones[1:])),
        "DIXMAANG": (lambda x: _dixmaan(x, 1), 2 * ones),
        "DIXMAANK": (lambda x: _dixmaan(x, 2), 2 * ones),
        "DIXON3DQ": (lambda x: _squares(x[[0, -1]] - 1, x[1:-1] - x[2:]), -ones),
        "DQRTIC": (lambda x: _squares((x - ramp) ** 2), 2 * ones),
        "EDENSCH": (
            lambda x: 16 + _squares((x[:-1] - 2) ** 2, (x[:-1] - 2) * x[1:], x[1:] + 1),
            8 * ones,
        ),
        "ENGVAL1": (
            lambda x: _squares(x[:-1] ** 2 + x[1:] ** 2) + np.sum(3 - 4 * x[:-1]),
            2 * ones,
        ),
        "GENROSE": (
            lambda x: 1 + 100 * _squares(x[1:] - x[:-1] ** 2) + _squares(x[1:] - 1),
            ramp / (n + 1),
        ),
        "LIARWHD": (lambda x: 4 * _squares(x * x - x[0]) + _squares(x - 1), 4 * ones),
        "NONDIA": (lambda x: _squares(x[:1] - 1) + 100 * _squares(x[0] - x[:-1] ** 2), -ones),
        "NONDQUAR": (
            lambda x: _squares((x[:-2] + x[1:-1] + x[-1]) ** 2, x[[0, -2]] - x[[1, -1]]),
            signs,
        ),
        "PENALTY1": (lambda x: 1e-5 * _squares(x - 1) + (x @ x - 0.25) ** 2, ramp),
        "POWELLSG": (_powellsg, np.resize([3.0, -1.0, 0.0, 1.0], n)),
        "POWER": (lambda x: (ramp @ x**2) ** 2, ones),
        "TRIDIA": (lambda x: (x[0] - 1) ** 2 + ramp[1:] @ (2 * x[1:] - x[:-1]) ** 2, ones),
        "WOODS": (_woods, np.resize([-3.0, -1.0], n)),
    }


def shaped(n: int, seed: int = 0) -> dict[str, tuple[Function, np.ndarray]]:
    """Each shape at each condition number, rotated and separable. The least value is 0."""
    rng, cases = np.random.default_rng([n, seed]), {}
    for name, shape in SHAPES.items():
        for condition in CONDITIONS:
            for kind in ("rotated", "separable"):
                axes = (
                    np.linalg.qr(rng.standard_normal((n, n)))[0] if kind == "rotated" else np.eye(n)
                )
                matrix = np.geomspace(1, condition**0.5, n)[:, None] * axes
                centre = rng.standard_normal(n)

                def fun(
                    x: np.ndarray,
                    f: Function = shape,
                    a: np.ndarray = matrix,
                    c: np.ndarray = centre,
                ) -> float:
                    return f(a @ (x - c))

                cases[f"{kind} {name} {condition:.0e}"] = fun, centre + rng.standard_normal(n)
    return cases
