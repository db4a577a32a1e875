"""The examples of the README and the manual, and the scripts of the paper's applications."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [path for path in sorted((ROOT / "docs").glob("*.md")) if EXAMPLE.search(path.read_text("utf-8"))]


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES)],
    ids=lambda path: path.name,
)
def test_examples_run_without_a_warning(page, tmp_path, monkeypatch, request):
    if "datasets.cortex()" in page.read_text("utf-8"):
        request.getfixturevalue("data_folder")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in EXAMPLE.findall(page.read_text("utf-8")):
        exec(code, names)
    assert names.get("problem", names.get("model")).diagnostics["converged"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("script", "score", "bounds"),
    [("pancreas", "TSI", (0.7, 1)), ("sciplex", "scgenot", (-0.1, 0.2)), ("bone_marrow", "scgenot", (0, 0.15))],
)
def test_the_papers_applications_run_on_stand_ins(script, score, bounds, monkeypatch, capsys):
    if script == "pancreas":
        pytest.importorskip("cellrank")
    monkeypatch.setattr(sys, "argv", [script, "--stand-in"])
    runpy.run_path(str(ROOT / "datasets" / f"{script}.py"))
    values = [float(value) for value in re.findall(rf"{score} +(-?\d\.\d+)", capsys.readouterr().out)]
    assert len(values) == 2 and bounds[0] <= min(values) <= max(values) <= bounds[1]
