"""Each format of the checkpoint file in terms of the next.

A migration changes the header and the named arrays in place. It may leave out an array for which
zeros will do, if it lists the start of that name in what it returns.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]

# The default geometry in a box when format 1 was written. A resumed call need not state it.
FORMER_BOUNDED_GEOMETRY = {"adaptive": "full", "newuoa": "cd", "trb": "cd"}


def _from_format_1(header: dict[str, Any], arrays: Arrays) -> tuple[str, ...]:
    """Format 1 knew only the trust-region methods, whose parts lay beside the shared ones."""
    arrays["record.start"] = arrays.pop("frame.start")
    for name in [name for name in arrays if not name.startswith(("options.", "record.", "status"))]:
        arrays[f"search.{name}"] = arrays.pop(name)
    finished = arrays["search.phase"] == 4
    arrays["search.verdict"] = np.where(finished, arrays["status"], np.int32(0))
    arrays["record.varied"] = np.ones_like(finished)
    arrays["search.frame.scale"] = arrays["options.scale"]
    arrays["search.probe.passed"] = finished
    # It kept no first value. This one makes the run's whole gain seem small, which is cautious.
    arrays["search.frame.first_value"] = arrays["record.fun"]
    arrays["search.radii.marked_value"] = arrays["record.fun"]
    arrays["record.score.fun"] = arrays.pop("record.fun")
    return (
        "record.improved",
        "memory.",
        "options.automatic",
        "search.gauge.",
        "search.probe.",
        "search.survey.",
        "search.frame.gauged",
        "search.frame.uneven",
        "search.radii.greatest_rise",
        "search.radii.idle",
        "search.upkeep.streak",
    )


MIGRATIONS: dict[int, Callable[[dict[str, Any], Arrays], tuple[str, ...]]] = {1: _from_format_1}
