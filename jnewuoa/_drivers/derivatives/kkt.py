"""Derivatives of a constrained solution, from the conditions of optimality on its active rows.

With L = F + λ·c, the free variables have ∇L = 0, and each active row sits on its limit. So

    H dx + Nᵀ dλ = -pull,    N dx = shift,

where H is the Hessian of L, N holds the active rows' gradients, and `pull` and `shift` are what the
data do to ∇L and to those rows while x stands still. By the envelope theorem dF is the change in L.
It is solved in the null space of N, by a pseudo-inverse, so that rows may repeat.
No array has the rows on two axes, so memory is linear in their number.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jnewuoa._drivers.derivatives import differences
from jnewuoa._drivers.derivatives.expansion import Expansion
from jnewuoa._problem.config import Config
from jnewuoa._problem.limits import Limits, kept_rows, outside, rounding_of

# A Hessian that one Newton step changes by this share is singular at the minimum, or as good as.
UNSTEADY = 0.25
# Rows of length 1 are dependent if a singular value is below this power of the rounding error.
DEPENDENT = 0.4
BALANCING_ROUNDS = 10


class Face(NamedTuple):
    """Where the solution lies."""

    lower: Array
    upper: Array
    free: Array
    """The variables that are off their bounds."""
    active: Array
    """The rows that hold it."""
    limits: Limits
    multipliers: Array
    """The run's own, which are only as good as its models."""


class System(NamedTuple):
    """The conditions of optimality, linearized. Its square matrices are in units of `unit`."""

    x: Array
    levels: Array
    slopes: Array
    """Each row's value, and its gradient over the variables."""
    multipliers: Array
    gradient: Array
    hessian: Array
    """Those of L, over z and in the user's units."""
    unit: Array
    inverse: Array
    """The pseudo-inverse of N, in the user's units."""
    projector: Array
    """Onto the moves that keep to the face."""
    reduced: Array
    """The Hessian on the face in units of `size`, with the identity across it."""
    size: Array
    """That of the Hessians of F and of λ·c, before they cancel."""


class Sensitivity(NamedTuple):
    system: System
    regular: Array
    """Whether the solution is isolated on its face."""
    on_face: Array
    """False if the minimum on that face proved to lie outside the other limits."""
    rise: Callable[[Array], Array]
    """That of the `Expansion`."""


class Tangents(NamedTuple):
    x: Array
    fun: Array
    constraints: Array
    multipliers: Array


def _precisely(function: Callable[..., Any]) -> Any:
    @functools.wraps(function)
    def call(*args: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args)

    return call


def _reciprocal(sizes: Array) -> Array:
    return 1 / jnp.where(sizes > 0, sizes, 1.0)


def _balanced(hessian: Array, normals: Array) -> Array:
    """Units for the variables in which every row of the whole system is of like size."""
    hessian, normals = map(jnp.abs, lax.stop_gradient((hessian, normals)))
    # A small F or a large row would hide the curvature, which alone keeps a variable that the rows
    # hardly touch from a huge unit.
    hessian *= jnp.maximum(_reciprocal(hessian.max()), 1.0)
    normals *= _reciprocal(normals.max(axis=1))[:, None]

    def balance(_: Array, units: tuple[Array, Array]) -> tuple[Array, Array]:
        unit, weight = units
        scaled = normals * jnp.outer(weight, unit)
        columns = jnp.maximum(unit * (hessian * unit[None]).max(axis=1), scaled.max(axis=0))
        return unit * _reciprocal(columns) ** 0.5, weight * _reciprocal(scaled.max(axis=1)) ** 0.5

    ones = jnp.ones(len(hessian), normals.dtype), jnp.ones(len(normals), normals.dtype)
    return lax.fori_loop(0, BALANCING_ROUNDS, balance, ones)[0]


@_precisely
def _pseudo_inverse(normals: Array, unit: Array) -> Array:
    scaled = normals * unit[None]
    lengths = lax.stop_gradient(jnp.abs(scaled).max(axis=1))
    weights = jnp.where(lengths == 0, 0.0, _reciprocal(lengths))
    tolerance = float(jnp.finfo(unit.dtype).eps) ** DEPENDENT
    return jnp.linalg.pinv(scaled * weights[:, None], rtol=tolerance) * jnp.outer(unit, weights)


