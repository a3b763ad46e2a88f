"""BIGDEN: a step at which the denominator σ is large. Section 6 of Powell (2006).

In exact arithmetic σ ≥ τ², so BIGLAG suffices. This search is for when rounding has spoilt that.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnewuoa._model.inverse import Column, Inverse, appraise
from jnewuoa._model.points import Points
from jnewuoa._model.quadratic import implicit_times
from jnewuoa._steps.circle import GROWTH, best_angle, tangent_toward
from jnewuoa._xla.arrays import dot, indices, put, take, vecmat, where

# (6.17): BIGLAG's step is rejected if σ is below this share of τ².
LEAST_SHARE = 0.8
# On a circle σ is a trigonometric polynomial (6.22) of degree 4, which nine values determine.
SAMPLES = 9
_ANGLES = 2.0 * np.pi * np.arange(SAMPLES) / SAMPLES


class _Search(NamedTuple):
    step: Array
    tangent: Array
    samples: Array
    """σ at the first `sample` angles of the circle through `step` and `tangent`."""
    sample: Array
    remaining: Array


def secure_denominator(
    inverse: Inverse, points: Points, slot: Array, lagrange: Column, step: Array
) -> Array:
    """`step` if its σ is healthy, and otherwise an approximate solution of (6.18).

    Each trip of the loop appraises one point. The first is `step` itself, and usually the last.
    """
    alpha, best = take(lagrange.weights, slot), points.best_offset
    cosines, sines = (jnp.asarray(f(_ANGLES), step.dtype) for f in (np.cos, np.sin))
    limit = jnp.int32(step.size)

    def probe(search: _Search) -> _Search:
        trial = take(cosines, search.sample) * search.step
        trial += take(sines, search.sample) * search.tangent
        candidate = appraise(inverse, points, trial)
        tau = take(candidate.lagrange, slot)
        sigma = alpha * candidate.beta + tau * tau
        starting = search.sample == 0
        enough = where(
            search.remaining == limit,
            ~(sigma <= LEAST_SHARE * tau * tau),
            ~(sigma > search.samples[0] + (GROWTH - 1.0) * jnp.abs(search.samples[0])),  # (6.19)
        )

        def proceed(search: _Search) -> _Search:
            # ∇σ / 2, as the sum of (6.31), (6.33) and (6.34).
            place = best + trial
            moved = candidate.lagrange - where(indices(points.values.size) == points.best, 1, 0)
            slope = alpha * (dot(place, place) * trial + dot(trial, place) * best)
            slope += implicit_times(tau * lagrange.weights - alpha * moved, points.offsets, place)
            slope += tau * lagrange.gradient - alpha * candidate.tail
            tangent, spans = tangent_toward(search.step, slope)
            search = search._replace(
                tangent=where(starting, tangent, search.tangent),
                samples=put(search.samples, search.sample, sigma),
                sample=search.sample + 1,
                remaining=where(starting & ~spans, np.int32(0), search.remaining),
            )
            return lax.cond(search.sample == SAMPLES, _turn, lambda same: same, search)

        stop = search._replace(remaining=jnp.int32(0))
        return lax.cond(starting & enough, lambda _: stop, proceed, search)

    start = _Search(step, jnp.zeros_like(step), jnp.zeros(SAMPLES, step.dtype), jnp.int32(0), limit)
    return lax.while_loop(lambda search: search.remaining > 0, probe, start).step


def _turn(search: _Search) -> _Search:
    """Move to the greatest σ on the circle, given its nine samples."""
    dtype = search.step.dtype
    cosines, sines = (jnp.asarray(f(_ANGLES), dtype)[:, None] for f in (np.cos, np.sin))

    def sigma_at(cos: Array, sin: Array) -> Array:
        # The Dirichlet kernel 1 + 2 Σ cos kφ, as a polynomial in c = cos φ.
        c = cosines * cos[None] + sines * sin[None]
        return vecmat(search.samples, 1.0 + c * (-4.0 + c * (-12.0 + c * (8.0 + 16.0 * c))))

    cos, sin = best_angle(sigma_at, dtype)
    return search._replace(
        step=cos * search.step + sin * search.tangent,
        sample=jnp.int32(0),
        remaining=search.remaining - 1,
    )
