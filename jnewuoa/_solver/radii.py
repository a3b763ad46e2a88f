"""The rules for the radii: section 7 of Powell (2006)."""

import jax.numpy as jnp
from jax import Array

# (7.1): the ratios of actual to predicted decrease that shrink and that widen the radius.
POOR_RATIO = 0.1
SHRINK=.9
EXPAND=3.
EXP2=1.
BAND=.1
SHR2=.4
EXC=.7
CUT=.1
RHOF=.1
GEO=.1
KEEP=.5
EXCELLENT_RATIO = 0.7


def _snap(radius: Array, rho: Array) -> Array:
    """Snapping to ρ keeps "the radius is at its floor" a sharp test."""
    return jnp.where(radius > 1.5 * rho, radius, rho)


def next_radius(radius: Array, rho: Array, step_norm: Array, ratio: Array) -> Array:
    """The trust-region radius after a step, by (7.1)."""
    kept = jnp.maximum(KEEP * radius, jnp.where(ratio > EXC, EXPAND * step_norm, step_norm))
    kept = jnp.maximum(kept, jnp.where(jnp.abs(ratio-1)<BAND, EXP2*step_norm,0))
    return _snap(jnp.where(ratio > POOR_RATIO, kept, jnp.where(ratio<-3,SHR2,SHRINK) * step_norm), rho)


def radius_after_short_step(radius: Array, rho: Array) -> Array:
    """Box 15."""
    return _snap(CUT * radius, rho)


def geometry_radius(distance: Array, radius: Array, rho: Array) -> Array:
    """The length of a geometry step that replaces a point at this distance, by (6.16)."""
    return jnp.maximum(jnp.minimum(GEO * distance, 0.5 * radius), rho)


def next_rho(rho: Array, last: Array) -> Array:
    """(7.6)."""
    middle = jnp.where(rho <= 16.0 * last, last, jnp.sqrt(rho * last))
    return jnp.where(rho <= 250.0 * last, middle, RHOF * rho)
