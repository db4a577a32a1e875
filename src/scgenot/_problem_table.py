"""The one table of problems. The package's names, the tools, loading, the command line and the report all read it.

It holds text only, so that reading it imports nothing heavy.
"""

from dataclasses import dataclass
from types import ModuleType

from scgenot import _imports


@dataclass(frozen=True, kw_only=True)
class ProblemEntry:
    """One problem. Its package holds the class in ``problem.py``, the tool in ``tool.py``, and ``command.py``."""

    #: The package below ``scgenot.problems``, and the problem's name in a model file.
    package: str
    #: The class, which is also the ``"problem"`` of its results' ``params``.
    class_name: str
    #: The function of ``scgenot.tl``, and the command of the same name.
    tool: str
    #: The report's heading.
    title: str
    #: How the methods paragraph goes on from "We used scgenot".
    aim: str
    #: What ``genot_growth`` means, as the label of a colour bar.
    growth_label: str
    #: Whether cells and their predictions are of one assay, and so lie in the same coordinates.
    one_assay: bool

    def module(self, name: str) -> ModuleType:
        """Import a module of the problem's package."""
        return _imports.load(f"scgenot.problems.{self.package}.{name}")


PROBLEMS = (
    ProblemEntry(
        package="translation",
        class_name="TranslationProblem",
        tool="translate",
        title="Translation",
        aim="to place the cells of one assay among those of another",
        growth_label="share of the target against the source",
        one_assay=False,
    ),
    ProblemEntry(
        package="mapping",
        class_name="MappingProblem",
        tool="map_cells",
        title="Mapping",
        aim="to map dissociated cells onto a slide",
        growth_label="share of the reference against the slide",
        one_assay=False,
    ),
    ProblemEntry(
        package="temporal",
        class_name="TemporalProblem",
        tool="temporal",
        title="Time course",
        aim="to predict each cell's descendants at the next time point",
        growth_label="growth",
        one_assay=True,
    ),
    ProblemEntry(
        package="perturbation",
        class_name="PerturbationProblem",
        tool="perturb",
        title="Perturbations",
        aim="to predict each control cell's state after treatment",
        growth_label="survival",
        one_assay=True,
    ),
    ProblemEntry(
        package="alignment",
        class_name="AlignmentProblem",
        tool="align",
        title="Aligned slides",
        aim="to align slides, and to find each spot's partners on the reference slide",
        growth_label="share of the reference against the slide",
        one_assay=True,
    ),
)

BY_PACKAGE = {entry.package: entry for entry in PROBLEMS}
BY_CLASS_NAME = {entry.class_name: entry for entry in PROBLEMS}
BY_TOOL = {entry.tool: entry for entry in PROBLEMS}
