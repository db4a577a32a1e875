"""Saving and loading fitted problems.

The names in `RECORDS`, and the fields of those classes, are the file format. A new field needs a default; any other
change needs a new format version and a migration here.
"""

from typing import Any

from scgenot._text import PathLike
from scgenot.core import fitting, flow, frame, mixture, model, network, shared
from scgenot.core.model import GENOT
from scgenot.io import archive
from scgenot.pp import expression, matrix, normalise, representations, vae
from scgenot.problems import reference, shares
from scgenot.problems.base import Problem
from scgenot.problems.perturbation import census, design, effects, legs, recipes, response
from scgenot.problems.perturbation.problem import PerturbationProblem
from scgenot.problems.temporal import course, times
from scgenot.problems.temporal.problem import TemporalProblem
from scgenot.problems.translation.composition import Counterparts
from scgenot.problems.translation.problem import TranslationProblem, TranslationState

PROBLEMS: dict[str, Any] = {
    "translation": TranslationProblem,
    "temporal": TemporalProblem,
    "perturbation": PerturbationProblem,
}
RECORDS: dict[str, type] = {
    "model": model.Fitted,
    "flow": flow.Flow,
    "scaler": frame.Scaler,
    "frame": frame.Frame,
    "network": network.Trained,
    "rescaler": fitting.Rescaler,
    "shared_condition": shared.SharedCondition,
    "features": matrix.Features,
    "normaliser": normalise.Normaliser,
    "stored": representations.Stored,
    "direct": representations.Direct,
    "pca": representations.PCA,
    "lsi": representations.LSI,
    "vae": vae.VAE,
    "vae_layer": vae.Layer,
    "decoder": expression.Decoder,
    "labeller": reference.Labeller,
    "mixture": mixture.Mixture,
    "shares": shares.Shares,
    "counterparts": Counterparts,
    "novelty": reference.Novelty,
    "translation": TranslationState,
    "temporal": course.TemporalState,
    "timeline": times.Timeline,
    "snapshot": course.Snapshot,
    "perturbation": response.PerturbationState,
    "census": census.Census,
    "design": design.Design,
    "effects": effects.Effects,
    "descriptors": recipes.Descriptors,
    "support": legs.Support,
    "cells": response.Cells,
}


def save(fitted: Problem | GENOT, path: PathLike) -> None:
    """Write a solved problem or a fitted :class:`GENOT` to one file. An earlier file stays until this is whole."""
    own = fitted if isinstance(fitted, GENOT) else fitted._solved()
    contents = {"model": own._state(), "options": own.options.describe()}
    if isinstance(fitted, Problem):
        kind = next(name for name, problem in PROBLEMS.items() if isinstance(fitted, problem))
        contents |= {
            "problem": kind,
            "state": fitted._state,
            "settings": fitted._settings,
            "findings": fitted._findings,
        }
    archive.write(path, contents, RECORDS)


def load(path: PathLike) -> Any:
    """Open a file from ``problem.save``, and return the problem, ready to predict any cells. No code in it is run."""
    contents = archive.read(path, RECORDS)
    # A custom cost is code, so only its name was saved. Prediction does not need it.
    own = GENOT(**{name: value for name, value in contents["options"].items() if not str(value).startswith("custom: ")})
    own.fitted = contents["model"]
    if "problem" not in contents:
        return own
    problem = PROBLEMS[contents["problem"]].__new__(PROBLEMS[contents["problem"]])
    Problem.__init__(problem)
    problem.model, problem._state, problem._settings, problem._findings = (
        own,
        *(contents[k] for k in ("state", "settings", "findings")),
    )
    return problem
