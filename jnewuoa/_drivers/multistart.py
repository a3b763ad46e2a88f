"""`multistart`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jnewuoa._drivers import chunks, route
from jnewuoa._drivers import settings as driver
from jnewuoa._drivers.blackbox import HostObjective
from jnewuoa._drivers.host_run import HostRun
from jnewuoa._drivers.loops import Job
from jnewuoa._drivers.monitor import Progress
from jnewuoa._drivers.objective import as_arguments
from jnewuoa._drivers.outcome import MultistartResult, Runs
from jnewuoa._drivers.starts import is_count, spread_starts
from jnewuoa._solver.layout import is_traced
from jnewuoa._solver.options import Options, parse
from jnewuoa._solver.result import Result, structured
from jnewuoa._solver.state import State
from jnewuoa._xla.meshes import as_used, moved_to, uncached_across_processes

# Runs that end within this share of a variable's size, or this many rhoend, found the same minimum.
SAME_PLACE = 1e-3
SAME_RADII = 100.0


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    key: Any = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> MultistartResult:
    """Minimize `fun(x, *args)` from many starts. Called eagerly, it uses every CPU core.

    Args:
        fun: as for `minimize`.
        starts: points on the leading axis; or a count, to spread between `lower` and `upper`; or a
            batch of states to go on from.
        args: as for `minimize`, and the same for every start.
        key: a PRNG key or a seed, which varies the starts that a count gives.
        mesh: devices to share the starts among.
        **options: as for `minimize`. They apply to each run.
    """
    args = as_arguments(fun, args)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh; got {mesh!r}.")
    eager, resuming = driver.is_eager((fun, starts, args, key, options)), isinstance(starts, State)
    dtype = starts.config.dtype if resuming else options.get("dtype")
    settings, given = driver.split(fun, options)
    with driver.precision(eager, dtype) as deliver:
        if is_count(starts):
            starts = spread_starts(int(starts), driver.as_key("key", key), given)
        config, start, parsed = (
            (starts.config, starts, None) if resuming else parse(starts, given, True)
        )
        objective = route.choose(
            fun, args, config, settings, eager=eager, resuming=resuming, batched=True, mesh=mesh
        )
        if mesh is not None and (isinstance(objective, HostObjective) or settings.progress):
            raise ValueError(
                "mesh needs a JAX objective, and no callback, progress, checkpoint or State. "
                "To spread a blackbox over machines, give it an executor."
            )
        if isinstance(objective, HostObjective):
            hosted = route.run_on_host(objective, config, start, parsed, given, settings, True)
            best, runs = _gather(hosted)
            parsed = hosted[0].state().options
        else:
            plan = route.plan_for(config, settings)
            job = Job(start, objective, parsed, settings.noise_key)  # type: ignore[arg-type]
            if mesh is not None:
                mesh = as_used(mesh, (starts, job))
                with uncached_across_processes(mesh):
                    best, runs = chunks.solve_on_mesh(plan, moved_to(mesh, job), mesh)
            elif eager and not is_traced(job):
                progress = Progress(settings.progress, len(start))
                best, runs = chunks.solve_on_threads(plan, job, progress)
            else:
                best, runs = chunks.solve_in_turn(plan, job)
        runs = runs._replace(x=config.layout.unflatten(runs.x))
        assert parsed is not None
        best = route.delivered(structured(best, config.layout), objective, deliver)
        return MultistartResult(best, *deliver((runs, _resolution(parsed))))


def _gather(hosted: list[HostRun]) -> tuple[Result, Runs]:
    ends = [chunks.runs_of(run.result()) for run in hosted]
    best = min(hosted, key=lambda run: run.best).result()
    return best, jax.tree.map(lambda *parts: np.stack(parts), *ends)


def _resolution(options: Options) -> Any:
    xp = jnp if is_traced(options) else np
    size = options.scale
    if options.lower is not None:
        width = options.upper - options.lower
        size = xp.where(width > 0, xp.minimum(size, width), size)
    return size * xp.maximum(
        SAME_PLACE * xp.minimum(options.rhobeg, 1.0), SAME_RADII * options.rhoend
    )
