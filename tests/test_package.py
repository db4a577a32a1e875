import ast
import subprocess
import sys
from pathlib import Path

import pytest

import scgenot as sg

SOURCE = Path(sg.__file__).parent
# A layer may import only from those before it. Modules that start with an underscore come first.
LAYERS = ["core", "pp", "metrics", "io", "datasets", "pl", "problems", "tl", "distributed", "cli"]
FILES = [path for path in sorted(SOURCE.rglob("*.py")) if path.parent != SOURCE or not path.name.startswith("__")]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def rank(name):
    return -1 if name.startswith("_") else LAYERS.index(name.removesuffix(".py"))


def test_imports_flow_one_way():
    wrong = []
    for path in FILES:
        place = path.relative_to(SOURCE).parts
        for name in imports(path):
            upwards = name[0] == "scgenot" and rank(name[1]) > rank(place[0])
            stray_ott = name[0] == "ott" and place[:2] != ("core", "couplings")
            cells_in_core = place[0] == "core" and name[0] in ("anndata", "scanpy", "pandas")
            if upwards or stray_ott or cells_in_core:
                wrong.append((place, name))
    assert len(FILES) > 20
    assert wrong == []


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import scgenot.cli; scgenot.cli.build_parser()", ["jax", "anndata", "numpy"]),
        (
            "import scgenot as sg; sg.tl, sg.pp, sg.metrics",
            ["torch", "scvi", "cellrank", "scanpy", "pynndescent", "ott"],
        ),
    ],
)
def test_heavy_libraries_load_only_when_used(code, absent):
    check = f"{code}; import sys; print([name for name in {absent} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "[]"


def test_every_public_name_has_a_docstring():
    for space in (sg, sg.tl, sg.pp, sg.pl, sg.metrics, sg.datasets):
        assert [name for name in space.__all__ if not getattr(space, name).__doc__] == []
