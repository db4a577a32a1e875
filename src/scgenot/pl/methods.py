"""A paragraph for a paper's methods, from what a fit recorded. Unlike the plots, it uses the technical terms."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from scgenot._problem_table import BY_CLASS_NAME
from scgenot._version import __version__

# A sentence for each topic of the summary that describes the data.
_DATA_SENTENCES = {
    "source": "The source was {}.",
    "target": "The target was {}.",
    "shared": "The two assays shared {}.",
    "cells": "The data were {}.",
    "times": "The time points, with their numbers of cells, were {}.",
}
_CHECK_SENTENCES = {
    "passed": "These of scgenot's checks passed: {}.",
    "failed": "These failed: {}.",
    "not run": "These were not run: {}.",
}
# For results that name no checks, as those of earlier releases.
_VERDICT_SENTENCES = {
    "trusted": "The fit passed scgenot's checks.",
    "unchecked": "scgenot's checks left a question open.",
    "untrusted": "The fit did not pass scgenot's checks.",
}


def methods(record: Mapping[str, Any]) -> str:
    """The paragraph for the results in ``.uns["genot"]``."""
    params = record["params"]
    diagnostics = record["diagnostics"]
    summary = _summary_by_topic(record)
    aim = BY_CLASS_NAME[params["problem"]].aim
    sentences = [
        f"We used scgenot {__version__}, which implements GENOT (Klein et al., NeurIPS 2024), {aim}.",
        *_describe_data(summary),
        *_describe_alignment(params, record.get("poses")),
        *_describe_mapping(params, summary),
        *_describe_transport(params),
        *_describe_flow(params, diagnostics),
        *_describe_tests(params, summary, record.get("genes")),
        *_describe_checks(diagnostics),
    ]
    return " ".join(sentences)


def _summary_by_topic(record: Mapping[str, Any]) -> dict[str, str]:
    """The stored summary, whose lines read ``topic: text``."""
    summary = {}
    for line in record.get("summary", []):
        topic, _, text = str(line).partition(": ")
        summary[topic] = text
    return summary


def _describe_data(summary: Mapping[str, str]) -> Iterator[str]:
    for topic, sentence in _DATA_SENTENCES.items():
        if topic in summary:
            yield sentence.format(summary[topic])


def _describe_alignment(params: Mapping[str, Any], poses: pd.DataFrame | None) -> Iterator[str]:
    if poses is None:
        return
    order = "in sequence, in the frame of" if params["sequential"] else "each to"
    moves = ["rotations", "translations"]
    if params["mirror"]:
        moves.append("reflections")
    if params["rescale"]:
        moves.append("uniform scalings")
    yield (
        f"The {len(poses)} slides were aligned {order} the slide “{params['reference']}”, by a search over "
        f"{', '.join(moves[:-1])} and {moves[-1]} for the best correlation of smoothed expression in their overlap."
    )
    yield "Each pose was tested on a held-out half of the genes, and then refined on all."
    if poses["warped"].any():
        yield f"A smooth warp of Gaussian radial basis functions was added for {poses['warped'].sum()} of the slides."
    yield "The uncertainty of positions came from refits on random halves of the spots."
    yield "Partners on the reference slide were then found from expression and aligned position."


def _describe_mapping(params: Mapping[str, Any], summary: Mapping[str, str]) -> Iterator[str]:
    if "resolution" not in params:
        return
    if params["resolution"] == "spots":
        yield (
            "Each spot was deconvolved into the reference's cell types, with a factor for each gene's platform effect; "
            "90% intervals came from simulated slides."
        )
    yield "Genes were imputed by ridge and kernel regression, stacked by cross-validation on the shared genes."
    yield f"As for each position's nearest neighbours on the slide, {summary['neighbours']}."


def _describe_transport(params: Mapping[str, Any]) -> Iterator[str]:
    """The marginals, the optimal transport problem, and the user's restrictions of it."""
    if params.get("composition") == "estimate":
        yield "Changes in the proportions of populations were estimated, and cells were reweighted by them."
    cost = params["cost"].replace("sq_euclidean", "squared Euclidean")
    yield (
        f"Cells were matched by {_balance(params)} entropic {_transport_problem(params)}, "
        f"with the {cost} cost and ε = {params['epsilon']:.2g}."
    )
    if params.get("group_key") is not None:
        yield f"Cells were matched only within the same {params['group_key']}."
    if params.get("allowed") is not None:
        yield "Changes of cell type were restricted to a given list."


def _balance(params: Mapping[str, Any]) -> str:
    tau_a = params["tau_a"]
    tau_b = params["tau_b"]
    if min(tau_a, tau_b) == 1:
        return "balanced"
    return f"unbalanced (τ = {tau_a:g} and {tau_b:g})"


def _transport_problem(params: Mapping[str, Any]) -> str:
    alpha = params["alpha"]
    if alpha == 0:
        return "optimal transport"
    if alpha == 1:
        return "Gromov-Wasserstein optimal transport"
    return f"fused Gromov-Wasserstein (α = {alpha:g}) optimal transport"


def _describe_flow(params: Mapping[str, Any], diagnostics: Mapping[str, Any]) -> Iterator[str]:
    yield f"A conditional flow was trained on the coupling by flow matching, for up to {params['n_steps']:,} steps."
    flow_history = diagnostics.get("history", {}).get("flow", {})
    if flow_history.get("kept") == 0:
        yield "It gained nothing on held-out cells, so each cell's conditional distribution is a fitted Gaussian."
    if "n_samples" in params:
        n_samples = params["n_samples"]
        yield f"Each cell's results summarise {n_samples} sampled predictions from its conditional distribution."
    if "growth_source" in diagnostics:
        yield f"The evidence for growth was: {diagnostics['growth_source']}."


def _describe_tests(params: Mapping[str, Any], summary: Mapping[str, str], genes: pd.DataFrame | None) -> Iterator[str]:
    """The replicates, and the test of genes if one ran."""
    if "replicates" not in summary:
        return
    if params.get("replicate_key") is None:
        yield "No replicates were named, so cells were taken as independent."
        test = "a t test between cells"
    else:
        yield f"The replicates were {summary['replicates']}."
        test = "a linear mixed model of the replicates' means, with variances moderated by empirical Bayes"
    if genes is not None and genes["pval"].notna().any():
        yield f"Changes of genes were tested by {test}, and p-values adjusted by the Benjamini-Hochberg method."


def _describe_checks(diagnostics: Mapping[str, Any]) -> Iterator[str]:
    if "checks" not in diagnostics:
        verdict = diagnostics.get("verdict")
        if verdict in _VERDICT_SENTENCES:
            yield _VERDICT_SENTENCES[verdict]
        return
    for status, sentence in _CHECK_SENTENCES.items():
        names = [name for name, check in diagnostics["checks"].items() if check["status"] == status]
        if names:
            yield sentence.format(", ".join(names))
