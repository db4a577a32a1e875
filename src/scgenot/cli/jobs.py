"""The commands that go from files to a file."""

from argparse import Namespace
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from scgenot._atomic import check_output
from scgenot._keys import COLUMNS, Keys
from scgenot.core.options import check_names
from scgenot.core.processes import process
from scgenot.io.archive import is_model
from scgenot.io.data import add_metadata, read, read_metadata
from scgenot.io.hdf5 import write_h5ad
from scgenot.io.tables import write_table
from scgenot.pp.atac.fragments import is_fragments
from scgenot.problems.base.command import Job, Outcome
from scgenot.problems.base.problem import Problem, keywords_of
from scgenot.saving.loading import load
from scgenot.tl import checkup

# The flags that name an output file. Not every command has all.
_OUTPUTS = ("model", "output", "table", "report")


def fit(arguments: Namespace) -> None:
    """Run the command of one problem, and write its results."""
    _check_outputs(arguments)
    command = arguments.problem.module("command")
    outcome = command.run(Job(arguments))
    _write_outcome(arguments, outcome)


def predict(arguments: Namespace) -> None:
    """Write new cells with a saved model's prediction."""
    _check_outputs(arguments)
    problem = load(arguments.saved)
    if not isinstance(problem, Problem):
        raise ValueError(f"{arguments.saved} holds an array model, which cannot read cells. Save a problem.")
    check_names(arguments.options, keywords_of(problem.predict))

    job = Job(arguments)
    if is_fragments(arguments.data):
        cells = _count_fragments(job, problem)
    else:
        cells = job.read_cells(arguments.data)
    problem.predict(cells, rng=arguments.rng, **arguments.options)
    _write_outcome(arguments, Outcome(problem, cells))


def check(arguments: Namespace) -> None:
    """Print what the cells are, and what is odd in them. What would stop or spoil a fit is an error."""
    job = Job(arguments)
    cells = job.read_cells(arguments.data)
    result = checkup.check(cells, **job.options(cells))
    print(result)
    if not result.passed:
        raise ValueError("A fit of these cells would fail or be wrong. The findings say what to change.")


def report(arguments: Namespace) -> None:
    """Write the report of stored results, or of a saved model."""
    output = check_output(arguments.output, overwrite=arguments.overwrite)
    if is_model(arguments.results):
        problem = load(arguments.results)
        problem.report(output, key=arguments.key)
    else:
        cells = read(arguments.results, backed=True)
        import_module("scgenot.pl").report(cells, output, key=arguments.key)
    print(f"Wrote {output}")


def _count_fragments(job: Job, problem: Problem[Any, Any, Any]) -> AnnData:
    """The cells of a fragments file; with ``--obs``, those of that table."""
    arguments = job.arguments
    if arguments.obs is None:
        return problem._count_fragments(arguments.data)
    metadata = read_metadata(arguments.obs, None, job.text_format)
    cells = problem._count_fragments(arguments.data, metadata.index)
    add_metadata(cells, metadata, Path(arguments.obs).name)
    return cells


def _output_paths(arguments: Namespace) -> dict[str, str]:
    paths = {name: getattr(arguments, name, None) for name in _OUTPUTS}
    return {name: path for name, path in paths.items() if path}


def _check_outputs(arguments: Namespace) -> None:
    named = _output_paths(arguments).values()
    resolved = {check_output(path, overwrite=arguments.overwrite).resolve() for path in named}
    if len(resolved) < len(named):
        raise ValueError("Two outputs have the same path. Give each its own.")
    if Path(arguments.output).suffix.lower() != ".h5ad":
        raise ValueError(
            f"The output is an AnnData file, so end its name in .h5ad, not {arguments.output!r}. For a CSV add --table."
        )


def _write_outcome(arguments: Namespace, outcome: Outcome) -> None:
    process_id, _ = process()
    if process_id > 0:
        return
    keys = Keys(arguments.options.get("key_added", "genot"))
    paths = _output_paths(arguments)
    cells = outcome.cells

    # Printing can fail, as on a closed pipe, so all is saved first.
    if "model" in paths:
        outcome.problem.save(paths["model"])
    write_h5ad(cells, paths["output"])
    if "table" in paths:
        write_table(_results_table(cells, keys), paths["table"])
    if "report" in paths:
        outcome.problem.report(paths["report"], cells, key=keys.key)

    print(outcome.problem)
    for path in paths.values():
        print(f"Wrote {path}")
    for remark in outcome.remarks:
        print(remark)


def _results_table(cells: AnnData, keys: Keys) -> pd.DataFrame:
    """Each cell's results. Proportions in spots, which come with intervals, get a column for each type."""
    table = cells.obs[[keys[name] for name in COLUMNS if keys[name] in cells.obs]]
    if keys["lower"] not in cells.obsm:
        return table
    proportions = cells.obsm[keys["probabilities"]]
    bounds = [cells.obsm[keys[bound]].add_suffix(f" ({bound})") for bound in ("lower", "upper")]
    return pd.concat([table, proportions, *bounds], axis=1)
