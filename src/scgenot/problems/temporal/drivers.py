"""Genes whose expression foretells a fate.

A cell's fate is a smooth function of its expression, whatever the labels are, so a test that takes cells as independent
finds drivers of a coin's flip. The null here shuffles the labels of the later cells, and carries them back through the
same transitions.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtr

from scgenot.problems.temporal.transitions import Transitions
from scgenot.stats.discoveries import qvalues

# Genes share their nulls, so few shuffles give small p-values. An atlas gets fewer, to keep within the entries.
_MOST_SHUFFLES, _LEAST_SHUFFLES, _MOST_ENTRIES = 200, 20, 2**25


def shuffled_fates(moves: Transitions, span: tuple[int, int], is_fate: np.ndarray, labelled: np.ndarray) -> np.ndarray:
    """Cells by draws: the probability of the fate, first as it is and then with the labels shuffled within groups.

    `is_fate` and `labelled` are for the cells at the end of `span`. Other cells than the earlier ones of it get NaN.
    """
    course, rng = moves.course, np.random.default_rng(moves.seed)
    n_shuffles = int(np.clip(_MOST_ENTRIES // len(course.points), _LEAST_SHUFFLES, _MOST_SHUFFLES))
    labels = np.repeat(is_fate[:, None], 1 + n_shuffles, axis=1)
    groups = course.groups[moves.cells(span[1])]
    for group in np.unique(groups):
        rows = labelled & (groups == group)
        labels[rows, 1:] = rng.permuted(labels[rows, 1:], axis=0)
    fates = np.full((len(course.points), 1 + n_shuffles), np.nan, np.float32)
    for time, sums in enumerate(moves.descendants(np.column_stack([labels, labelled]), *span)[:-1], span[0]):
        fates[moves.cells(time)] = sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], np.nan)
    return fates


def rank(chunks: Iterable[sparse.csr_array], fates: np.ndarray, samples: np.ndarray, names: np.ndarray) -> pd.DataFrame:
    """Each gene's correlation with the first column of `fates`, and a p-value that holds if either of them is noise."""
    correlations, fate_spreads = _correlate(chunks, fates, samples, len(names))
    used = np.isfinite(fates[:, 0])
    freedom = max(1, int(used.sum()) - len(np.unique(samples[used])) - 1)
    real = correlations[:, 0]
    t_statistics = np.abs(real) * np.sqrt(freedom / np.maximum(1 - real**2, 1e-12))
    # A shuffled fate hardly varies between cells. A correlation would hide that, so covariances are compared.
    pvalues = np.maximum(_against_shuffles(correlations * fate_spreads), 2 * stdtr(freedom, -t_statistics))
    table = pd.DataFrame({"correlation": real, "pval": pvalues, "qval": qvalues(pvalues)}, names.tolist())
    return table.sort_values("correlation", ascending=False, kind="stable")


def _against_shuffles(scores: np.ndarray) -> np.ndarray:
    """P-values of the first column of `scores`, genes by draws, against the others."""
    n_draws = scores.shape[1]
    varies = scores.any(axis=1)
    # Each score is measured against the other shuffles of its gene.
    squares = scores**2
    others = (squares[:, 1:].sum(axis=1, keepdims=True) - squares * (np.arange(n_draws) > 0)) / n_draws
    standard = np.abs(scores) / np.sqrt(np.maximum(others, 1e-30))
    null = np.sort(standard[varies, 1:], axis=None)
    return np.asarray((1 + len(null) - np.searchsorted(null, standard[:, 0])) / (1 + len(null)))


def _correlate(
    chunks: Iterable[sparse.csr_array], fates: np.ndarray, samples: np.ndarray, n_genes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The correlations of genes with the columns of `fates`, and those columns' spreads.

    Both are within `samples`, so that a gene that only follows time does not rank. Cells with NaN are left out.
    """
    used = np.isfinite(fates[:, 0])
    members = sparse.csr_array((samples[:, None] == np.unique(samples[used])) & used[:, None], dtype=np.float64)
    sizes = members.sum(axis=0)
    fates = np.nan_to_num(fates)
    centred = fates - members @ (members.T @ fates / sizes[:, None])
    cross = np.zeros((n_genes, fates.shape[1]))
    squares = np.zeros(n_genes)
    sums = np.zeros((len(sizes), n_genes))
    start = 0
    for chunk in chunks:
        rows, values = slice(start, start + chunk.shape[0]), chunk.astype(np.float64)
        cross += values.T @ centred[rows]
        squares += values.power(2).T @ used[rows]
        sums += (members[rows].T @ values).toarray()
        start = rows.stop
    gene_squares = squares - (sums**2 / sizes[:, None]).sum(axis=0)
    gene_squares[gene_squares <= 1e-9 * squares] = 0
    fate_spreads = np.sqrt((centred**2).sum(axis=0))
    spreads = np.outer(np.sqrt(gene_squares), fate_spreads)
    return np.clip(cross / np.where(spreads > 0, spreads, np.inf), -1, 1), fate_spreads
