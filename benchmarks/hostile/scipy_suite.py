"""SciPy's own tests, with `scipy_method` in place of its derivative-free and scalar methods.

A case applies if it calls `minimize` with Nelder-Mead, Powell, COBYLA or COBYQA, or calls
`minimize_scalar`. Its figure counts the failures that `DELIBERATE` does not explain. It needs
pytest, and passes its arguments on to it. `--constrained` keeps only the cases with constraints.
"""

import functools
import inspect
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any

import pytest
import scipy
from scipy import optimize

import jnewuoa as jn
from benchmarks import report

FILES = ("test_optimize.py", "test_cobyqa.py", "test_cobyla.py")
METHODS = ("nelder-mead", "powell", "cobyla", "cobyqa")
# Only cases whose source or parameters match are run.
CANDIDATE = re.compile("|".join((*METHODS, "minimize_scalar", "MINIMIZE_METHODS")), re.IGNORECASE)
# For each test that differs on purpose: text that its failure must show, and the reason.
DELIBERATE: dict[str, tuple[str, str]] = {
    "test_powell": ("KeyError: 'direc'", "there is no set of directions"),
    "test_neldermead": ("== 167", "it pins Nelder-Mead's count"),
    "test_neldermead_initial_simplex": ("== 100", "it pins Nelder-Mead's count"),
    "test_neldermead_adaptive": ("ACTUAL: True", "it expects Nelder-Mead to fail"),
    "test_neldermead_respect_fp": ("float32", "x is float64 unless dtype is given"),
    "test_neldermead_limit": ("<= default_iters", "nit counts evaluations"),
    "test_powell_limit": ("<= default_iters", "nit counts evaluations"),
    "test_bounded_powell_vs_powell": ("DESIRED: .*0.007136", "it pins Powell's local minimum"),
    "test_bounded_powell_outsidebounds": ("DID NOT WARN", "the start is clipped silently"),
    "test_runtime_warning": ("DID NOT WARN", "disp prints, and does not warn"),
    "test_minimize_warnings_gh1953": ("DID NOT WARN", "disp prints, and does not warn"),
    "test_minimize_scalar_warnings_gh1953": ("DID NOT WARN", "disp prints, and does not warn"),
    "test_respect_maxiter": ("sol.status ==", "status codes are ours"),
    "test_f_target": ("sol.status ==", "status codes are ours"),
    "test_callback_stopiteration": ("res.status ==|res.message", "codes and messages are ours"),
    "test_minimize_invalid_bounds": ("Actual message: .bounds must", "the wording is ours"),
    "test_minimize_non_finite_bounds_gh10911": ("DID NOT RAISE", "infinite bounds work"),
    "test_minimize_unbounded_method_with_bounds_gh10911": ("DID NOT RAISE", "bounds always work"),
    "test_minimize_scalar_success_false": (
        "not res.success",
        "it finds the minimum that Brent misses",
    ),
}


class Swap:
    """A pytest plugin that swaps the method in, and sorts the cases by their outcome."""

    def __init__(self, constrained: bool) -> None:
        self.constrained = constrained
        self.calls = 0
        self.counts: Counter[str] = Counter()
        self.differences: Counter[str] = Counter()
        self.unexplained: list[str] = []

    def swapped(self, original: Callable[..., Any], always: bool) -> Callable[..., Any]:
        @functools.wraps(original)
        def call(*args: Any, **keywords: Any) -> Any:
            bound = inspect.signature(original).bind(*args, **keywords)
            method = bound.arguments.get("method")
            if not callable(method) and (always or str(method).lower() in METHODS):
                self.calls += 1
                bound.arguments["method"] = jn.scipy_method
            return original(*bound.args, **bound.kwargs)

        return call

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        items[:] = [
            item for item in items if CANDIDATE.search(item.name + inspect.getsource(item.function))
        ]
        if self.constrained:
            items[:] = [
                item for item in items if "constraints=" in inspect.getsource(item.function)
            ]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item: Any, call: Any) -> Generator[None, Any, Any]:
        outcome = yield
        if call.when == "setup":
            self.calls = 0
        if call.when == "call" and self.calls and not outcome.skipped:
            self.counts[self.judge(item, outcome)] += 1
        elif call.when != "call" and outcome.failed:
            self.unexplained.append(f"{item.nodeid}\n{outcome.longreprtext}")
        return outcome

    def judge(self, item: Any, outcome: Any) -> str:
        if outcome.passed:
            return "pass"
        text = outcome.longreprtext
        if item.originalname in DELIBERATE and re.search(DELIBERATE[item.originalname][0], text):
            self.differences[item.originalname] += 1
            return "differ on purpose"
        self.unexplained.append(f"{item.nodeid}\n{text}")
        return "fail"


def main() -> None:
    arguments = [argument for argument in sys.argv[1:] if argument != "--constrained"]
    swap, folder = Swap("--constrained" in sys.argv), Path(optimize.__file__).parent / "tests"
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as root:
        patch.setattr(optimize, "minimize", swap.swapped(optimize.minimize, False))
        patch.setattr(optimize, "minimize_scalar", swap.swapped(optimize.minimize_scalar, True))
        # SciPy's conftest needs its development tools, and our own settings would not suit.
        settings = Path(root, "pytest.ini")
        settings.write_text("[pytest]\n")
        flags = ["--noconftest", "-c", str(settings), "-p", "no:cacheprovider", "-qq", "--tb=short"]
        files = [str(folder / name) for name in FILES]
        code = pytest.main([*flags, "--no-summary", *arguments, *files], plugins=[swap])

    print(f"\nSciPy {scipy.__version__}:", ", ".join(f"{n} {k}" for k, n in swap.counts.items()))
    print("\n| test | cases | why it differs |\n|---|---|---|")
    for name, (_, reason) in DELIBERATE.items():
        print(f"| `{name}` | {swap.differences[name]} | {reason} |")
    for failure in swap.unexplained:
        print(f"\nUNEXPLAINED: {failure}")
    ran = code in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED) and swap.counts["pass"]
    if not ran:
        raise SystemExit("SciPy's tests did not run.")
    name = " ".join(["unexplained failures", *sys.argv[1:]])
    report.goal(name, len(swap.unexplained), report.FAULTS, at_most=0)


if __name__ == "__main__":
    report.run(main)
