"""The commands and their flags. Nothing heavy is imported here, so that ``--help`` is quick."""

import argparse
import json
from typing import Any, NoReturn

from scgenot._version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"scgenot: error: {message}. See '{self.prog} --help'.\n")


class _Option(argparse.Action):
    """A flag that is passed on to the Python function under its own name, and only if it is given."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        name, value = values if self.dest == "set" else (self.dest, True if self.nargs == 0 else values)
        namespace.options = {**namespace.options, name: value}


def build_parser() -> argparse.ArgumentParser:
    """The parser of all commands. Each sets ``run`` to the module and function that carry it out."""
    parser = _Parser(prog="scgenot", description="Link single cells across assays, time points and treatments.")
    parser.add_argument("--version", action="version", version=f"scgenot {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    demo = _command(
        commands, "demo", "demo:demo", "translate real mouse cortex, or else a simulation, and score the result"
    )
    demo.add_argument("-o", "--output", "--out", default="scgenot_demo", help="folder to write to (%(default)s)")
    demo.add_argument("--n-cells", type=int, help="simulate this many cells, and download nothing")

    translate = _command(commands, "translate", "jobs:translate", "place cells of one assay among those of another")
    translate.add_argument("source", help="the cells to translate, such as ATAC counts")
    translate.add_argument("target", help="the cells to place them among, such as RNA counts")
    _options(
        translate,
        genes="a GTF, GFF3 or BED file of genes (looked for)",
        label_key="the target's column of labels to predict",
    )
    _options(translate, batch_key="a column of batches, on either side")
    _options(translate, source_rep=_REP, target_rep=_REP, shared_rep=_REP)
    _options(translate, composition=_COMPOSITION)
    _fit_flags(translate, "source-", "target-")

    temporal = _command(commands, "temporal", "jobs:temporal", "find descendants and growth in a time course")
    temporal.add_argument("data", help="the cells of all time points")
    temporal.add_argument("--time-key", required=True, help="the column of times")
    temporal.add_argument("--allowed", metavar="TABLE", help="allowed transitions (from, to), to score the CT error")
    temporal.add_argument("--enforce", action="store_true", help="fit with only the transitions of --allowed")
    _options(temporal, group_key="the column of cultures, donors or genotypes, within which cells are matched")
    _options(temporal, replicate_key="the column of replicates, which are the unit of the intervals")
    _options(temporal, label_key="the column of labels to predict", use_rep=_REP)
    _options(
        temporal,
        growth_key="a column of prior growth factors",
        growth_genes="auto, human, mouse or none: a prior from genes",
    )
    _options(temporal, root="the label, or the cell, at which development starts", composition=_COMPOSITION)
    _options(temporal, spatial_key="positions in .obsm", lineage_key="barcodes in .obsm, or a column of clones")
    _fit_flags(temporal, "")

    perturb = _command(commands, "perturb", "jobs:perturb", "predict each control cell's response to treatments")
    perturb.add_argument("data", help="control cells and treated cells")
    perturb.add_argument("--perturbation-key", required=True, help="the column of treatments")
    perturb.add_argument("--control", required=True, help="the name of the control in that column")
    perturb.add_argument("--descriptors", metavar="TABLE", help="perturbations by their properties")
    _options(perturb, dose_key="the column of doses", group_key="the column of donors, lines or plates")
    _options(perturb, replicate_key="the column of replicates, which are the unit of every test")
    _options(perturb, label_key="the column of labels to predict", use_rep=_REP)
    _options(perturb, perturbation="the one to predict (the strongest)", dose="its dose (the highest)")
    _options(perturb, composition=_COMPOSITION)
    _fit_flags(perturb, "")

    predict = _command(commands, "predict", "jobs:predict", "apply a saved model to new cells")
    predict.add_argument("saved", metavar="model", help="a file from --model or problem.save")
    predict.add_argument("data", help="the new cells, as raw as the training cells were; or a fragments file")
    _options(predict, source="a time course's starting time", target="its end")
    _options(predict, perturbation="the one to predict (the strongest)", dose="its dose (the highest)")
    _file_flags(predict, "")

    check = _command(commands, "check", "jobs:check", "say what a file holds, and what in it would spoil a fit")
    check.add_argument("data", help="the cells")
    _options(check, time_key="the column of times", lineage_key="a column of clones")
    _options(check, perturbation_key="the column of treatments", control="the name of the control in that column")
    _options(check, dose_key="the column of doses", group_key="the column of donors, lines or plates")
    _options(check, use_rep=_REP, layer="a layer, raw or X")
    _input_flags(check, "")

    report = _command(commands, "report", "jobs:report", "write an HTML report of results or of a saved model")
    report.add_argument("results", help="an .h5ad file that scgenot wrote, or a saved model")
    report.add_argument("-o", "--output", "--out", required=True, help="the .html file to write")
    report.add_argument("--key", default="genot", help="the prefix of the results (%(default)s)")
    return parser


_REP = "a key of .obsm, or auto, X, pca, lsi or vae"
_COMPOSITION = "estimate the shares of cell types, or take them to be the same: auto, estimate or same"


def _command(commands: Any, name: str, run: str, text: str) -> argparse.ArgumentParser:
    command: argparse.ArgumentParser = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
    command.set_defaults(run=run, options={})
    command.add_argument("--rng", "--seed", type=int, default=0, help="the random seed (%(default)s)")
    command.add_argument("--overwrite", "--force", "-f", action="store_true", help="replace output files that exist")
    command.add_argument("-q", "--quiet", action="store_true", help="show no notes and no progress")
    command.add_argument("--traceback", action="store_true", help="show where an error came from")
    return command


def _options(command: Any, kind: type = str, /, **helps: str) -> None:
    for name, text in helps.items():
        metavar = "TEXT" if kind is str else "NUMBER"
        command.add_argument(f"--{name.replace('_', '-')}", action=_Option, type=kind, metavar=metavar, help=text)


def _input_flags(command: argparse.ArgumentParser, *inputs: str) -> None:
    reading = command.add_argument_group("input")
    for prefix in inputs:
        reading.add_argument(f"--{prefix}obs", metavar="TABLE", help="cell metadata, with a column of cell names")
        reading.add_argument(
            f"--{prefix}modality", metavar="NAME", help="one modality of the file: rna, atac, adt, ..."
        )
    reading.add_argument("--cells", choices=("rows", "columns"), help="where a text matrix has its cells")
    reading.add_argument("--encoding", help="of text files, if it is not detected")
    reading.add_argument("--separator", "--sep", help="of text files, if it is not detected")
    reading.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark of text files")
    reading.add_argument("--backed", action="store_true", help="leave .h5ad, .h5mu and zarr matrices on disk")


def _file_flags(command: argparse.ArgumentParser, *inputs: str) -> None:
    _input_flags(command, *inputs)
    writing = command.add_argument_group("output")
    writing.add_argument("-o", "--output", "--out", required=True, help="the .h5ad file to write")
    writing.add_argument("--table", metavar="CSV", help="also write each cell's results as a table")
    writing.add_argument("--report", metavar="HTML", help="also write a report")
    _options(writing, key_added="the prefix of the results (genot)")
    _options(writing, int, n_samples="samples drawn for each cell (30)")
    cluster = command.add_argument_group("several processes")
    cluster.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    cluster.add_argument("--listen-on", metavar="HOST:PORT", help="where process 0 listens, if not at that address")
    cluster.add_argument("--n-processes", type=int, default=1, help="how many there are")
    cluster.add_argument("--process-id", type=int, default=0, help="this one's number; 0 writes the files")
    cluster.add_argument("--timeout", type=int, default=60, help="seconds to wait for a silent process (%(default)s)")


def _fit_flags(command: argparse.ArgumentParser, *inputs: str) -> None:
    command.add_argument("--model", "--save-model", metavar="FILE", help="also save the model, for 'scgenot predict'")
    _file_flags(command, *inputs)
    solver = command.add_argument_group("solver")
    _options(solver, float, epsilon="blur of the plan", alpha="weight of the quadratic term")
    _options(solver, float, tau_a="below 1, source mass may grow or vanish", tau_b="the same for the target")
    _options(solver, cost="sq_euclidean, geodesic, cosine, ...")
    _options(solver, int, batch_size="most cells a side in one coupling", n_steps="gradient steps")
    _options(solver, checkpoint="a folder that lets an interrupted fit go on")
    solver.add_argument("--set", action=_Option, type=_assignment, metavar="NAME=VALUE", help="any other option")


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    try:
        return name.replace("-", "_"), json.loads({"True": "true", "False": "false", "None": "null"}.get(value, value))
    except json.JSONDecodeError:
        return name.replace("-", "_"), value
