"""From a screen's AnnData to the state that prediction needs."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._labels import as_labels
from scgenot.core.legs import outliers
from scgenot.core.strata import spread_subset
from scgenot.pp.expression import Decoder
from scgenot.pp.representations import Representation
from scgenot.problems.perturbation import effects as effects_module
from scgenot.problems.perturbation import genes
from scgenot.problems.perturbation.census import Census
from scgenot.problems.perturbation.design import CONTROL, UNUSED, Design
from scgenot.problems.perturbation.legs import Comparison, Screen, compare
from scgenot.problems.perturbation.recipes import Descriptors
from scgenot.problems.perturbation.response import Cells, PerturbationState
from scgenot.problems.reference import Novelty, check_sizes, labelled_subset, total_variance
from scgenot.problems.shares import clusters

_KEPT_CONTROLS = 4096
_KEPT_TREATED = 100_000


def label_codes(adata: AnnData, key: str | None, names: np.ndarray | None) -> np.ndarray:
    """The position of each cell's label among `names`; -1 where there is none."""
    if names is None or key not in adata.obs:
        return np.full(adata.n_obs, -1)
    labels = as_labels(adata.obs[key])
    return np.append(pd.Index(names.astype(object)).get_indexer(labels.categories), -1)[labels.codes]


def prepare_state(
    adata: AnnData, design: Design, rep: Representation, labels: Any, match: bool, descriptors: Any, layer: str | None
) -> tuple[PerturbationState, Screen, list[Comparison]]:
    """The state, the training cells and the legs. With `match`, the plan keeps `labels` apart."""
    x, empty = rep.embed(adata)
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
    legs, support = compare(screen, design, effects)
    cells, decoder = Cells(x, groups, codes), Decoder.fit(adata, x, rep, layer)
    kept = [rows[labelled_subset(codes[rows], min(5000, _KEPT_TREATED // len(design)))] for rows in members[1:]]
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
        total_variance(x[conditions >= 0]),
        *genes.unexplained(adata, decoder, x, conditions, effects),
        _census(screen, legs, members, labels, decoder),
    )
    return state, screen, legs


def _census(
    screen: Screen, legs: list[Comparison], members: list[np.ndarray], labels: Any, decoder: Decoder | None
) -> dict[str, Census]:
    groups = {"cluster": clusters(screen.x, members[0], decoder)} | ({} if labels is None else {"label": labels})
    return {name: Census.take(own, members, legs) for name, own in groups.items()}


def ranking(state: PerturbationState) -> pd.DataFrame:
    """The conditions by the size of their signature."""
    design, effects = state.design, state.effects
    squares = (effects.signatures**2).sum(axis=1)
    for k in np.unique(effects.pairs[:, 0]):
        squares[k] += (effects.deviations[effects.pairs[:, 0] == k] ** 2).sum(axis=1).mean()
    table = pd.DataFrame(
        {"perturbation": design.names.astype(object), "dose": design.doses, "effect": np.sqrt(squares)}
    )
    table = table.assign(evidence=effects.evidence, detected=effects.detected, n_cells=effects.n_cells)
    table.index = pd.Index([design.title(k) for k in range(len(design))], dtype=object)
    return table.sort_values(["effect", "evidence"], ascending=False, kind="stable")
