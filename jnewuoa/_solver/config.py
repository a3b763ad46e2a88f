"""The choices that fix a run's shapes and its compiled program."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jnewuoa._solver.layout import Layout

METHODS = ("adaptive", "newuoa", "trb")
DEFAULT_METHOD = "adaptive"
# The adaptive point set grows to this many points per variable, plus one; but to no fewer than
# determine a quadratic in five variables. More saved few evaluations, and cost twice the time.
GROWTH_PER_VARIABLE = 3
LEAST_GROWTH = 21


def full_quadratic(n: Any) -> Any:
    """The number of points that determine a quadratic in n variables."""
    return (n + 1) * (n + 2) // 2


def default_geometry(method: str, bounded: bool) -> str:
    """The geometry step to use. `docs/options.md` gives the reasons."""
    if method == "adaptive":
        return "full" if bounded else "ip*"
    return "cd" if bounded else "full"


@dataclass(frozen=True)
class Config:
    """The static part of a state."""

    layout: Layout
    dtype: np.dtype
    method: str
    geometry: str
    npt: int
    """The number of first points."""
    slots: int
    """m: room for the most points that the set will hold, rounded up to whole vectors."""
    noisy: bool
    has_aux: bool
    history: int
    """How many evaluations are recorded."""

    @property
    def n(self) -> int:
        return self.layout.size

    @property
    def adaptive(self) -> bool:
        """Whether the point set grows and the metric changes."""
        return self.method == "adaptive"

    @property
    def rank(self) -> int:
        """r: the number of columns of Z."""
        return most_points(self.n, self.npt, self.method) - self.n - 1

    @property
    def state_bytes(self) -> int:
        m, n = self.slots, self.n
        return self.dtype.itemsize * (m * (m + n) + 4 * n * n + self.history * (n + 1))


def grown_size(n: Any, npt: Any, xp: Any = np) -> Any:
    """The number of points that the adaptive set grows to."""
    wanted = xp.maximum(xp.maximum(GROWTH_PER_VARIABLE * n + 1, LEAST_GROWTH), npt)
    return xp.minimum(wanted, full_quadratic(n))


def most_points(n: int, npt: int, method: str) -> int:
    """The most points that the set will hold."""
    return int(grown_size(n, npt)) if method == "adaptive" else npt
