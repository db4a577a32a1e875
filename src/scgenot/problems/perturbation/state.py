"""From a screen's AnnData to the state that prediction needs."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from scgenot.core.subproblem import outliers
from scgenot.core.subsample import spread_subset
from scgenot.pp.choose import check_rep
from scgenot.pp.expression import Decoder
from scgenot.problems.perturbation import effects as effects_module
from scgenot.problems.perturbation import genes
from scgenot.problems.perturbation.comparisons import Comparison, Screen, compare
from scgenot.problems.perturbation.compositions import Compositions
from scgenot.problems.perturbation.design import CONTROL, UNUSED, Design
from scgenot.problems.perturbation.options import PerturbationSetup
from scgenot.problems.perturbation.response import Cells, PerturbationState
from scgenot.problems.perturbation.treatments import Descriptors, checked_descriptors
from scgenot.problems.perturbation.verdict import judge
from scgenot.problems.reference import (
    LEAST_CELLS,
    Novelty,
    check_sizes,
    labelled_subset,
    optional_labels,
    total_variance,
)
from scgenot.problems.shares import clusters
from scgenot.problems.verdicts import Verdict

# Cells that a model keeps: enough for means by label, in a file of tens of megabytes.
_KEPT_CONTROLS = 4096
_KEPT_TREATED = 100_000


@dataclass(frozen=True)
class ScreenData:
    """The training cells, the comparisons to solve, and the verdict on the samples."""

    screen: Screen
    comparisons: list[Comparison]
    verdict: Verdict


def prepare_state(adata: AnnData, setup: PerturbationSetup) -> tuple[PerturbationState, ScreenData]:
    """Check the options, fit one representation, and measure each condition's effect."""
    check_rep(adata, setup.use_rep, "adata", "use_rep")
    labels, match = optional_labels(adata, setup.label_key, setup.match_labels), setup.match_labels
    design = Design.fit(adata, setup.perturbation_key, setup.control, setup.dose_key, setup.group_key)
    descriptors = None if setup.descriptors is None else checked_descriptors(setup.descriptors, design)
    embedded = setup.embed(adata, [setup.perturbation_key, setup.group_key])
    rep, x, empty = embedded.rep, embedded.x, embedded.empty
    conditions, groups = np.where(empty, UNUSED, design.conditions(adata)), design.group_codes(adata)
    members = [np.flatnonzero(conditions == k) for k in range(CONTROL, len(design))]
    for rows in members:
        conditions[rows[outliers(x[rows])] if len(rows) else rows] = UNUSED
    members = [rows[conditions[rows] != UNUSED] for rows in members]
    titles = ["the control", *map(design.title, range(len(design)))]
    check_sizes({title: len(rows) for title, rows in zip(titles, members, strict=True)}, quiet=True)
    codes, used = np.full(len(x), -1) if labels is None else np.asarray(labels.codes, np.int64), conditions != UNUSED
    screen = Screen(x, conditions, groups, codes if match else None)
    # A label that a treated sample lacks would count as part of its shift, so matched labels are compared like groups.
    strata = groups * (codes.max() + 2) + codes + 1 if match else groups
    effects = effects_module.estimate(x[used], conditions[used], groups[used], strata[used], design)
    comparisons, support = compare(screen, design, effects)
    cells, decoder = Cells(x, groups, codes), Decoder.fit(embedded.matrix, x, rep)
    kept = [
        rows[labelled_subset(x[rows], codes[rows], min(5000, _KEPT_TREATED // len(design)))] for rows in members[1:]
    ]
    groupings = {"cluster": clusters(x, members[0], decoder), "label": labels}
    state = PerturbationState(
        rep,
        decoder,
        design,
        effects,
        None if descriptors is None else Descriptors.fit(descriptors, design, effects),
        support,
        cells.take(members[0][spread_subset(x[members[0]], _KEPT_CONTROLS, np.random.default_rng(0))]),
        cells.take(np.concatenate(kept)),
        np.cumsum([0, *map(len, kept)]),
        None if labels is None else labels.categories.to_numpy(dtype=str),
        Novelty.fit(x[members[0]]),
        np.array([_variances(x[rows], groups[rows], len(design.groups)) for rows in members[1:]]),
        *genes.unexplained(adata, decoder, x, conditions, effects),
        {name: Compositions.take(own, members, comparisons) for name, own in groupings.items() if own is not None},
    )
    return state, ScreenData(screen, comparisons, judge(embedded.checks, screen, state))


def _variances(x: np.ndarray, groups: np.ndarray, n_groups: int) -> list[float]:
    """The total variance of a condition's cells in each group that has enough of them, and else in all."""
    whole, parts = total_variance(x), (x[groups == group] for group in range(n_groups))
    return [total_variance(part) if len(part) >= LEAST_CELLS else whole for part in parts] + [whole]
