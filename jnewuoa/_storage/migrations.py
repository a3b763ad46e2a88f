"""Files of formats 1 and 2 as a lasting part. It works in NumPy, and on no type of the solver's.

Those files hold a method's private fields, so what they mean is fixed here for good.
"""

from typing import Any

import numpy as np

from jnewuoa._problem.config import Config
from jnewuoa._storage.lasting import Arrays, unpadded

# The default geometry in a box when format 1 was written. A resumed call need not state it.
FORMER_BOUNDED_GEOMETRY = {"adaptive": "full", "newuoa": "cd", "trb": "cd"}
FINISHED, DIRECT_BEGINNING = 4, 4
ROUNDING_ULPS = 16

# The first prefix that a name has is replaced. Any other name is the method's, or stays as it is.
_RENAMED = {
    "options.limits.": "constraints.",
    "options.known.": "known.",
    "record.start": "start",
    "record.history.": "history.",
    "record.fallback.score.": "fallback.",
    "record.fallback.": "fallback.",
    "record.score.": "best.",
    "record.x": "best.x",
    "record.outputs": "best.outputs",
    "record.": "",
    "options.": "options.",
    "status": "status",
}


def lasting_part(version: int, config: Config, arrays: Arrays) -> Arrays:
    if version not in (1, 2):
        raise ValueError(f"there is no format {version}")
    old = _from_format_1(arrays) if version == 1 else arrays
    found = {}
    for name, array in old.items():
        if prefix := next(filter(name.startswith, _RENAMED), None):
            found[_RENAMED[prefix] + name.removeprefix(prefix)] = array
    found["options.has_rhobeg"] = np.asarray(found.pop("options.widest") == 0.5)

    batch, runs = old["status"].shape, []
    for index in np.ndindex(batch):
        run = {name.removeprefix("search."): array[index] for name, array in old.items()}
        with np.errstate(all="ignore"):
            runs.append(_of_trust_region(config, run) if "trial.x" in run else _of_direct(run))
    for name in runs[0] if runs else ():
        rows = np.stack([run[name] for run in runs])
        rows = rows.astype(config.dtype) if rows.dtype.kind == "f" else rows
        found[name] = rows.reshape(batch + rows.shape[1:])
    found["verdict"] = old["search.verdict"]
    return unpadded(config, found)


def _from_format_1(arrays: Arrays) -> Arrays:
    """Format 1 knew only the trust-region methods, whose parts lay beside the shared ones."""
    shared = ("options.", "record.", "status")
    new = {name if name.startswith(shared) else f"search.{name}": a for name, a in arrays.items()}
    new["record.start"] = new.pop("search.frame.start")
    new["record.score.fun"] = new.pop("record.fun")
    new["search.verdict"] = np.where(new["search.phase"] == FINISHED, new["status"], np.int32(0))
    return new


def _of_direct(run: Arrays) -> dict[str, Any]:
    real = run["own.values"] < np.inf
    points = np.clip(
        run["own.points"], run.get("options.lower", -np.inf), run.get("options.upper", np.inf)
    )
    return {
        "request.x": run["x"],
        "request.is_open": run["phase"] != DIRECT_BEGINNING,
        "units": run["unit"],
        "radius": run["size"] * run["unit"],
        "sample.points": np.where(real[:, None], points, np.nan),
        "sample.outputs": np.where(real, run["own.values"], np.nan)[:, None],
    }


def _of_trust_region(config: Config, run: Arrays) -> dict[str, Any]:
    unit, offsets, values = run["frame.unit"], run["points.offsets"], run["points.values"]
    moves = offsets - offsets[:, run["points.best"], None]
    if "frame.metric.basis" in run:
        moves = run["frame.metric.basis"] @ moves
    points = np.clip(
        run["frame.centre"] + unit * moves.T,
        run.get("options.lower", -np.inf),
        run.get("options.upper", np.inf),
    )
    modelled = run["upkeep.round"] < 0 or (not unit.any() and values[run["points.best"]] < np.inf)
    found, outputs = _of_quadratic(run, modelled), values[:, None]
    if config.is_vector:
        outputs = run["outputs.values"].copy()
        outputs[:, : outputs.shape[1] - config.nonlinear] *= run["outputs.unit"]
        found |= _of_outputs(config, run, modelled, outputs[run["points.best"]])
    real = (run["points.active"] & (values < np.inf))[:, None]
    return found | {
        "request.x": run["trial.x"],
        "request.is_open": (run["phase"] <= FINISHED) & (run["upkeep.chore"] == 0),
        "units": unit,
        "radius": run["radii.rho"] * unit,
        "sample.points": np.where(real, points, np.nan),
        "sample.outputs": np.where(real, outputs, np.nan),
    }


