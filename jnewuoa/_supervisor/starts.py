"""Where the next descent begins, and in which units."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnewuoa._methods.method import Start
from jnewuoa._problem.problem import Problem
from jnewuoa._problem.units import RELATIVE_STEP
from jnewuoa._supervisor.design import missed_rows, size_of
from jnewuoa._supervisor.stencil import Stencil, share_of
from jnewuoa._xla.arrays import column, divide, largest, matmul, norm, row, row_squares, take, where

# If F fails at every first point, this many designs look for a value, each this much further out.
SEARCHES, WIDENING = 2, 4.0
# After an infeasible ending, violations cost this much more, and the units are this share of x.
STRICTER, CAUTIOUS_STEP = 100.0, 0.1
# With no feasible point to go on from, it goes back this share of the way, and then five times
# that.
BACK_OFF = 0.1
# A fit's unit is this share of the move that would change its residuals wholly, or bend them.
FIT_SHARE = 0.1


def misses_a_row(problem: Problem, x: Array) -> Array:
    """Whether x is outside a linear constraint, where no descent can begin."""
    if not problem.config.linear:
        return jnp.array(False)
    return missed_rows(problem, x).any()


def inherited(problem: Problem, start: Start) -> Start:
    """The first descent after a run was taken over begins at the radius that it had reached."""
    if (legacy := problem.options.legacy) is None:
        return start
    share = where(legacy.unit > 0, legacy.radius / legacy.unit, 0.0).max()
    own = 1.0 if start.radius is None else start.radius
    return start._replace(radius=where(problem.nfev - 1 <= legacy.nfev, share, own))


def after_check(
    problem: Problem,
    last: Start,
    stencil: Stencil,
    away: Array,
    lower: Array,
    x: Array,
    outputs: Array,
) -> Start:
    """From the run's best point x if it is `lower`, and otherwise from where the check stands.

    A variable's unit follows its size, or what the check found if it is about zero.
    """
    own = stencil.x + away
    if problem.options.lower is not None:
        own = jnp.clip(own, problem.options.lower, problem.options.upper)
    lower |= misses_a_row(problem, own)
    x, outputs = (
        where(lower, x, own),
        where(lower, outputs, where(largest(away) > 0, np.nan, stencil.outputs)),
    )
    unit = RELATIVE_STEP * where(
        abs(x) > 3 * stencil.usual, abs(x), stencil.usual / share_of(problem.config.dtype)
    )
    config, h = problem.config, abs(stencil.h)
    if config.residuals is None or config.nonlinear:
        return last._replace(x=x, outputs=outputs, unit=unit)
    # A fit's follow its Jacobian, as far as the residuals are straight.
    columns = lax.sqrt(row_squares(stencil.slopes))
    steps = lax.min(divide(norm(stencil.outputs), columns, np.inf), stencil.reach)
    return last._replace(x=x, outputs=outputs, unit=where(columns > 0, FIT_SHARE * steps * h, unit))


def stricter(problem: Problem, last: Start, x: Array, outputs: Array, setbacks: Array) -> Start:
    """From the best point if it is feasible, and otherwise from part of the way back to x0."""
    back = x + BACK_OFF * (1 + 4 * setbacks.astype(x.dtype)) * (problem.start - x)
    stays = problem.best.is_feasible | misses_a_row(problem, back)
    x, outputs = where(stays, x, back), where(stays, outputs, np.nan)
    unit = CAUTIOUS_STEP * where(x == 0, last.unit, abs(x))
    return last._replace(x=x, outputs=outputs, unit=unit, strictness=STRICTER * last.strictness)


def further_out(
    problem: Problem, start: Start, turn: Array, held: Callable[[], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Points off the axes. The first two move every variable up, and every variable down."""
    config, m = problem.config, size_of(problem.config)
    random, turn = np.random.default_rng(0), jnp.minimum(turn, SEARCHES - 1)
    wanted = jnp.broadcast_to(jnp.any(start.unit > 0), (m,))
    if config.linear:  # only a point among the first ones is sure to meet the rows
        points, real = held()
        weights = random.dirichlet(np.ones(len(points)), (SEARCHES, m)).astype(config.dtype)
        moves = where(column(real), points - row(start.x), 0.0)
        return row(start.x) + matmul(take(jnp.asarray(weights), turn), moves), wanted
    table = random.uniform(-1, 1, (SEARCHES, min(m, 64), config.n))
    table[:, :2] = [[1.0], [-1.0]]
    table *= 0.5 * WIDENING ** np.arange(1, SEARCHES + 1)[:, None, None]
    moves = take(jnp.asarray(table, config.dtype), turn)
    return row(start.x) + jnp.tile(moves, (-(-m // len(moves)), 1))[:m] * row(start.unit), wanted
