"""Link single cells across assays, time points and treatments with generative entropic optimal transport."""

from typing import TYPE_CHECKING, Any

from scgenot import _imports
from scgenot._messages import ConvergenceError, NotFittedError, NotFoundError, ScgenotWarning
from scgenot._problem_table import BY_CLASS_NAME
from scgenot._version import __version__

if TYPE_CHECKING:
    from scgenot import datasets, distributed, metrics, pl, pp, tl
    from scgenot.core.model import GENOT
    from scgenot.io.data import read
    from scgenot.io.tables import read_table, write_table
    from scgenot.problems.alignment.problem import AlignmentProblem as AlignmentProblem

    # For editors only: the classes come from the table of problems.
    from scgenot.problems.mapping.problem import MappingProblem as MappingProblem
    from scgenot.problems.perturbation.problem import PerturbationProblem as PerturbationProblem
    from scgenot.problems.temporal.problem import TemporalProblem as TemporalProblem
    from scgenot.problems.translation.problem import TranslationProblem as TranslationProblem
    from scgenot.saving.loading import load, save
    from scgenot.tl.checkup import check

__all__ = [
    "GENOT",
    "ConvergenceError",
    "NotFittedError",
    "NotFoundError",
    "ScgenotWarning",
    "__version__",
    "check",
    "datasets",
    "distributed",
    "load",
    "metrics",
    "pl",
    "pp",
    "read",
    "read_table",
    "save",
    "tl",
    "write_table",
]
__all__.extend(BY_CLASS_NAME)

# JAX and anndata take seconds to import, so every name loads on first use.
_NAMESPACES = ("datasets", "distributed", "metrics", "pl", "pp", "tl")
_MODULES = {
    "GENOT": "core.model",
    "check": "tl.checkup",
    "read": "io.data",
    "read_table": "io.tables",
    "write_table": "io.tables",
    "load": "saving.loading",
    "save": "saving.loading",
}


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return _imports.load(f"scgenot.{name}")
    if name in _MODULES:
        return getattr(_imports.load(f"scgenot.{_MODULES[name]}"), name)
    if name in BY_CLASS_NAME:
        return getattr(BY_CLASS_NAME[name].module("problem"), name)
    raise AttributeError(f"module 'scgenot' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
