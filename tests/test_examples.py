"""The examples of the README and the manual, and the scripts of the paper's applications."""

import os
import re
import runpy
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import scgenot as sg
from scgenot.cli import main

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
    if "import cellrank" in page.read_text("utf-8"):
        pytest.importorskip("cellrank")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in EXAMPLE.findall(page.read_text("utf-8")):
        exec(code, names)
    has_no_fit = page.name in ("data.md", "checks.md")
    assert has_no_fit or names.get("problem", names.get("model")).diagnostics["converged"]


def test_no_block_of_code_goes_unrun():
    """Python runs above and the manual's shell below. The README's installs are what ``.ci/run`` does."""
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    openings = (
        (page.name, kind) for page in pages for kind in re.findall(r"(?m)^```(.*)", page.read_text("utf-8"))[::2]
    )
    others = sorted((name, kind) for name, kind in openings if kind != "python" and not kind.startswith("{"))
    assert others == [("README.md", "sh"), ("cli.md", "sh"), ("scale.md", "sh")]


def shell(page):
    return re.search(r"(?s)```sh\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"))[1]


@pytest.mark.slow
def test_the_manuals_commands_run(multiome, time_course, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    atac, rna, new, _, genes = multiome
    screen = sg.datasets.simulate_screen(900, n_drugs=2, n_genes=60, n_donors=3)
    slides, reference = sg.datasets.simulate_slides(400, n_slides=2, n_genes=120, n_reference=500)
    inputs = {"atac": atac, "rna": rna, "new_atac": new, "screen": screen, "slides": slides, "reference": reference}
    for name, cells in inputs.items():
        cells.write_h5ad(f"{name}.h5ad")
    genes[["chrom", "start", "end", "name", "strand"]].to_csv("genes.bed", sep="\t", header=False, index=False)
    time_course[:600].to_df().to_csv("counts.csv")
    time_course[:600].obs.to_csv("cells.csv")
    Path("transitions.csv").write_text("from,to\nIntermediate,Beta\n")
    peaks, (rows, columns) = sg.pp.parse_peaks(new.var_names), new.X.nonzero()
    fragments = peaks.iloc[columns].assign(end=lambda own: own["end"] - 1, cell=new.obs_names[rows], reads=1)
    fragments.to_csv("fragments.tsv.gz", sep="\t", header=False, index=False)
    for line in shell("cli.md").splitlines():
        assert main(shlex.split(line)[1:]) == 0, line
    assert all("genot_label" in sg.read(f"{name}.h5ad").obs for name in ("translated", "course", "new", "counted"))


@pytest.mark.slow
def test_the_slurm_script_runs_under_a_stand_in(time_course, tmp_path):
    time_course[:400].write_h5ad(tmp_path / "atlas.h5ad")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        script = shell("scale.md").replace("7777", str(probe.getsockname()[1]))
    slurm = """scontrol() { echo 127.0.0.1; }
        srun() { shift; export SLURM_NTASKS=2; SLURM_PROCID=1 "$@" & SLURM_PROCID=0 "$@" && wait $!; }
    """
    settings = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["bash", "-c", slurm + script], cwd=tmp_path, env=settings, check=True, timeout=300)
    assert "X_genot" in sg.read(tmp_path / "result.h5ad").obsm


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
    printed = capsys.readouterr().out
    values = [float(value) for value in re.findall(rf"{score} +(-?\d\.\d+)", printed)]
    assert len(values) == 2 and bounds[0] <= min(values) <= max(values) <= bounds[1]
    if script == "pancreas":
        assert min(values) > max(map(float, re.findall(r"random descendants (\d\.\d+)", printed)))
