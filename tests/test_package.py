import ast
import graphlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import scgenot as sg

SOURCE = Path(sg.__file__).parent
# A layer may import only from those before it. Modules that start with an underscore come first.
LAYERS = "constants stats core pp metrics checks io datasets marginals pl problems saving tl distributed cli".split()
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
            stray_ott = name[0] == "ott" and path.name != "ott_sinkhorn.py"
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
            ["torch", "scvi", "cellrank", "scanpy", "pynndescent", "ott", "jax", "flax", "optax"],
        ),
    ],
)
def test_heavy_libraries_load_only_when_used(code, absent):
    check = f"{code}; import sys; print([name for name in {absent} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "[]"


def test_no_modules_import_each_other():
    def module(path):
        return ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")

    names = set(map(module, FILES))
    needs = {
        module(path): {
            next((n for n in (".".join(name), ".".join(name[:-1])) if n in names), "") for name in imports(path)
        }
        for path in FILES
    }
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index("scgenot.problems.base.problem") < order.index("scgenot.saving.loading")


def public_functions():
    for space in (sg, sg.tl, sg.pp, sg.pl, sg.metrics, sg.datasets):
        for value in (getattr(space, name) for name in space.__all__):
            members = [value]
            if inspect.isclass(value):
                members = [member for name, member in inspect.getmembers(value) if not name.startswith("_")]
            yield from filter(inspect.isfunction, members)


@pytest.mark.parametrize("function", dict.fromkeys(public_functions()), ids=lambda function: function.__qualname__)
def test_every_public_function_documents_its_parameters_its_result_and_an_example(function):
    text = inspect.getdoc(function)
    listed = text.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    names = {name.strip(" *") for line in listed.splitlines() if line[0] != " " for name in line.split(",")}
    assert names == set(inspect.signature(function).parameters) - {"self"}
    assert "Returns\n-------" in text and ">>> " in text


def test_every_name_on_the_page_of_architecture_exists():
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
    page = page.replace("`T.", "`problems.translation.")
    names = [name for name in re.findall(r"`(\w+(?:\.\w+)+)`", page) if not name.endswith(".py")]
    assert len(names) > 50
    for name in names:
        pkgutil.resolve_name(f"scgenot.{name}")
