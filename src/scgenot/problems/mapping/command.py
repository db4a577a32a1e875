"""``scgenot map_cells``. The parser imports this module, so whatever is heavy is imported where it is used."""

from argparse import ArgumentParser
from typing import TYPE_CHECKING

from scgenot import _flags

if TYPE_CHECKING:
    from scgenot.problems.base.command import Job, Outcome

HELP = "map dissociated cells onto a slide: labels for cells, and proportions for spots"
#: The flags that ``scgenot predict`` has for this problem.
PREDICTION_OPTIONS: dict[str, str] = {}


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the inputs and the flags."""
    parser.add_argument("slide", help="cells or spots with positions: a file, or an instrument's folder")
    parser.add_argument("reference", help="dissociated cells of the same tissue")
    _flags.add_options(
        parser,
        label_key="the reference's column of labels to map",
        slide_key="the column that tells several slides apart",
        spatial_key="the key of .obsm that holds the positions (spatial)",
        resolution="what the slide holds: auto, cells or spots",
        batch_key="a column of batches, on either side",
        composition=_flags.COMPOSITION_HELP,
    )
    _flags.add_fit_flags(parser, ("slide-", "reference-"))


def run(job: "Job") -> "Outcome":
    """The slide with its labels or proportions."""
    from scgenot.problems.base.command import Outcome
    from scgenot.problems.mapping.tool import map_cells

    arguments = job.arguments
    slide = job.read_cells(arguments.slide, "slide-")
    reference = job.read_cells(arguments.reference, "reference-")
    options = job.options(reference)
    if "slide_key" in options:
        options["slide_key"] = job.options(slide)["slide_key"]
    problem = map_cells(slide, reference, rng=arguments.rng, **options)
    return Outcome(problem, slide)
