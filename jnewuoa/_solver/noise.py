"""`noisy=True`: finding the radius at which noise takes over, and restarting above it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._solver.state import Chore, Phase, State, update
from jnewuoa._xla.control import select

STALLED = 0.3
MARGIN = 3.0
WIDEN = 100.0
NRHO = 0.1
CAP = 1.0
KEEPH = 0
BUMP = 1.0


def signal(state: State) -> Array:
    """How far the values in the set typically lie above the best."""
    points = state.points
    return points.excess.sum() / jnp.maximum(jnp.sum(points.active, dtype=points.values.dtype) - 1, 1)


def restart_at_floor(before: State, reduced: State) -> State:
    """After a stage: `reduced`, which goes on with a smaller ρ, unless that would enter the noise."""
    noise, now = before.noise, signal(before)
    size = jnp.abs(before.points.best_value)
    level = noise.level * jnp.where(size < noise.size, size / noise.size, 1.0)
    stalled = (now > STALLED * noise.signal) & ~before.radii.accurate
    floor = stalled | (now < MARGIN * level)
    floor &= before.options.maxfev - before.record.nfev > 2 * before.config.npt
    rho = jnp.minimum(jnp.where(stalled, WIDEN, WIDEN * NRHO) * before.radii.rho, CAP) 
    rho = rho * BUMP ** ((before.record.nfev * 0.618034) % 1)
    restarted = update(
        before,
        phase=Phase.PLAN_TRUST,
        radii={"rho": rho, "radius": rho, "blocked": np.False_, "short": np.False_},
        noise={
            "signal": jnp.full_like(now, jnp.inf),
            "level": jnp.where(stalled, now, noise.level),
            "size": jnp.where(stalled, size, noise.size),
        },
        upkeep={"chore": Chore.RESTART, "restarts": np.int32(0)},
    )
    reduced = update(reduced, noise={"signal": jnp.where(before.radii.accurate, jnp.inf, now)})
    reduced = update(reduced, radii={"rho": jnp.where(reduced.phase==Phase.PLAN_TRUST, jnp.maximum(reduced.radii.rho, NRHO*before.radii.rho), reduced.radii.rho)})
    return select(floor, restarted, reduced)
