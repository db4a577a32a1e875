"""Saving and loading. A new field of a record needs a default; any other change needs a new format version."""

from typing import Any

import numpy as np

from scgenot._docs import documented
from scgenot._messages import logger
from scgenot._records import among
from scgenot._text import PathLike
from scgenot.core.costs import UNSAVED
from scgenot.core.diagnostics import Diagnostics
from scgenot.core.model import GENOT
from scgenot.core.options import Options
from scgenot.core.training import History
from scgenot.io import archive
from scgenot.problems.base import Problem, Solution
from scgenot.problems.perturbation.options import PerturbationSetup
from scgenot.problems.perturbation.problem import PerturbationProblem
from scgenot.problems.temporal.options import TemporalParams
from scgenot.problems.temporal.problem import TemporalProblem
from scgenot.problems.translation.options import TranslationParams
from scgenot.problems.translation.problem import TranslationProblem
from scgenot.problems.verdicts import Verdict

_PROBLEMS: dict[str, tuple[type[Problem[Any, Any, Any]], type]] = {
    "translation": (TranslationProblem, TranslationParams),
    "temporal": (TemporalProblem, TemporalParams),
    "perturbation": (PerturbationProblem, PerturbationSetup),
}


@documented()
def save(fitted: Problem[Any, Any, Any] | GENOT, path: PathLike) -> None:
    """Write a solved problem or a fitted :class:`GENOT` to one file.

    Parameters
    ----------
    fitted
        What to save.
    path
        The file. An earlier one stays until this is whole.

    Returns
    -------
    Nothing, and no slot is written.

    Examples
    --------
    {arrays}
    >>> sg.save(sg.GENOT().fit(x, y), "model.h5")
    """
    if isinstance(fitted, GENOT):
        archive.write_model(path, fitted, {})
    else:
        fitted.save(path)


@documented()
def load(path: PathLike) -> Any:
    """Open a saved problem or model. No code in the file is run.

    Parameters
    ----------
    path
        A file from :func:`save` or ``problem.save``, of this release or an earlier one.

    Returns
    -------
    The problem or the :class:`GENOT`, ready to predict any cells. Nothing is written.

    Examples
    --------
    {time_course}
    >>> problem.save("model.h5")
    >>> sg.load("model.h5").predict(adata)
    """
    contents = archive.read(path, _upgrade)
    model = GENOT._of(Options(**contents["options"]), contents["model"])
    if any(str(value).startswith(UNSAVED) for value in contents["options"].values()):
        logger.info("The model's custom cost was not saved. Prediction does not need it, but a new fit does.")
    if "problem" not in contents:
        return model
    kind, params = _PROBLEMS[contents["problem"]]
    problem = kind.__new__(kind)._hold(among(params, contents["settings"]), contents["state"], None)
    problem.model, problem._solution = model, contents.get("solution") or _old_solution(contents["findings"])
    return problem


def _upgrade(record: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a record of format version 1, as they are now."""
    if record == "flow":
        fields["linear"] = fields.pop("frame")
    elif record == "temporal":
        del fields["variance"]
    elif record == "perturbation":
        design = fields["design"]
        fields["variances"] = np.full((len(design), len(design.groups) + 1), fields.pop("variance"))
    elif record == "model":
        found = fields["diagnostics"]
        history = {name: among(History, one) for name, one in found["history"].items()}
        fields["options"] = Options(**fields.pop("params"))
        fields["diagnostics"] = among(Diagnostics, found, history=history)
    return fields


def _old_solution(found: dict[str, Any]) -> Solution:
    if "verdict" not in found:
        return Solution(None)
    scores = {name: value for name, value in found.items() if isinstance(value, float)}
    return Solution(Verdict(found["verdict"], found["verdict_text"], found.get("warnings", []), scores))
