"""The covariance of a least-squares fit, from its Jacobian."""

import warnings
from enum import IntEnum
from typing import Any

import jax.numpy as jnp
import numpy as np

from jnewuoa._problem.trees import is_traced

# A direction is undetermined if, with unit columns, its singular value is below the square root of
# the rounding error, or below the columns' error if they were measured better than that.
# A variable is if it has this share in such directions.
UNDETERMINED_SHARE = 1e-4


class Doubt(IntEnum):
    """Why a Jacobian may give wrong standard errors."""

    NONE = 0
    UNMEASURED = 1
    CROOKED = 2
    ON_BOUND = 3


_REASONS = {
    Doubt.UNMEASURED: "the run did not converge, or is noisy, so jac is only a model's",
    Doubt.CROOKED: "the residuals are noisy or not smooth at x, which spoils their differences",
    Doubt.ON_BOUND: "x lies on a bound or a constraint, which the formula knows nothing of",
}


def covariance(jac: Any, norm: Any, free: Any, doubt: Any, errors: Any) -> Any:
    """For any batch axes. Under a trace, where no warning can be given, doubt makes it NaN."""
    traced = is_traced((jac, norm, doubt))
    xp: Any = jnp if traced else np
    jac, norm, free, doubt = map(xp.asarray, (jac, norm, free, doubt))
    doubt = xp.where(free.any(axis=-1), doubt, Doubt.NONE.value)
    for reason in () if traced else np.unique(doubt[doubt != Doubt.NONE]):
        count = f" in {(doubt == reason).sum()} of {doubt.size} runs" * bool(doubt.ndim)
        warnings.warn(f"The covariance cannot be trusted{count}: {_REASONS[reason]}.", stacklevel=3)

    (p, n), known = jac.shape[-2:], xp.isfinite(jac).all(axis=(-2, -1))
    jac = xp.where(known[..., None, None], jac, 0)
    sizes = xp.abs(jac).max(axis=-2, keepdims=True)
    sizes = xp.where(sizes > 0, sizes, 1)
    padded = xp.concatenate(
        [jac / sizes, xp.zeros((*jac.shape[:-2], max(n - p, 0), n), jac.dtype)], -2
    )
    _, values, directions = xp.linalg.svd(padded, full_matrices=False)
    eps = float(np.finfo(jac.dtype).eps)
    blur = (xp.abs(directions) * xp.where(errors > 0, errors, 0)[..., None, :]).sum(axis=-1)
    least = xp.where(blur > 0, xp.clip(blur, 100 * eps, eps**0.5), eps**0.5)
    determined = values > least * values[..., :1]
    spare = p - free.sum(axis=-1, dtype=np.int32)
    with np.errstate(all="ignore"):
        deviation = xp.where(known & (spare > 0), norm / xp.sqrt(spare.astype(norm.dtype)), np.nan)
        root = (
            directions
            / sizes
            * (deviation[..., None] / xp.where(determined, values, np.inf))[..., None]
        )
        matrix = (root[..., :, None] * root[..., None, :]).sum(axis=-3)
    loose = xp.where(determined[..., None], 0, xp.abs(directions)).max(axis=-2) > UNDETERMINED_SHARE
    unknown = xp.where(np.eye(n, dtype=bool), np.inf, np.nan).astype(jac.dtype)
    unknown = xp.broadcast_to(unknown, matrix.shape)
    matrix = xp.where(
        (loose[..., :, None] | loose[..., None, :]) & known[..., None, None], unknown, matrix
    )
    matrix = xp.where(free[..., :, None] & free[..., None, :], matrix, 0)
    return (
        xp.where((doubt != Doubt.NONE.value)[..., None, None], np.nan, matrix) if traced else matrix
    )
