"""``scgenot align``. The parser imports this module, so whatever is heavy is imported where it is used."""

from argparse import ArgumentParser, BooleanOptionalAction
from typing import TYPE_CHECKING

from scgenot import _flags

if TYPE_CHECKING:
    from scgenot.problems.base.command import Job, Outcome

HELP = "bring slides into one frame"
#: The flags that ``scgenot predict`` has for this problem.
PREDICTION_OPTIONS: dict[str, str] = {}

_SWITCHES = {
    "sequential": "align each slide to its neighbour (the default without --reference)",
    "warp": "let slides bend (by default as far as held-out genes favour it)",
    "mirror": "a slide may have been turned over (the default)",
    "rescale": "slides may differ in units or size (the default)",
}


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the input and the flags."""
    parser.add_argument("data", help="the spots of all slides")
    parser.add_argument("--slide-key", required=True, help="the column of slides")
    _flags.add_options(
        parser,
        reference="the slide whose frame the results have (the first)",
        spatial_key="positions in .obsm (spatial)",
        label_key="the column of the reference's labels, which partners give to all spots",
        use_rep=_flags.REPRESENTATION_HELP,
    )
    for name, text in _SWITCHES.items():
        parser.add_argument(f"--{name}", action=BooleanOptionalAction, help=text)
    _flags.add_fit_flags(parser)


def run(job: "Job") -> "Outcome":
    """The spots with their aligned positions and their partners."""
    from scgenot.problems.alignment.tool import align
    from scgenot.problems.base.command import Outcome

    arguments = vars(job.arguments)
    switches = {name: arguments[name] for name in _SWITCHES if arguments[name] is not None}
    spots = job.read_cells(arguments["data"])
    problem = align(spots, rng=arguments["rng"], **job.options(spots, slide_key=arguments["slide_key"], **switches))
    return Outcome(problem, spots, remarks=[problem.poses().round(2).to_string()])