def _inverted(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, 1 / sizes, 0)


def _of_quadratic(run: Arrays, modelled: Any) -> dict[str, Any]:
    offsets, gradient = run["points.offsets"], run["model.gradient"]
    hessian = run["model.explicit"] + (offsets * run["model.weights"]) @ offsets.T
    hessian = 0.5 * (hessian + hessian.T)
    if (inverse := run.get("frame.metric.inverse")) is not None:
        gradient, hessian = gradient @ inverse, inverse.T @ (hessian @ inverse)
    per_unit = _inverted(run["frame.unit"])
    hessian = run["frame.value_unit"] * hessian * np.outer(per_unit, per_unit)
    gradient = run["frame.value_unit"] * gradient * per_unit
    gradient = gradient + hessian @ (run["record.x"] - run["frame.centre"])
    return {
        "estimate.grad": np.where(modelled, gradient, np.nan),
        "estimate.hess": np.where(modelled, hessian, np.nan),
    }


def _of_outputs(config: Config, run: Arrays, modelled: Any, centre: np.ndarray) -> dict[str, Any]:
    """From the differences of the last check if they are whole, and otherwise from the models."""
    unit, differences = run["frame.unit"], run["differences.jacobian"]
    measured = run["probe.passed"] & np.isfinite(differences[unit > 0]).all()
    slopes = differences if measured else run["outputs.models.gradients"] * _inverted(unit)[:, None]
    slopes = np.where(unit[:, None] > 0, np.where(measured or modelled, slopes, np.nan), 0)
    split = centre.size - config.nonlinear
    own = run["outputs.unit"] * slopes[:, :split]
    found: dict[str, Any] = {"estimate.grad": own[:, 0]}
    if config.residuals is not None:
        found = {
            "estimate.grad": 2 * own @ centre[:split],
            "estimate.hess": 2 * own @ own.T,
            "estimate.jac": own.T,
            "estimate.measured": measured,
            "estimate.crooked": run["differences.crooked"],
        }
    if config.rows:
        at = found["estimate.grad"], slopes[:, split:], centre[split:]
        found["estimate.multipliers"] = _multipliers(config, run, *at, measured)
        found["constraints.sizes"] = run["outputs.sizes"]
    return found


def _multipliers(
    config: Config, run: Arrays, gradient: Any, normals: Any, levels: Any, measured: Any
) -> np.ndarray:
    matrix, lower, upper = (run[f"options.limits.{name}"] for name in ("matrix", "lower", "upper"))
    unit, last, linear = run["frame.unit"], run["outputs.multipliers"], config.linear
    bounds, eps = last.size - config.rows, config.eps
    normals = np.concatenate([np.eye(config.n, bounds), matrix.T, normals], axis=1) * unit[:, None]
    gradient, equal = gradient * unit, np.pad(lower == upper, (bounds, 0))
    working = equal | (last != 0)

    # A row within rounding of a limit holds if it pulls.
    nearest = np.minimum(abs(lower), abs(upper))[linear:]
    sizes = np.maximum(run["outputs.sizes"], np.where(nearest < np.inf, nearest, 0))
    low, high = (abs(levels - a[linear:]) <= ROUNDING_ULPS * eps * sizes for a in (lower, upper))
    sides = np.pad(high.astype(int) - low, (bounds + linear, 0))
    working |= sides * _balancing(gradient, normals, working | (sides != 0), eps) > 0

    unseen = equal & (np.arange(equal.size) < bounds + linear) & ~measured
    return np.where(unseen, np.nan, _balancing(gradient, normals, working, eps))[bounds:]


def _balancing(gradient: Any, normals: Any, working: Any, eps: float) -> np.ndarray:
    """The λ for these rows that makes ∇F + Σ λ ∇c least. Dependent rows get 0."""
    found = np.zeros(working.size)
    if not (np.isfinite(gradient).all() and np.isfinite(normals).all()):
        return found + np.nan
    scales = _inverted(np.linalg.norm(normals, axis=0))
    rest, chosen = normals * scales * working, []
    while (lengths := np.linalg.norm(rest, axis=0)).max() > eps**0.5:
        chosen.append(int(np.argmax(lengths >= (1 - eps**0.5) * lengths.max())))
        direction = rest[:, chosen[-1]] / lengths[chosen[-1]]
        rest = rest - np.outer(direction, direction @ rest)
    found[chosen] = np.linalg.lstsq((normals * scales)[:, chosen], -gradient, rcond=None)[0]
    return found * scales
