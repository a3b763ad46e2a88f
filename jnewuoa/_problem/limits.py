"""Constraints as flat arrays: the linear rows first, and then the nonlinear ones."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnewuoa._problem.checks import outside_level, require
from jnewuoa._problem.config import Config, Group
from jnewuoa._problem.constraints import Constraint, LinearConstraint
from jnewuoa._problem.layout import Layout, as_arrays
from jnewuoa._problem.trees import is_traced
from jnewuoa._xla.arrays import matvec, where

DEFAULT_CTOL = 1e-8
# A row's rounding error is taken to be this many times that of the numbers in it.
ROUNDING_ULPS = 16


class Limits(NamedTuple):
    matrix: Any
    """A, (linear, n)."""
    lower: Any
    upper: Any
    """(linear + nonlinear,)."""
    ctol: Any


def _array(value: Any, name: str) -> Any:
    array = as_arrays(value, name)
    if isinstance(array, list | tuple):  # rows that are arrays
        array = (jnp if is_traced(array) else np).asarray(array)
    if not hasattr(array, "shape"):
        raise TypeError(f"{name} must be an array of numbers; got {value!r}.")
    return array


def is_matrix(arrays: Any) -> bool:
    """Whether A is an array or a list of rows, and not a structure like that of x0."""
    return hasattr(arrays, "shape") or type(arrays) in (list, tuple)


def _matrix(each: LinearConstraint, number: int, layout: Layout) -> Any:
    """A, which may have the structure of x0, with any axis of rows in front of each leaf."""
    name = f"A of constraint {number}"
    tree = as_arrays(each.A, name)
    if is_matrix(tree):
        return _array(tree, name)
    for axes in (0, 1):
        rows = {leaf.shape[:axes] for leaf in jax.tree.leaves(tree)}
        if len(rows) == 1 and Layout.of(tree, axes) == layout:
            return layout.flatten(tree, None, *rows)
    raise ValueError(
        f"{name} must be a matrix, or like x0 with any rows on a leading axis; got {each.A!r}."
    )


def _sides(each: Constraint, number: int) -> list[Any]:
    sides = (("lower", each.lower, -np.inf), ("upper", each.upper, np.inf))
    return [_array(d if v is None else v, f"{name} of constraint {number}") for name, v, d in sides]


def groups_of(constraints: Sequence[Constraint], layout: Layout) -> tuple[tuple[Group, ...], bool]:
    """The shape of each constraint, and whether some of those are only a guess."""
    groups, guessed, n = [], False, layout.size
    for number, each in enumerate(constraints):
        if isinstance(each, LinearConstraint):
            shape = _matrix(each, number, layout).shape
            if len(shape) > 2 or (shape[-1:] or (1,)) != (n,):
                raise ValueError(
                    f"A of constraint {number} must have a column for each of the {n} variables; "
                    f"got shape {shape}."
                )
            groups.append(Group(True, (math.prod(shape) // n,), bool(each.keep_feasible)))
        else:
            stated = max((side.shape for side in _sides(each, number)), key=math.prod)
            guessed |= each._shape is None and math.prod(stated) == 1
            groups.append(Group(False, stated if each._shape is None else each._shape, False))
    return tuple(groups), guessed


def limits_of(config: Config, constraints: Sequence[Constraint], ctol: Any) -> Limits | None:
    tolerance = _array(DEFAULT_CTOL if ctol is None else ctol, "ctol").astype(config.dtype)
    if tolerance.shape:
        raise ValueError(f"ctol must be a scalar; got {ctol!r}.")
    require("ctol", tolerance, lambda value: value >= 0, "zero or more")
    if not config.rows:
        return None
    xp = jnp if is_traced(constraints) else np
    matrices, lowers, uppers = [xp.zeros((0, config.n), config.dtype)], [], []
    ordered = sorted(enumerate(config.constraints), key=lambda pair: not pair[1].linear)
    for number, group in ordered:
        each, name = constraints[number], f"constraint {number}"
        if isinstance(each, LinearConstraint):
            matrix = _matrix(each, number, config.layout).astype(config.dtype).reshape(-1, config.n)
            require(f"A of {name}", matrix, np.isfinite, "finite")
            matrices.append(matrix)
        lower, upper = (side.astype(config.dtype).reshape(-1) for side in _sides(each, number))
        if {lower.size, upper.size} - {1, group.size}:
            raise ValueError(
                f"The limits of {name} must be scalars or have {group.size} values; "
                f"got {lower.size} and {upper.size}."
            )
        require(f"lower of {name}", lower, lambda value: value < np.inf, "a number or -inf")
        require(f"upper of {name}", upper, lambda value: value > -np.inf, "a number or inf")
        if not is_traced((lower, upper)) and np.any(lower > upper):
            raise ValueError(f"lower must not exceed upper in {name}; got {lower} and {upper}.")
        if ctol is None and not is_traced((lower, upper)):
            _warn_if_swamped(name, np.concatenate([lower, upper]))
        lowers.append(xp.broadcast_to(lower, (group.size,)))
        uppers.append(xp.broadcast_to(upper, (group.size,)))
    matrix, lower, upper = map(xp.concatenate, (matrices, lowers, uppers))
    return Limits(matrix, lower, upper, tolerance)


def _warn_if_swamped(name: str, sides: np.ndarray) -> None:
    """A limit below the default tolerance is likely in small units, unless it is mere rounding."""
    tiny = sides[(np.abs(sides) <= DEFAULT_CTOL) & (np.abs(sides) > 1e-15)]
    if tiny.size:
        warnings.warn(
            f"A limit of {name} is {tiny[0]:g}, but a violation of ctol = {DEFAULT_CTOL:g} counts "
            "as none. Divide the constraint by its size, or give a ctol.",
            stacklevel=outside_level(),
        )


def are_valid(limits: Limits) -> Array:
    """The checks above, for values that are traced."""
    ordered = (limits.lower <= limits.upper) & (limits.lower < np.inf) & (limits.upper > -np.inf)
    sums = times(jnp.abs(limits.matrix), jnp.ones(limits.matrix.shape[1], limits.matrix.dtype))
    return ordered.all() & (limits.ctol >= 0) & jnp.isfinite(sums).all()


def times(matrix: Array, x: Array) -> Array:
    return matvec(matrix, x) if matrix.size else jnp.zeros(0, x.dtype)


def outside(levels: Array, lower: Array, upper: Array) -> Array:
    """How far each level lies above its upper limit, or as a negative number below its lower."""
    return levels - jnp.clip(levels, lower, upper)


def levels_of(config: Config, limits: Limits, x: Array, outputs: Array) -> Array:
    """The value of each row."""
    return jnp.concatenate([times(limits.matrix, x), outputs[config.leading :]])


def rounding_of(limits: Limits, x: Array, sizes: Array) -> Array:
    """Each row's rounding error. `sizes` estimates Σ |x ∂c/∂x| for the nonlinear ones."""
    terms = jnp.concatenate([times(jnp.abs(limits.matrix), jnp.abs(x)), sizes])
    nearest = jnp.minimum(jnp.abs(limits.lower), jnp.abs(limits.upper))
    terms = jnp.maximum(terms, where(nearest < np.inf, nearest, 0.0))
    return ROUNDING_ULPS * jnp.finfo(x.dtype).eps * terms


def violations(
    config: Config, limits: Limits, x: Array, outputs: Array, sizes: Array
) -> tuple[Array, Array]:
    """Each row's violation, and whether it counts."""
    excess = jnp.abs(outside(levels_of(config, limits, x, outputs), limits.lower, limits.upper))
    return excess, ~(excess <= jnp.maximum(limits.ctol, rounding_of(limits, x, sizes)))


def kept_rows(config: Config) -> np.ndarray:
    """Which rows must hold wherever F is evaluated."""
    linear = [group for group in config.constraints if group.linear]
    kept = [group.kept for group in linear for _ in range(group.size)]
    return np.array(kept + [False] * config.nonlinear, bool)


def by_constraint(config: Config, rows: Any) -> list[Any]:
    """From a value for each row, on the last axis, to an array for each constraint as given."""
    begins, parts = {True: 0, False: config.linear}, []
    for group in config.constraints:
        begin = begins[group.linear]
        begins[group.linear] += group.size
        parts.append(rows[..., begin : begin + group.size].reshape(rows.shape[:-1] + group.shape))
    return parts
