"""The examples, and every Python block of the README and the manual."""

import doctest
import re

import pytest

import jnewuoa
from tests.helpers import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_example(name, **how):
    output = run_python(ROOT / "examples" / f"{name}.py", **how)
    return [[float(n) for n in re.findall(r"-?\d+\.?\d*", line)] for line in output.splitlines()]


def test_lennard_jones():
    lines = run_example("lennard_jones", optimized=True)
    assert lines[1][0] == -16.505384
    assert [line[0] for line in lines[4:8]] == [-16.505384, -15.935043, -15.593211, -15.533060]


def test_nile():
    variances, refits, intervals = run_example("nile", optimized=True)
    assert variances == pytest.approx([15099, 1469.1], rel=1e-4) and refits == [1000, 1000]
    assert intervals[1] < 15099 < intervals[2] and intervals[3] < 1469.1 < intervals[4]


def test_external_program(tmp_path):
    first = run_example("external_program", cwd=tmp_path)
    assert first[0][0] > 80 and (tmp_path / "throws.npz").exists()
    assert run_example("external_program", cwd=tmp_path) == first


def test_bilevel():
    lines = run_example("bilevel")
    assert lines[-1][1] < 0.95 * lines[0][1] and abs(lines[-1][2]) < 0.01


def test_noisy():
    plain, noisy = run_example("noisy")
    assert noisy[-1] < plain[-1]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    code = "\n".join(blocks(page))
    assert "assert" in code or page.name == "README.md"
    exec(compile(code, str(page), "exec"), {})


def test_the_manuals_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_docstring_example():
    assert doctest.testmod(jnewuoa) == (0, 3)
