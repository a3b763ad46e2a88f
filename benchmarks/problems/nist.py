"""NIST's 27 nonlinear regression problems, read from a folder of its `.dat` files."""

import argparse
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_FUNCTIONS = {"exp": np.exp, "sin": np.sin, "cos": np.cos, "arctan": np.arctan, "pi": np.pi}


class Fit(NamedTuple):
    name: str
    residuals: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray
    parameters: np.ndarray
    """The certified ones."""
    errors: np.ndarray
    least: float

    def value(self, b: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(np.sum(self.residuals(b) ** 2))

    def first_hit(self, values: Any) -> float:
        """The number of the first evaluation that solves it."""
        hits = np.flatnonzero(np.asarray(values) <= self.least * (1 + 1e-6) + 1e-18)
        return hits[0] + 1.0 if hits.size else np.inf

    def is_solved(self, value: float) -> bool:
        return self.first_hit([value]) == 1


def read(file: Path) -> list[Fit]:
    """The fits from a file's two starts."""
    lines = file.read_text().splitlines()
    head, data = "\n".join(lines[:60]), np.loadtxt(lines[60:])
    found = re.search(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", head, re.M | re.S)
    assert found, file
    formula = " ".join(found[2].split()).replace("[", "(").replace("]", ")")
    assert set(re.findall(r"[a-z_]+", formula.lower())) <= {"b", "x", *_FUNCTIONS}, formula
    code = compile(formula, file.name, "eval")
    y = data[:, 0] if found[1] == "y" else np.log(data[:, 0])
    names = {**_FUNCTIONS, "x": data[:, 1], "x1": data[:, 1], "x2": data[:, -1]}
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+\s*=(.*)$", head, re.M)], float)
    least = float(re.findall(r"Residual Sum of Squares:\s*(\S+)", head)[0])

    def residuals(b: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return eval(code, names, {f"b{i + 1}": value for i, value in enumerate(b)}) - y

    return [
        Fit(f"{file.stem}/{k + 1}", residuals, table[:, k], *table.T[2:], least) for k in (0, 1)
    ]


def folder_argument(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    default = os.environ.get("NIST", ".")
    parser.add_argument("folder", nargs="?", type=Path, default=default, help="of NIST's files")
    return parser


def read_all(folder: Path) -> list[Fit]:
    fits = [fit for file in sorted(folder.glob("*.dat")) for fit in read(file)]
    if len(fits) != 54:
        raise SystemExit(f"{folder} must hold NIST's 27 nonlinear regression files. Set NIST.")
    return fits
