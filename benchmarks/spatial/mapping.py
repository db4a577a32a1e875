"""Mapping on real slides, beside Tangram, moscot, RCTD and simple baselines: genes, labels and proportions."""

import sys
import warnings
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import pandas as pd

import scgenot as sg
from benchmarks.common import Stopwatch, quiet, write_table
from benchmarks.spatial import baselines, peers
from benchmarks.spatial.cases import (
    PAIRS,
    Case,
    broad_classes,
    by_broad_class,
    gene_folds,
    mean_correlation,
    mixtures,
    read_pair,
)

_SEEDS = (0, 1, 2)
_CONFIDENCE_BINS = 5


def _spread(values: Iterable[float]) -> str:
    values = list(values)
    return f"{np.mean(values):.3f} ± {np.ptp(values) / 2:.3f}"


def _best_forms(forms: Iterable[str], score: Callable[[str], float]) -> dict[str, float]:
    """Each peer's score in the best of its forms, which are named "peer, form"."""
    best: dict[str, float] = {}
    for form in forms:
        peer = form.split(",")[0]
        best[peer] = max(best.get(peer, -np.inf), score(form))
    return best


def _gene_score(impute: Callable[[str, Case], pd.DataFrame], folds: list[Case], method: str) -> float:
    return float(np.mean([mean_correlation(impute(method, case), case.truth) for case in folds]))


def _our_genes(folds: list[Case], seed: int) -> pd.DataFrame:
    """Each held-out gene's correlation, and the one that was expected."""
    tables = []
    for case in folds:
        problem = sg.tl.map_cells(case.slide.copy(), case.reference.copy(), rng=seed, **case.keys)
        imputed = problem.impute(genes=case.truth.columns)
        reached = case.truth.corrwith(imputed.to_df()).fillna(0)
        tables.append(pd.DataFrame({"reached": reached, "expected": imputed.var["genot_accuracy"]}))
    return pd.concat(tables)


def genes() -> None:
    columns = {}
    for name in PAIRS:
        folds = list(gene_folds(name))
        runs = [_our_genes(folds, seed) for seed in _SEEDS]
        others = _best_forms(peers.GENE_PEERS, partial(_gene_score, peers.imputed, folds))
        others |= _best_forms(baselines.GENE_BASELINES, partial(_gene_score, baselines.imputed, folds))
        columns[name] = {
            "scgenot": _spread(run["reached"].mean() for run in runs),
            **{method: f"{score:.3f}" for method, score in others.items()},
            "*what `genot_accuracy` expected*": f"{runs[0]['expected'].mean():.3f}",
            "*its correlation over genes with what was reached*": f"{runs[0].corr().iloc[0, 1]:.2f}",
        }
    write_table("mapping_genes", ["", *columns], pd.DataFrame(columns).reset_index().to_numpy().tolist())


def _calibration_gap(confidence: pd.Series, is_right: np.ndarray) -> float:
    bins = pd.qcut(confidence.rank(method="first"), _CONFIDENCE_BINS)
    return float((confidence - is_right).groupby(bins, observed=True).mean().abs().mean())


def labels() -> None:
    slide, reference = read_pair("hypothalamus")
    truth = broad_classes(slide.obs["cell_type"], "hypothalamus")
    case = Case(slide=slide, reference=reference, truth=pd.DataFrame())

    def accuracy(label: Callable[[str, Case], pd.Series], method: str) -> float:
        return float((broad_classes(label(method, case), "hypothalamus") == truth).mean())

    runs = []
    for seed in _SEEDS:
        cells = slide.copy()
        sg.tl.map_cells(cells, reference.copy(), rng=seed, **case.keys)
        is_right = broad_classes(cells.obs["genot_label"], "hypothalamus") == truth
        confidence = cells.obs["genot_confidence"]
        runs.append([is_right.mean(), confidence.mean(), _calibration_gap(confidence, is_right)])
    others = _best_forms(peers.LABEL_PEERS, partial(accuracy, peers.labels))
    others |= _best_forms(baselines.LABEL_BASELINES, partial(accuracy, baselines.labels))
    rows = [["scgenot", *map(_spread, np.transpose(runs))]]
    rows += [[method, f"{score:.3f}", "", ""] for method, score in others.items()]
    write_table("mapping_labels", ["", "right broad class", "mean confidence", "gap in five bins"], rows)


def _proportion_score(estimate: Callable[[str, Case], pd.DataFrame], case: Case, tissue: str, method: str) -> float:
    return mean_correlation(by_broad_class(estimate(method, case), tissue), case.truth)


def _our_proportions(_: str, case: Case) -> pd.DataFrame:
    spots = case.slide.copy()
    sg.tl.map_cells(spots, case.reference.copy(), **case.keys)
    return spots.obsm["genot_probabilities"]


def proportions() -> None:
    columns = {}
    for tissue in ("hypothalamus", "starmap"):
        case = mixtures(tissue)
        watch = Stopwatch()
        scores = {"scgenot": _proportion_score(_our_proportions, case, tissue, "")}
        print(tissue, f"{watch():.0f} s")
        scores |= _best_forms(peers.PROPORTION_PEERS, partial(_proportion_score, peers.proportions, case, tissue))
        scores |= _best_forms(
            baselines.PROPORTION_BASELINES, partial(_proportion_score, baselines.proportions, case, tissue)
        )
        columns[tissue] = {method: f"{score:.3f}" for method, score in scores.items()}
    header = ["", "`hypothalamus`, pooled by ten", "`starmap_spots`"]
    write_table("mapping_proportions", header, pd.DataFrame(columns).reset_index().to_numpy().tolist())


if __name__ == "__main__":
    quiet()
    warnings.simplefilter("ignore", sg.ScgenotWarning)
    for table in sys.argv[1:] or ["genes", "labels", "proportions"]:
        globals()[table]()
