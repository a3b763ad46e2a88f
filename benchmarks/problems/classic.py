"""Test problems: those of the papers, and a family of rotated, ill-conditioned ones."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclass(frozen=True)
class Problem:
    fun: Callable[..., Array]
    x0: np.ndarray
    args: tuple[Any, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    solution: np.ndarray | None = None


def _ramp(x: Array) -> Array:
    return jnp.arange(1.0, x.size + 1)


def arwhead(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)


def chrosen(x: Array) -> Array:
    return jnp.sum(4 * (x[:-1] - x[1:] ** 2) ** 2 + (1 - x[1:]) ** 2)


def vardim(x: Array) -> Array:
    total = jnp.sum(_ramp(x) * (x - 1))
    return jnp.sum((x - 1) ** 2) + total**2 + total**4


def penalty1(x: Array) -> Array:
    return 1e-5 * jnp.sum((x - 1) ** 2) + (0.25 - jnp.sum(x**2)) ** 2


def penalty2(x: Array, weight: float = 1.0) -> Array:
    """(8.12) of Powell (2006). The 2011 paper has the standard weight, 1e-5."""
    ours, theirs = jnp.exp(x / 10), jnp.exp(_ramp(x) / 10)
    pairs = (ours[:-1] + ours[1:] - theirs[:-1] - theirs[1:]) ** 2 + (ours[1:] - np.exp(-0.1)) ** 2
    return weight * jnp.sum(pairs) + (1 - jnp.sum(_ramp(x)[::-1] * x**2)) ** 2 + (x[0] - 0.2) ** 2


def penalty3(x: Array) -> Array:
    r = jnp.sum((x[:-2] + 2 * x[1:-1] + 10 * x[2:] - 1) ** 2)
    s = jnp.sum((2 * x[:-2] + x[1:-1] - 3) ** 2)
    small = 1e-3 * (1 + r * jnp.exp(x[-1]) + s * jnp.exp(x[-2]) + r * s)
    return small + jnp.sum(x**2 - x.size) ** 2 + jnp.sum((x[: x.size // 2] - 1) ** 2)


def extended_rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def chebyquad(x: Array) -> Array:
    y = 2 * x - 1
    previous, current, total = jnp.ones_like(x), y, jnp.zeros(())
    for degree in range(1, x.size + 1):
        total += (current.mean() + (0 if degree % 2 else 1 / (degree**2 - 1))) ** 2
        previous, current = current, 2 * y * current - previous
    return total


def rastrigin(x: Array) -> Array:
    return jnp.sum(10 + x**2 - 10 * jnp.cos(2 * np.pi * x))


def griewank(x: Array) -> Array:
    return 1 + jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / jnp.sqrt(_ramp(x))))


def ackley(x: Array) -> Array:
    bowl = jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    return 20 + np.e - 20 * bowl - jnp.exp(jnp.mean(jnp.cos(2 * np.pi * x)))


def _squared_gaps(points: Array) -> tuple[Array, np.ndarray]:
    below = np.tri(len(points), k=-1, dtype=bool)
    squares = sum((axis[:, None] - axis[None]) ** 2 for axis in points.T)
    return jnp.where(below, squares, 1.0), below


def sphrpts(x: Array) -> Array:
    a, b = x[::2], x[1::2]
    points = jnp.stack([jnp.cos(a) * jnp.cos(b), jnp.sin(a) * jnp.cos(b), jnp.sin(b)], axis=1)
    squares, below = _squared_gaps(points)
    return jnp.sum(below / squares)


def points_in_square(x: Array) -> Array:
    squares, below = _squared_gaps(x.reshape(-1, 2))
    return jnp.sum(below * jnp.minimum(squares**-0.5, 1e6))


def _trig_residuals(x: Array, sines: Array, cosines: Array, rates: Array, b: Array) -> Array:
    return b - sines @ jnp.sin(rates * x) - cosines @ jnp.cos(rates * x)


def trigssqs(x: Array, *data: Array) -> Array:
    return jnp.sum(_trig_residuals(x, *data) ** 2)


def trigsabs(x: Array, *data: Array) -> Array:
    return jnp.sum(jnp.abs(_trig_residuals(x, *data)))


def trigonometric(name: str, n: int, seed: int) -> Problem:
    """(8.5) and (8.6) of Powell (2006), and as "TRIG2007", (1.16) of Powell (2007)."""
    rng = np.random.default_rng([n, seed])
    sines, cosines = rng.integers(-100, 101, (2, 2 * n, n)).astype(float)
    rates = {
        "TRIGSSQS": 10 ** rng.uniform(-1, 0, n),
        "TRIGSABS": np.ones(n),
        "TRIG2007": 1 / rng.uniform(1, 10, n),
    }[name]
    angles = rng.uniform(-np.pi, np.pi, n)
    data = (sines, cosines, rates, sines @ np.sin(angles) + cosines @ np.cos(angles))
    x0 = (angles + 0.1 * rng.uniform(-np.pi, np.pi, n)) / rates
    fun, rhoend = (trigsabs, 1e-8) if name == "TRIGSABS" else (trigssqs, 1e-6)
    return Problem(fun, x0, data, {"rhobeg": 0.1, "rhoend": rhoend}, angles / rates)


def _penalty1_solution(n: int) -> np.ndarray:
    return np.full(n, np.roots([4 * n, 0, 2e-5 - 1, -2e-5]).real.max())


def powell_2006(name: str, n: int, seed: int = 0) -> Problem:
    """A problem of section 8 of Powell (2006), with its start and radii."""
    if name.startswith("TRIG"):
        return trigonometric(name, n, seed)
    ones, ramp = np.ones(n), np.arange(1.0, n + 1)
    equator = np.stack([4 * np.pi * ramp[: n // 2] / n, np.zeros(n // 2)], axis=1).ravel()
    table: dict[str, tuple[Callable[..., Array], np.ndarray, float, np.ndarray | None]] = {
        "VARDIM": (vardim, 1 - ramp / n, 0.5 / n, ones),
        "SPHRPTS": (sphrpts, equator, 1 / n, None),
        "ARWHEAD": (arwhead, ones, 0.5, np.append(ones[1:], 0)),
        "CHROSEN": (chrosen, -ones, 0.5, ones),
        "PENALTY1": (penalty1, ramp, 1.0, _penalty1_solution(n)),
        "PENALTY2": (penalty2, 0.5 * ones, 0.1, None),
        "PENALTY3": (penalty3, 0 * ones, 0.1, None),
    }
    fun, x0, rhobeg, solution = table[name]
    # Counts are chaotic. Powell samples the chaos by permuting the variables; a nudge of the start
    # at the level of rounding errors does the same.
    nudge = 1e-13 * np.random.default_rng(seed).standard_normal(n) if seed else 0.0
    return Problem(fun, x0 + nudge, (), {"rhobeg": rhobeg}, solution)


ROTATED_SHAPES = ("quadratic", "quartic", "log-cosh", "bent")


def rotated_function(x: Array, matrix: Array, shape: Array) -> Array:
    z = matrix @ x
    bent = z + jnp.where(_ramp(z) > 1, 0.1 * z[0] ** 2, 0.0)
    values = [
        jnp.sum(z**2),
        jnp.sum(z**2 + 0.1 * z**4),
        jnp.sum(jnp.logaddexp(z, -z) - np.log(2) + 0.05 * z**2),
        jnp.sum(bent**2),
    ]
    return jnp.stack(values)[shape]


def rotated(shape: str, n: int, condition: float, seed: int) -> Problem:
    """A function least at 0, where its Hessian has this condition number and random axes."""
    rng = np.random.default_rng([n, seed, ROTATED_SHAPES.index(shape)])
    rotation = np.linalg.qr(rng.standard_normal((n, n)))[0]
    matrix = np.geomspace(1, condition**0.5, n)[:, None] * rotation
    args = (matrix, np.asarray(ROTATED_SHAPES.index(shape)))
    return Problem(rotated_function, rng.standard_normal(n), args, {}, np.zeros(n))
