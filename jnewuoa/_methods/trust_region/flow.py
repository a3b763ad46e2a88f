"""Figure 1 of Powell (2006), as a `Method`.

first points → PLAN_TRUST ─ long step → evaluate ─ good ratio → PLAN_TRUST
                   │                        └ poor ratio → REVIEW
                   └ short step ─ model is accurate → REDUCE, else REVIEW
REVIEW ─ a point is far → PLAN_GEOMETRY → evaluate → PLAN_TRUST
       ├ the radius can still shrink → PLAN_TRUST
       └ otherwise → REDUCE ─ ρ is ρ_end → probes, if in doubt → FINISHED, else PLAN_TRUST
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnewuoa._methods.method import Method, Request
from jnewuoa._methods.trust_region import (
    first_points,
    gauge,
    merit,
    noise,
    plan,
    polytope,
    probes,
    stopping,
    survey,
)
from jnewuoa._methods.trust_region.chores import do_chores, tend
from jnewuoa._methods.trust_region.estimates import estimate
from jnewuoa._methods.trust_region.frame import (
    asked_radius,
    first_frame,
    locate,
    widest_radius,
    with_unit,
)
from jnewuoa._methods.trust_region.learn import learn
from jnewuoa._methods.trust_region.state import (
    Chore,
    Noise,
    Phase,
    Radii,
    Search,
    Trial,
    Upkeep,
    update,
)
from jnewuoa._methods.trust_region.variants import configure, rank_of, variant_of
from jnewuoa._methods.trust_region.warm import seeded
from jnewuoa._model.inverse import Inverse
from jnewuoa._model.points import Points, centred
from jnewuoa._model.quadratic import Quadratic
from jnewuoa._problem.evaluation import score_of
from jnewuoa._problem.limits import kept_rows, violations
from jnewuoa._problem.options import Options
from jnewuoa._problem.problem import Problem
from jnewuoa._problem.status import Status, code
from jnewuoa._problem.units import first_guess, fitted
from jnewuoa._xla.arrays import where
from jnewuoa._xla.control import select, when

# Each pass that asks for no value cuts a radius by a tenth, so far fewer than this can occur.
MAX_PASSES = 1000
_ENDS_OF_A_STAGE = (Status.CONVERGED, Status.FTOL, Status.GTOL, Status.BLOCKED, Status.INFEASIBLE)


def begin(problem: Problem, start: Array) -> Search:
    config, options = problem.config, problem.options
    n, m = config.n, config.slots

    def full(value: float, *shape: int) -> Array:
        return jnp.full(shape, value, config.dtype)

    zero, no = jnp.int32(0), jnp.array(False)
    frame = first_frame(options, start, variant_of(config).has_metric)
    automatic = options.automatic & variant_of(config).adaptive
    usual = options.rhobeg * options.scale
    guess = first_guess(start, usual, config.residuals is not None)
    if config.linear:
        guess = polytope.sized(config, options, start, guess, usual)
    guess = fitted(options, start, guess)
    frame = with_unit(options, frame, where(automatic, guess, frame.unit))
    search = Search(
        verdict=zero,
        phase=zero,
        trial=Trial(start, full(0, n), zero, zero),
        frame=frame,
        radii=Radii(
            rho=full(1),
            last=options.rhoend * asked_radius(options, frame) >= options.rhobeg,
            radius=full(1),
            step_norm=full(0),
            ratio=full(-1),
            short=no,
            accurate=no,
            errors=full(np.inf, 3),
            stage_value=full(np.inf),
            blocked=zero,
            greatest_rise=full(0),
            marked_value=full(np.inf),
            idle=zero,
        ),
        upkeep=Upkeep(zero, jnp.zeros(m, bool), zero, zero, full(0), full(0), *[zero] * 4),
        gauge=gauge.opened(frame.unit, automatic),
        probe=probes.idle(config.dtype),
        survey=survey.blank(config),
        noise=Noise(full(np.inf), full(0), full(0), no, full(0, n)) if config.noisy else None,
        outputs=merit.no_outputs(problem),
        differences=probes.unmeasured(config),
        points=Points(full(0, n, m), full(np.inf, m), jnp.zeros(m, bool), zero, full(0, m)),
        alphas=full(0, m),
        inverse=Inverse(full(0, rank_of(config), m), full(0, n, m), full(0, n, n)),
        model=Quadratic(full(0, n), full(0, n, n), full(0, m)),
    )
    search = _made_feasible(problem, search) if config.linear else search
    search = first_points.lay_out(problem, search)
    return search if options.known is None else seeded(problem, search, options.known)


def _made_feasible(problem: Problem, search: Search) -> Search:
    """Start from the nearest point that meets the linear constraints."""
    config, options, limits = problem.config, problem.options, problem.options.limits
    assert limits is not None
    step, misses = polytope.projected(config, options, search.frame)
    x, blank = locate(options, search.frame, step), jnp.zeros(config.outputs, config.dtype)
    missed = violations(config, limits, x, blank, blank[config.leading :])[1]
    search = update(
        search,
        frame={"centre": x},
        trial={"x": x},
        outputs={"allowance": where(missed[: config.linear], misses, 0.0)},
    )
    # Then no point may be evaluated at all.
    forbidden = jnp.any(missed & kept_rows(config))
    return update(search, verdict=where(forbidden, code(Status.INFEASIBLE), search.verdict))


def absorb(problem: Problem, search: Search, outputs: Array, wanted: Array) -> Search:
    if search.outputs is None:
        value = score_of(problem.config, outputs)[1].fun
    else:
        held = merit.take_in(problem.config, search.outputs, outputs, wanted)
        search, value = update(search, outputs=held), merit.merit_of(problem, held, held.latest)
    phase = where(wanted, search.phase, Phase.FINISHED)
    search = when(phase == Phase.FIRST_POINT, lambda s: first_points.store(s, value), search)
    stepped = (phase == Phase.TRUST_POINT) | (phase == Phase.GEOMETRY_POINT)
    search = learn(problem, search, value, stepped)
    extra = phase == Phase.EXTRA_POINT
    if search.noise is not None:
        search = select(extra, noise.remeasured(search, value), search)
    # A probe and a point of a survey are taken in by chores.
    aside = phase < Phase.FIRST_POINT
    chore = where(phase == Phase.PROBE_POINT, Chore.VERIFY, Chore.SURVEY)
    return update(
        search,
        phase=where(extra, Phase.REDUCE, search.phase),
        probe={
            "value": where(aside, probes.fair_value(problem, search, value), search.probe.value)
        },
        upkeep={"chore": where(aside, chore, search.upkeep.chore)},
    )


def _is_settled(search: Search) -> Array:
    """Whether it waits for a value or has finished."""
    return (search.phase <= Phase.FINISHED) & (search.upkeep.chore == Chore.NONE)


def propose(problem: Problem, search: Search, running: Array, chores: Array | bool) -> Search:
    """Go round the flow chart until a value of F is needed or the run ends."""

    def go(phase: np.int32, box: plan.Move, search: Search) -> Search:
        due = (search.phase == phase) & (search.upkeep.chore == Chore.NONE)
        return when(due, partial(box, problem), search)

    def busy(carry: tuple[Array, Search]) -> Array:
        passes, search = carry
        able = chores is True or chores | (search.upkeep.chore == Chore.NONE)
        return running & ~_is_settled(search) & able & (passes < MAX_PASSES)

    def one_pass(carry: tuple[Array, Search]) -> tuple[Array, Search]:
        passes, search = carry
        search = go(Phase.PLAN_TRUST, plan.plan_trust_step, search)
        search = go(Phase.REVIEW, plan.review, search)
        search = go(Phase.REDUCE, plan.reduce_rho, search)
        if chores is not False:
            search = when(
                chores & (search.upkeep.chore != Chore.NONE), partial(do_chores, problem), search
            )
        return passes + 1, go(Phase.PLAN_GEOMETRY, plan.plan_geometry_step, search)

    passes, search = lax.while_loop(busy, one_pass, (jnp.int32(0), search))
    stepping = running & (search.phase != Phase.PROBE_POINT)
    x = where(stepping, locate(problem.options, search.frame, search.trial.step), search.trial.x)
    lost = ~jnp.isfinite(x).all() | ~(search.radii.radius < widest_radius(x.dtype))
    asking = running & _is_settled(search) & (search.verdict == code(Status.RUNNING))
    search = update(search, trial={"x": x})
    return stopping.halt(search, (lost & asking) | (passes == MAX_PASSES), Status.ROUNDING)


def request(search: Search) -> Request:
    together = search.phase == Phase.FIRST_POINT
    waiting = (~_is_settled(search)).astype(np.int32) + (
        search.upkeep.chore > Chore.REBUILD
    ).astype(np.int32)
    return Request(
        search.trial.x,
        waiting,
        search.verdict,
        search.radii.rho,
        together,
        search.outputs and search.outputs.sizes,
    )


def pending(problem: Problem, search: Search) -> tuple[Array, Array]:
    points = lax.map(partial(locate, problem.options, search.frame), search.points.offsets.T)
    return points, search.upkeep.pending & (search.phase == Phase.FIRST_POINT)


def sample(problem: Problem, search: Search) -> tuple[Array, Array]:
    steps = centred(search.points).offsets.T
    return lax.map(partial(locate, problem.options, search.frame), steps), search.points.active


def aim(search: Search, slot: Array, x: Array) -> Search:
    return update(search, trial={"slot": slot, "x": x})


def reopen(search: Search, old: Options, new: Options) -> Search:
    """A run that ended with a stage judges that stage again."""
    if new.rhoend < old.rhoend:
        search = update(search, radii={"last": np.False_}, probe={"passed": np.False_})
    if search.verdict in _ENDS_OF_A_STAGE and search.upkeep.round < 0:
        return update(search, verdict=code(Status.RUNNING), phase=Phase.REDUCE)
    return search


TRUST_REGION = Method(
    configure, begin, absorb, propose, tend, request, pending, sample, aim, estimate, reopen
)
