"""The user's objective, traced once into a program and the arrays that it reads."""

import functools
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jnewuoa._drivers import surroundings
from jnewuoa._drivers.blackbox import Blackbox, HostObjective, split_aux
from jnewuoa._solver.config import Config
from jnewuoa._solver.interface import BadValueError, real_value
from jnewuoa._solver.layout import is_traced
from jnewuoa._xla.kernel import fits_one_kernel, work_of
from jnewuoa._xla.meshes import on_one_device_of

CACHED_PROGRAMS = 256
# Which Python scalars in `args` are traced. Tracing spares a compilation for each new value, but an
# objective may need one as a length or in an `if`, so these are tried in turn.
_TRACED_SCALARS: tuple[tuple[type, ...], ...] = ((float, int), (float,), ())


class UntraceableError(TypeError):
    """JAX cannot trace the objective."""


class Evaluation(NamedTuple):
    value: Array
    aux: Any
    raised: Array
    """Whether a blackbox passed over an exception."""


@dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr of (x, key, wanted, *arguments). It is compared by identity."""

    jaxpr: Any
    constants: int
    output: Evaluation
    """The shapes of what it returns."""
    on_host: bool
    fits_one_kernel: bool
    work: float
    ignores_x: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """A function of a flat point. Its leaves are all that it reads, closed-over values included."""

    program: Program = field(metadata={"static": True})
    operands: list[Any]

    def __call__(self, x: Any, key: Array | None = None, wanted: Any = True) -> Evaluation:
        """Evaluate at x. A blackbox is called only if `wanted`."""
        program, split = self.program, self.program.constants
        inputs = jax.tree.leaves((x, key, jnp.asarray(wanted), self.operands[split:]))
        outputs = jax.core.eval_jaxpr(program.jaxpr, self.operands[:split], *inputs)
        return jax.tree.unflatten(jax.tree.structure(program.output), outputs)


def subkey(key: Array | None, number: Any) -> Array | None:
    """The noise key of one run of a batch, or of one evaluation of a run."""
    return None if key is None else jax.random.fold_in(key, number)


class _Entry(NamedTuple):
    program: Program
    constants: list[Any]
    surroundings: surroundings.Snapshot


# None records that the objective cannot be traced with that choice of traced arguments.
_cache: OrderedDict[Any, _Entry | None] = OrderedDict()
_lock = threading.RLock()


def as_arguments(fun: Any, args: Any) -> tuple[Any, ...]:
    if not callable(fun):
        raise TypeError(f"fun must be a function; got {fun!r}.")
    return args if isinstance(args, tuple) else (args,)


def _is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "fiubc"
    return isinstance(leaf, Array)


def trace(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    config: Config,
    key: Any,
    mesh: Mesh | None = None,
) -> Objective:
    """The objective as a program. The same function and static arguments give the same program.

    With a mesh, the program is for any one of its devices, which holds the whole of each array.
    """
    leaves, structure = jax.tree.flatten((fun, args))
    if isinstance(fun, Blackbox):
        # The host needs only tracers to be sent across; floats go too, so as not to recompile.
        choices = [tuple(_is_array(leaf) or type(leaf) is float for leaf in leaves)]
    else:
        choices = [
            tuple(_is_array(leaf) or type(leaf) in kinds for leaf in leaves)
            for kinds in _TRACED_SCALARS
        ]
    choices = list(dict.fromkeys(choices))
    for traced in choices:
        arrays = [leaf for leaf, moves in zip(leaves, traced, strict=True) if moves]
        statics = [leaf for leaf, moves in zip(leaves, traced, strict=True) if not moves]
        signature = (
            (structure, traced, *map(surroundings.hashable, statics)),
            (*map(jax.typeof, arrays), None if key is None else key.dtype),
            (config.layout, config.dtype, config.has_aux, jax.config.read("jax_enable_x64")),
            (mesh, jax.sharding.get_abstract_mesh(), jax.default_matmul_precision.value),
        )
        last = traced is choices[-1]
        now = surroundings.snapshot(statics)
        with _lock:
            known, entry = signature in _cache, _cache.get(signature)
        if known and entry is None:
            continue
        if entry is None or not surroundings.unchanged(entry.surroundings, now):
            assemble = functools.partial(_assemble, structure, traced, statics)
            try:
                inputs = (key, arrays) if mesh is None else jax.tree.map(_unplaced, (key, arrays))
                with on_one_device_of(mesh):
                    program, constants = _trace(
                        assemble, config, isinstance(fun, Blackbox), *inputs
                    )
            except (BadValueError, Warning):
                raise
            except Exception as error:
                if last:
                    raise UntraceableError(_untraceable(error, mesh)) from error
                _remember(signature, None)
                continue
            entry = _Entry(
                program, constants, surroundings.steady(now, surroundings.snapshot(statics))
            )
        if not is_traced(entry.constants):
            _remember(signature, entry)
        return Objective(entry.program, [*entry.constants, *arrays])
    raise AssertionError("The last choice either returns or raises.")


def _unplaced(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _untraceable(error: Exception, mesh: Mesh | None) -> str:
    advice = "If it is ordinary Python, wrap it in jnewuoa.blackbox."
    if mesh is not None:
        advice = "mesh needs a JAX objective that takes any sharded array through args."
    cause = str(error).partition("\n")[0]
    return f"JAX cannot trace the objective. {advice} {type(error).__name__}: {cause}"


def _remember(signature: Any, entry: _Entry | None) -> None:
    with _lock:
        _cache[signature] = entry
        _cache.move_to_end(signature)
        if len(_cache) > CACHED_PROGRAMS:
            _cache.popitem(last=False)


def _assemble(structure: Any, traced: tuple[bool, ...], statics: list[Any], arrays: Any) -> Any:
    """(fun, args) from their static and traced leaves."""
    sources = {True: iter(arrays), False: iter(statics)}
    return structure.unflatten([next(sources[moves]) for moves in traced])


def _trace(
    assemble: Callable[[Any], Any], config: Config, on_host: bool, key: Any, arrays: list[Any]
) -> tuple[Program, list[Any]]:
    def in_jax(x: Array, key: Any, _wanted: Array, arrays: list[Any]) -> Evaluation:
        fun, args = assemble(arrays)
        keywords = {} if key is None else {"key": key}
        returned = fun(config.layout.unflatten(x), *args, **keywords)
        value, aux = split_aux(returned, config.has_aux)
        if getattr(value, "dtype", None) == np.float32 and config.dtype == np.float64:
            warnings.warn(
                "The objective returns float32, which limits the accuracy of a float64 run. "
                "Compute it in float64, or pass dtype=jnp.float32.",
                stacklevel=2,
            )
        return Evaluation(jnp.asarray(real_value(value, config.dtype)), aux, jnp.array(False))

    def by_callback(x: Array, _key: Any, wanted: Array, arrays: list[Any]) -> Evaluation:
        if config.has_aux:
            raise BadValueError("Under jit or vmap, a blackbox cannot have has_aux=True.")
        shapes = (jax.ShapeDtypeStruct((), config.dtype), jax.ShapeDtypeStruct((), bool))
        host = functools.partial(_on_host, assemble, config)
        value, raised = jax.pure_callback(
            host, shapes, x, wanted, arrays, vmap_method="expand_dims"
        )
        return Evaluation(value, None, raised)

    point = jax.ShapeDtypeStruct((config.n,), config.dtype)
    closed, output = jax.make_jaxpr(by_callback if on_host else in_jax, return_shape=True)(
        point, key, np.True_, arrays
    )
    program = Program(
        closed.jaxpr,
        len(closed.consts),
        output,
        on_host,
        fits_one_kernel(closed.jaxpr),
        work_of(closed.jaxpr),
        _ignores_x(closed),
    )
    return program, list(closed.consts)


def _ignores_x(closed: Any) -> bool:
    """Whether the first output is computed without the first input."""
    reached = {id(closed.jaxpr.invars[len(closed.jaxpr.invars) - len(closed.in_avals)])}
    for equation in closed.jaxpr.eqns:
        if any(id(operand) in reached for operand in equation.invars):
            reached.update(map(id, equation.outvars))
    return id(closed.jaxpr.outvars[0]) not in reached


def _on_host(
    assemble: Callable[[Any], Any], config: Config, x: Any, wanted: Any, arrays: list[Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the wanted lanes. Under `vmap` each input has the lanes' axes, maybe of size 1."""
    x, wanted, arrays = jax.tree.map(np.asarray, (x, wanted, arrays))
    depth = wanted.ndim
    batch = np.broadcast_shapes(*(a.shape[:depth] for a in (x, wanted, *arrays)))
    lanes = [lane for lane in np.ndindex(batch) if np.broadcast_to(wanted, batch)[lane]]

    def at(array: np.ndarray, lane: tuple[int, ...]) -> np.ndarray:
        return np.array(np.broadcast_to(array, batch + array.shape[depth:])[lane])

    def objective(lane: tuple[int, ...]) -> HostObjective:
        box, args = assemble([at(array, lane) for array in arrays])
        return HostObjective(box, args, config)

    values, raised = np.full(batch, np.nan, config.dtype), np.zeros(batch, bool)
    if not lanes:
        return values, raised
    first = objective(lanes[0])
    if all(size == 1 for array in arrays for size in array.shape[:depth]):
        outcomes = first.evaluate_all([at(x, lane) for lane in lanes])
    elif first.concurrent:
        futures = [objective(lane).submit(at(x, lane)) for lane in lanes]
        outcomes = [first.outcome(future.result()) for future in futures]
    else:
        outcomes = [objective(lane).evaluate_all([at(x, lane)])[0] for lane in lanes]
    for lane, outcome in zip(lanes, outcomes, strict=True):
        values[lane], raised[lane] = outcome.value, outcome.raised
    return values, raised