def _linearized(found: Expansion, face: Face, z: Array, unit: Array | None) -> System:
    """The multipliers are solved for afresh. The run's serve only to choose the units."""
    free, n, matrix = face.free, face.free.size, face.limits.matrix
    linear, both = len(matrix), free[:, None] & free[None]
    slopes = jnp.concatenate([matrix, found.slopes[1:]])
    normals = jnp.where(face.active[:, None] & free[None], slopes, 0.0)

    def lagrangian(multipliers: Array) -> tuple[Array, Array, Array]:
        """Its gradient and Hessian without the linear rows, and that Hessian before it cancels."""
        weights = jnp.zeros((1, found.values.size), z.dtype).at[0, 0].set(1.0)
        if found.values.size > 1:
            weights = jnp.concatenate([weights, jnp.pad(multipliers[linear:], (1, 0))[None]])
        gradients, parts = jax.vmap(found.weighted)(weights)
        sizes = lax.stop_gradient(jnp.where(both, jnp.abs(parts[:, :, :n]).sum(axis=0), 0.0))
        return gradients.sum(axis=0), parts.sum(axis=0), sizes

    if unit is None:
        unit = _balanced(lagrangian(jnp.nan_to_num(face.multipliers))[2], normals)
    inverse, square = _pseudo_inverse(normals, unit), jnp.outer(unit, unit)
    multipliers = -(inverse * jnp.where(free, found.slopes[0], 0.0)[:, None]).sum(axis=0)
    multipliers = jnp.where(face.active, multipliers, 0.0)
    gradient, hessian, sizes = lagrangian(multipliers)
    size = (sizes * square).max()
    with jax.default_matmul_precision("highest"):
        across = (inverse / unit[:, None]) @ (normals * unit[None])
        projector = jnp.where(both, jnp.eye(n, dtype=z.dtype) - across, 0.0)
        scaled = jnp.where(both, hessian[:, :n] * square * _reciprocal(size), 0.0)
        reduced = projector @ scaled @ projector + jnp.eye(n, dtype=z.dtype) - projector
        gradient += jnp.pad(multipliers[:linear] @ matrix, (0, z.size - n))
        levels = jnp.concatenate([matrix @ z[:n], found.values[1:]])
    first_order = z[:n], levels, slopes, multipliers, gradient
    return System(*first_order, hessian, unit, inverse, projector, reduced, size)


@_precisely
def _response(system: System, face: Face, pull: Array, shift: Array) -> tuple[Array, Array]:
    """dx and dλ."""
    free, n = face.free, face.free.size
    hessian = jnp.where(free[:, None] & free[None], system.hessian[:, :n], 0.0)
    give = system.projector @ jnp.linalg.solve(system.reduced, system.projector)
    give *= jnp.outer(system.unit, system.unit) * _reciprocal(system.size)
    across = system.inverse @ shift
    move = across - give @ (pull + hessian @ across)
    d_multipliers = -(pull + hessian @ move) @ system.inverse
    return jnp.where(free, move, 0.0), jnp.where(face.active, d_multipliers, 0.0)


def _at_upper(system: System, limits: Limits) -> Array:
    """Which limit each row is nearer. For an equality it is the one that it presses on."""
    nearer = jnp.abs(system.levels - limits.upper) < jnp.abs(system.levels - limits.lower)
    return jnp.where(limits.lower == limits.upper, system.multipliers > 0, nearer)


def _misses(limits: Limits, levels: Array) -> Array:
    return jnp.abs(outside(levels, limits.lower, limits.upper))


def _least_eigenvalue(matrix: Array) -> Array:
    return jnp.linalg.eigvalsh(lax.stop_gradient(matrix))[0]


def after_newton_step(
    config: Config,
    expand: Callable[[Array], Expansion],
    z: Array,
    face: Face,
    reach: Array,
    nudge: Callable[[Array, int], Array],
) -> Sensitivity:
    """The system at a polished solution. A variable within `reach` of a bound counts as on it."""
    n, limits, linear = config.n, face.limits, config.linear
    z = nudge(z, 1)
    before = _linearized(expand(z), face, z, None)
    levels, slopes = before.levels, before.slopes
    targets = jnp.where(_at_upper(before, limits), limits.upper, limits.lower)
    shift = jnp.where(face.active, targets, levels) - levels
    step = _response(before, face, jnp.where(face.free, before.gradient[:n], 0.0), shift)[0]
    x = jnp.clip(z[:n] + jnp.where(jnp.isfinite(step), step, 0.0), face.lower, face.upper)

    rounding = rounding_of(limits, x, jnp.abs(slopes[linear:] * x[None]).sum(axis=1))
    growth = _misses(limits, levels + (slopes * (x - z[:n])[None]).sum(axis=1))
    growth -= _misses(limits, levels)
    leaves = jnp.any(~face.active & (growth > jnp.maximum(rounding, limits.ctol)))
    leaves |= jnp.any(jnp.abs(z[:n] + step - x) > reach)
    barred = jnp.any(kept_rows(config) & (growth > rounding))
    z = nudge(z.at[:n].set(jnp.where(barred, z[:n], x)), -1)

    found = expand(z)
    after = _linearized(found, face, z, before.unit)
    old, new = lax.stop_gradient((before, after))
    # Across the face both matrices are the identity, whatever their sizes.
    across = jnp.eye(n, dtype=z.dtype) - old.projector
    earlier = (old.reduced - across) * old.size * _reciprocal(new.size) + across
    change = jnp.abs(jnp.linalg.solve(new.reduced, earlier - new.reduced)).max()
    regular = (_least_eigenvalue(new.reduced) > 1e3 * jnp.finfo(z.dtype).eps) & (change < UNSTEADY)
    # Where a row's gradient vanishes, as at a cusp, the multipliers grow without limit.
    drift = jnp.abs(new.inverse - old.inverse) / old.unit[:, None]
    steady = drift.max(axis=0) <= UNSTEADY * jnp.abs(new.inverse / old.unit[:, None]).max(axis=0)
    system = jax.tree.map(functools.partial(jnp.where, regular), after, before)
    return Sensitivity(system, regular, ~regular | (steady.all() & ~leaves), found.rise)


