"""The commands that go from files to a file."""

from argparse import Namespace
from itertools import pairwise

import pandas as pd

from scgenot import tl
from scgenot.io.atomic import check_output, write_h5ad
from scgenot.io.data import read


def translate(arguments: Namespace) -> None:
    """Write the source's cells with their translation."""
    output = check_output(arguments.output, overwrite=arguments.overwrite)
    source = read(arguments.source)
    problem = tl.translate(source, read(arguments.target), rng=arguments.rng, **arguments.options)
    write_h5ad(source, output)
    print(f"{problem}\nWrote {output}")


def temporal(arguments: Namespace) -> None:
    """Write the cells with their descendants and growth, and with labels also their fates."""
    output = check_output(arguments.output, overwrite=arguments.overwrite)
    if arguments.allowed and "label_key" not in arguments.options:
        raise ValueError("--allowed lists transitions between labels, so name their column with --label-key.")
    cells, allowed = read(arguments.cells), arguments.allowed and pd.read_csv(arguments.allowed)
    problem = tl.temporal(cells, arguments.time_key, rng=arguments.rng, **arguments.options)
    key = arguments.options.get("key_added", "genot")
    if "label_key" in arguments.options:
        problem.fate_probabilities(key_added=key, rng=arguments.rng)
        for source, target in pairwise(problem.params["times"]):
            problem.cell_transition(source, target, key_added=key, rng=arguments.rng)
    if arguments.allowed:
        print(f"CT error: {problem.ct_error(allowed, key_added=key, rng=arguments.rng):.3f}")
    write_h5ad(cells, output)
    print(f"{problem}\nWrote {output}")


def perturb(arguments: Namespace) -> None:
    """Write the cells with the controls' response to one treatment, and the ranking of all."""
    output = check_output(arguments.output, overwrite=arguments.overwrite)
    cells, options = read(arguments.cells), dict(arguments.options)
    if arguments.descriptors:
        options["descriptors"] = pd.read_csv(arguments.descriptors, index_col=0)
    problem = tl.perturb(cells, arguments.perturbation_key, arguments.control, rng=arguments.rng, **options)
    write_h5ad(cells, output)
    print(f"{problem}\nWrote {output}")
