"""A paragraph for a paper's methods, from what a fit recorded."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from scgenot._version import __version__

_AIMS = {
    "TranslationProblem": "to place the cells of one assay among those of another",
    "TemporalProblem": "to predict each cell's descendants at the next time point",
    "PerturbationProblem": "to predict each control cell's state after treatment",
}
# Sentences for the lines of the summary.
_FACTS = {
    "source": "The source was {}.",
    "target": "The target was {}.",
    "shared": "The two assays shared {}.",
    "cells": "The data were {}.",
    "times": "The time points, with their numbers of cells, were {}.",
}
# For results that name no checks, as those of earlier releases.
_VERDICTS = {
    "trusted": "The fit passed scgenot's checks.",
    "unchecked": "scgenot's checks left a question open.",
    "untrusted": "The fit did not pass scgenot's checks.",
}
_STATUSES = {
    "passed": "These of scgenot's checks passed: {}.",
    "failed": "These failed: {}.",
    "not run": "These were not run: {}.",
}


def methods(record: Mapping[str, Any]) -> str:
    """The paragraph for the results in ``.uns["genot"]``."""
    params, found = record["params"], record["diagnostics"]
    lines = {topic: text for topic, _, text in (str(line).partition(": ") for line in record.get("summary", []))}
    alpha, taus, estimated = (
        params["alpha"],
        (params["tau_a"], params["tau_b"]),
        params.get("composition") == "estimate",
    )
    kind = "" if alpha == 0 else "Gromov-Wasserstein " if alpha == 1 else f"fused Gromov-Wasserstein (α = {alpha:g}) "
    balance = "balanced" if min(taus) == 1 else f"unbalanced (τ = {taus[0]:g} and {taus[1]:g})"
    sentences = [
        f"We used scgenot {__version__}, which implements GENOT (Klein et al., NeurIPS 2024),",
        f"{_AIMS[params['problem']]}.",
        *(text.format(lines[topic]) for topic, text in _FACTS.items() if topic in lines),
        "Changes in the shares of populations were estimated, and cells weighted by them." * estimated,
        f"Cells were matched by {balance} entropic {kind}optimal transport, with the "
        f"{params['cost'].replace('sq_euclidean', 'squared Euclidean')} cost and ε = {params['epsilon']:.2g}.",
        _knowledge(params),
        f"A conditional flow was trained on the matches for up to {params['n_steps']:,} steps.",
        f"Each cell's results summarise {params['n_samples']} sampled partners." if "n_samples" in params else "",
        f"The evidence for growth was: {found['growth_source']}." if "growth_source" in found else "",
        _tests(params, lines, record.get("genes")),
        _checks(found),
    ]
    return " ".join(filter(None, sentences))


def _knowledge(params: Mapping[str, Any]) -> str:
    """What the user told the fit."""
    sentences = []
    if params.get("group_key") is not None:
        sentences.append(f"Cells were matched only within the same {params['group_key']}.")
    if params.get("allowed") is not None:
        sentences.append("Changes of cell type were restricted to a given list.")
    return " ".join(sentences)


def _tests(params: Mapping[str, Any], lines: Mapping[str, str], genes: pd.DataFrame | None) -> str:
    """The replicates, and the test of genes if one ran."""
    if "replicates" not in lines:
        return ""
    if params.get("replicate_key") is None:
        unit = "No replicates were named, so cells were taken as independent."
        test = "a t test between cells"
    else:
        unit = f"The replicates were {lines['replicates']}."
        test = "a linear mixed model of the replicates' means, with variances moderated by empirical Bayes"
    if genes is None or genes["pval"].isna().all():
        return unit
    return f"{unit} Changes of genes were tested by {test}, and p-values adjusted by the Benjamini-Hochberg method."


def _checks(diagnostics: Mapping[str, Any]) -> str:
    if "checks" not in diagnostics:
        return _VERDICTS.get(diagnostics.get("verdict", ""), "")
    sentences = []
    for status, sentence in _STATUSES.items():
        names = [name for name, check in diagnostics["checks"].items() if check["status"] == status]
        if names:
            sentences.append(sentence.format(", ".join(names)))
    return " ".join(sentences)
