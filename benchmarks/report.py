"""What a benchmark prints, and whether it fails.

Each figure is printed beside its goal. A run fails if a figure is behind the one in `recorded.json`
by more than its noise, or if it has no record and misses its goal. So a goal that was never met
does not hide a regression. With `--record`, a run also writes its figures to that file.
"""

import json
import math
import platform
import sys
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

RECORDED = Path(__file__).with_name("recorded.json")
JAX = metadata.version("jax")


class Noise(NamedTuple):
    """How far a figure may fall behind its record: the larger of a share of it and an amount."""

    share: float = 0.0
    amount: float = 0.0
    by_jax: bool = False
    """Whether each minor version of JAX has a record of its own."""


EVALUATIONS = Noise(share=0.03)
PROBLEMS = Noise(amount=1)
FAULTS = Noise()
# Ratios of times move by a tenth with a machine's load, and those of first calls by more.
TIMING = Noise(share=0.3, by_jax=True)
MEMORY = Noise(share=0.15, by_jax=True)

_records: dict[str, float] = {}
_measured: dict[str, float] = {}
_failed: list[str] = []


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)
    print()


def goal(
    name: str, value: float, noise: Noise, *, at_most: float = math.inf, at_least: float = -math.inf
) -> None:
    """Print a figure beside its goal and its record. Give one of the two limits."""
    key = f"{name} (JAX {'.'.join(JAX.split('.')[:2])})" if noise.by_jax else name
    if key in _measured:
        raise ValueError(f"Two figures are named {name!r}, so they would share a record.")
    _measured[key] = float(value)
    lower_is_better, met = at_most < math.inf, at_least <= value <= at_most
    bound = f"at most {at_most:g}" if lower_is_better else f"at least {at_least:g}"
    if (record := _records.get(key)) is None:
        holds, standing = met, "no record"
    else:
        behind = value - record if lower_is_better else record - value
        holds = behind <= max(noise.share * abs(record), noise.amount)
        standing = f"recorded: {record:g}, {'held' if holds else 'BEHIND'}"
    verdict = f"goal: {bound}, {'met' if met else 'MISSED'}; {standing}"
    print(f"- {name}: {_cell(value)} ({verdict})", flush=True)
    if not holds:
        _failed.append(name)


def run(main: Callable[[], None]) -> None:
    """Run a benchmark, and exit with 1 if a figure fails. Its records go by its file's name."""
    benchmark = ".".join(Path(main.__code__.co_filename).with_suffix("").parts[-2:])
    recording = "--record" in sys.argv
    sys.argv = [argument for argument in sys.argv if argument != "--record"]
    for collected in (_records, _measured, _failed):
        collected.clear()
    _records.update(json.loads(RECORDED.read_text("utf-8")).get(benchmark, {}))
    print(f"JAX {JAX}, Python {platform.python_version()}, {platform.machine()}")
    main()
    if recording and _measured:
        _record(benchmark)
    if _failed:
        print(f"\nFAILED: {'; '.join(_failed)}")
    sys.exit(1 if _failed else 0)


def _record(benchmark: str) -> None:
    """Figures that this run did not measure keep their records."""
    everything = json.loads(RECORDED.read_text("utf-8"))
    figures = {key: float(f"{v:.4g}") for key, v in _measured.items() if math.isfinite(v)}
    everything.setdefault(benchmark, {}).update(figures)
    text = json.dumps(everything, indent=2, sort_keys=True, ensure_ascii=False)
    RECORDED.write_text(text + "\n", "utf-8")
