"""The rules for the radii: section 7 of Powell (2006), and the adaptive method's bolder ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jnewuoa._xla.arrays import where

# (7.1): the ratios of actual to predicted decrease that shrink and that widen the radius.
POOR_RATIO = 0.1
EXCELLENT_RATIO = 0.7
# Below this ratio the model was not just poor but far off.
DREADFUL_RATIO = -3.0
# (8.4): so many steps in a row with no better ratio speak for forgetting the curvature.
RESET_RATIO, RESET_STREAK = 0.1, 3


class Rules(NamedTuple):
    """The next radius, in lengths of the last step, and what counts as short and as far."""

    after_excellent: float
    after_poor: float
    after_dreadful: float
    short: float
    """Box 3: a step below this share of ρ is not worth an evaluation."""
    far: float
    """Box 8: a point is far beyond this many radii."""
    aversion: int
    """(7.5): the power of a point's squared distance in its claim to be dropped."""
    negligible: float
    """A long run of steps that gains this share of F has gained nothing."""
    halves: bool = False
    """Whether ρ is halved, as in COBYLA, and not cut tenfold by (7.6)."""


POWELL = Rules(2.0, 0.5, 0.5, short=0.5, far=2.0, aversion=3, negligible=1e-13)
# Its models are better, and a poor step improves them further, so they can be trusted further.
# Its metric can follow an all but level valley for ever, so it gives up on one sooner.
ADAPTIVE = Rules(4.0, 0.9, 0.3, short=0.2, far=3.5, aversion=5, negligible=3e-10)
# A linear model can crawl along a wall for ever.
LINEAR = POWELL._replace(negligible=ADAPTIVE.negligible, halves=True)
VECTOR = ADAPTIVE._replace(negligible=1e-13)


def _snap(radius: Array, rho: Array) -> Array:
    """Snapping to ρ keeps "the radius is at its floor" a sharp test."""
    return where(radius > 1.5 * rho, radius, rho)


def next_radius(rules: Rules, radius: Array, rho: Array, step_norm: Array, ratio: Array) -> Array:
    """The trust-region radius after a step, by (7.1)."""
    grown = where(ratio > EXCELLENT_RATIO, rules.after_excellent * step_norm, step_norm)
    shrunk = where(ratio > DREADFUL_RATIO, rules.after_poor, rules.after_dreadful) * step_norm
    return _snap(where(ratio > POOR_RATIO, jnp.maximum(0.5 * radius, grown), shrunk), rho)


def radius_after_short_step(radius: Array, rho: Array) -> Array:
    """Box 15."""
    return _snap(0.1 * radius, rho)


def geometry_radius(distance: Array, radius: Array, rho: Array) -> Array:
    """The length of a geometry step that replaces a point at this distance, by (6.16)."""
    return jnp.maximum(jnp.minimum(0.1 * distance, 0.5 * radius), rho)


def next_rho(rules: Rules, rho: Array, last: Array) -> Array:
    """(7.6). ρ_end drifts with the metric and with x, so it may have risen above ρ."""
    if rules.halves:
        return where(rho > 3.0 * last, 0.5 * rho, jnp.minimum(last, rho))
    middle = where(rho <= 16.0 * last, jnp.minimum(last, rho), jnp.sqrt(rho * last))
    return where(rho <= 250.0 * last, middle, 0.1 * rho)