def by_differences(
    config: Config, function: Callable[[Array], Array], z: Array, face: Face, scale: Array
) -> Sensitivity:
    """The differenced system. It is regular if its least eigenvalue exceeds its error."""
    if kept_rows(config).any():
        raise ValueError(
            "Finite differences would evaluate F outside a constraint with keep_feasible=True. "
            "To differentiate this solution, write F and the constraints in JAX and leave "
            "derivatives='auto', or leave out keep_feasible."
        )
    n, stencil = config.n, differences.stencil(z, face.lower, face.upper, scale)
    # The points do not depend on the index, so each is evaluated once.
    jacobian, hessians, values = jax.vmap(
        lambda index: differences.differentiate(lambda z: function(z)[index], z, *stencil, n)
    )(jnp.arange(1 + config.nonlinear))

    def weighted(weights: Array) -> tuple[Array, Array]:
        def total(parts: Array) -> Array:
            factors = jnp.expand_dims(weights, range(1, parts.ndim))
            return jnp.where(factors != 0, factors * parts, 0.0).sum(axis=0)

        return total(jacobian), total(hessians)

    found = Expansion(values, jacobian[:, :n], lambda d: jacobian[:, n:] @ d, weighted)
    unit = jnp.where(face.free, stencil[2][:n], 1.0)
    system = _linearized(found, face, z, unit)
    weights = jnp.abs(jnp.pad(system.multipliers[config.linear :], (1, 0), constant_values=1))
    rises = jnp.abs(jnp.where(face.free[None], jacobian[:, :n] * unit[None], 0.0)).max(axis=1)
    terms = jnp.where(weights != 0, weights * (jnp.abs(values) + rises), 0.0).sum()
    error = 10 * jnp.finfo(z.dtype).eps ** 0.5 * (system.size + terms)
    error += 10 * jnp.abs(jnp.where(face.free, system.gradient[:n] * unit, 0.0)).max()
    # At a vertex the projector is zero but for rounding, and no curvature is needed.
    margin = system.reduced - jnp.minimum(error * _reciprocal(system.size), 2.0 * n) * (
        system.projector
    )
    return Sensitivity(system, _least_eigenvalue(margin) > 0, jnp.array(True), found.rise)


@_precisely
def tangents(
    found: Sensitivity, face: Face, stationary: Array, counts: Array, d_z: Array, change: Limits
) -> Tangents:
    """`d_z` moves the variables on bounds and the data, where `counts`. `change` moves the limits.

    All that may be NaN is in the factors, so that this is linear in the tangents.
    """
    system, n, linear = found.system, face.free.size, len(face.limits.matrix)
    stationary &= found.on_face
    # The columns of variables that cannot move are dropped, since a difference there may be NaN.
    rise = jnp.where(counts[None, :n], system.slopes, 0.0) @ d_z[:n]
    rise += jnp.pad(found.rise(d_z[n:])[1:], (linear, 0))
    hessian = jnp.where(face.free[:, None] & counts[None], system.hessian, 0.0)
    tilt = jnp.pad(change.matrix @ system.x, (0, face.active.size - linear))
    d_limit = jnp.where(_at_upper(system, face.limits), change.upper, change.lower)
    d_limit = jnp.where(face.active, d_limit - tilt, 0.0)
    turn = jnp.where(face.free, system.multipliers[:linear] @ change.matrix, 0.0)
    shift = d_limit - jnp.where(face.active, rise, 0.0)
    known = jnp.where(stationary & found.regular, jnp.ones((), d_z.dtype), jnp.nan)
    d_free, d_multipliers = (
        known * part for part in _response(system, face, hessian @ d_z + turn, shift)
    )
    prices = jnp.concatenate([jnp.where(counts, system.gradient, 0.0), -system.multipliers])
    d_fun = jnp.where(stationary, prices, jnp.nan) @ jnp.concatenate([d_z, d_limit])
    d_levels = jnp.where(face.free[None], system.slopes, 0.0) @ d_free
    return Tangents(d_free + d_z[:n], d_fun, d_levels + rise + tilt, d_multipliers)
