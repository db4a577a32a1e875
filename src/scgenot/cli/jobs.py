"""The commands that go from files to a file."""

from argparse import Namespace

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
