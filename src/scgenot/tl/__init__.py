"""One call for each job: prepare, solve, write the results, and return the fitted problem."""

from typing import TYPE_CHECKING, Any

from scgenot._problem_table import BY_TOOL

if TYPE_CHECKING:
    # For editors only: the names come from the table of problems.
    from scgenot.problems.alignment.tool import align as align
    from scgenot.problems.mapping.tool import map_cells as map_cells
    from scgenot.problems.perturbation.tool import perturb as perturb
    from scgenot.problems.temporal.tool import temporal as temporal
    from scgenot.problems.translation.tool import translate as translate

__all__ = sorted(BY_TOOL)


def __getattr__(name: str) -> Any:
    if name in BY_TOOL:
        return getattr(BY_TOOL[name].module("tool"), name)
    raise AttributeError(f"module 'scgenot.tl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
