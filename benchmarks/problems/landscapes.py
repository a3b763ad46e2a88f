"""Problems with many minima, in a box: opfunu's classics, GKLS, COCO's bbob, and fits."""

import contextlib
import inspect
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np


class Landscape(NamedTuple):
    family: str
    name: str
    fun: Callable[[np.ndarray], Any]
    lower: np.ndarray
    upper: np.ndarray
    target: float
    budget: int


def classics(draw: int) -> Iterator[Landscape]:
    """The named functions whose stated minimum holds, in boxes cut so that it is off centre."""
    from opfunu import name_based

    for name, kind in inspect.getmembers(name_based, inspect.isclass):
        with contextlib.suppress(Exception):
            each = kind()
            (lower, upper), least = np.array(each.bounds, float).T, float(each.f_global)
            best, size = (
                np.array(each.x_global, float).reshape(-1, len(lower))[0],
                max(1, abs(least)),
            )
            middle = lower + 0.3 * (upper - lower)
            sound = abs(each.evaluate(best) - least) < 1e-5 * size
            sound &= each.evaluate(middle) == each.evaluate(middle)
            if sound and 2 <= len(lower) <= 6 and (lower <= best).all() and (best <= upper).all():
                rng = np.random.default_rng([draw, zlib.crc32(name.encode())])
                cut, side = rng.uniform(0.1, 0.6, len(lower)), rng.random(len(lower)) < 0.5
                box = lower + side * cut * (best - lower), upper - ~side * cut * (upper - best)
                yield Landscape("classic", name, each.evaluate, *box, least + 1e-4 * size, 2000)


def _of_list(fun: Callable[[list[float]], float], x: np.ndarray) -> float:
    return fun(list(x))


def gkls(draw: int) -> Iterator[Landscape]:
    from gkls import GKLS

    for n, distance, radius in ((2, 0.9, 0.2), (2, 0.9, 0.1), (3, 0.66, 0.2), (4, 0.66, 0.2)):
        for number in range(8):
            seed = 100 * draw + 10 * n + number + 1
            each = GKLS(n, 10, [-1, 1], -1, global_dist=distance, global_radius=radius, gen=seed)
            name, fun = f"gkls-{n}-{radius}-{number}", partial(_of_list, each.get_d_f)
            yield Landscape("gkls", name, fun, -np.ones(n), np.ones(n), -1 + 1e-4, 1000 * n)


def bbob(draw: int) -> Iterator[Landscape]:
    import cocoex

    for n in (2, 5, 10):
        for number in (3, 4, 7, 13, *range(15, 25)):
            each, side = cocoex.BareProblem("bbob", number, n, 1 + 5 * draw), np.full(n, 5.0)
            target = each.best_value() + (1e-2 if n == 2 else 1.0)
            yield Landscape("bbob", f"bbob-{number}-{n}", each, -side, side, target, 1000 * n)


def tones(p: np.ndarray, t: np.ndarray) -> Any:
    return sum(a * np.sin(w * t + phase) for a, w, phase in p.reshape(-1, 3))


def peaks(p: np.ndarray, t: np.ndarray) -> Any:
    return sum(a * np.exp(-0.5 * ((t - at) / width) ** 2) for a, at, width in p.reshape(-1, 3))


def ringing(p: np.ndarray, t: np.ndarray) -> Any:
    return p[0] * np.exp(-p[1] * t) * np.cos(p[2] * t + p[3]) + p[4]


def _misfit(model: Callable[..., Any], t: np.ndarray, y: np.ndarray, p: np.ndarray) -> float:
    return ((model(np.asarray(p), t) - y) ** 2).sum()


def fits(draw: int) -> Iterator[Landscape]:
    """The target is the misfit of the parameters that made the data."""
    tone, peak = [(0.2, 2), (0.5, 12), (-4, 4)], [(0.2, 2), (0, 10), (0.1, 1)]
    for name, model, box in (
        ("tone", tones, tone),
        ("two-tones", tones, 2 * tone),
        ("two-peaks", peaks, 2 * peak),
        ("three-peaks", peaks, 3 * peak),
        ("ringing", ringing, [(0.5, 3), (0, 0.6), (1, 15), (-4, 4), (-1, 1)]),
    ):
        for number in range(4):
            rng = np.random.default_rng([draw, number, zlib.crc32(name.encode())])
            (lower, upper), t = np.array(box, float).T, np.sort(rng.uniform(0, 10, 120))
            truth = lower + rng.uniform(0.1, 0.9, len(box)) * (upper - lower)
            fun = partial(_misfit, model, t, model(truth, t) + rng.normal(0, 0.03, t.size))
            yield Landscape(
                "fit", f"{name}-{number}", fun, lower, upper, fun(truth), 1000 * len(box)
            )


def problems(draw: int) -> list[Landscape]:
    return [each for family in (classics, gkls, bbob, fits) for each in family(draw)]
