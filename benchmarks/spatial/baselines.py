"""The simple baselines of the mapping cases. Like the peers' results, each holds its seconds in ``.attrs``."""

import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.optimize import nnls
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler

from benchmarks.common import Stopwatch
from benchmarks.spatial.cases import Case, normalised

NEIGHBOURS = "nearest neighbours"
RIDGE = "ridge regression"
NNLS = "non-negative least squares"
GENE_BASELINES = (NEIGHBOURS, RIDGE)
PROPORTION_BASELINES = (NEIGHBOURS, NNLS)
LABEL_BASELINES = (NEIGHBOURS,)

_N_NEIGHBOURS = 50
_N_COMPONENTS = 30
# Of a whole transcriptome, the genes with the most variance in the reference are used.
_MAX_GENES = 2000
# The best of 0.1 to 10 on the benchmarks' own pairs, which favours the baseline. Cross-validation within the
# reference chooses too little for another platform.
_PENALTY_PER_CELL = 10


def imputed(baseline: str, case: Case) -> pd.DataFrame:
    """Spots by the held-out genes."""
    method = {NEIGHBOURS: _neighbours_mean, RIDGE: _ridge}[baseline]
    return _timed(method, case, normalised(case.reference)[case.truth.columns])


def proportions(baseline: str, case: Case) -> pd.DataFrame:
    """Spots by the reference's labels."""
    method = {NEIGHBOURS: _neighbours_mean, NNLS: _least_squares}[baseline]
    return _timed(method, case, pd.get_dummies(case.reference.obs["cell_type"].astype(str), dtype=float))


def labels(baseline: str, case: Case) -> pd.Series:
    """The reference's label with the most weight in each cell of the slide."""
    shares = proportions(baseline, case)
    best = shares.idxmax(axis=1)
    best.attrs = shares.attrs
    return best


def _timed(method: Callable[[Case, np.ndarray], np.ndarray], case: Case, targets: pd.DataFrame) -> pd.DataFrame:
    """What `method` carries over to the spots from `targets`, which has a row for each reference cell."""
    stopwatch = Stopwatch()
    cpu_started = time.process_time()
    table = pd.DataFrame(method(case, targets.to_numpy()), case.slide.obs_names, targets.columns)
    table.attrs = {"seconds": stopwatch(), "cpu_seconds": time.process_time() - cpu_started}
    return table


def _shared_values(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The slide's and the reference's log-normalised values of the genes that both have."""
    spots = normalised(case.slide)
    cells = normalised(case.reference)
    shared = spots.columns.intersection(cells.columns)
    genes = cells[shared].var().nlargest(_MAX_GENES).index
    return spots[genes].to_numpy(float), cells[genes].to_numpy(float)


def _standardised(case: Case) -> tuple[np.ndarray, np.ndarray]:
    spots, cells = _shared_values(case)
    return StandardScaler().fit_transform(spots), StandardScaler().fit_transform(cells)


def _neighbours_mean(case: Case, targets: np.ndarray) -> np.ndarray:
    """The mean over the nearest reference cells, in a joint PCA of genes that are standardised on each side."""
    spots, cells = _standardised(case)
    pca = PCA(min(_N_COMPONENTS, cells.shape[1]), random_state=0).fit(np.vstack([spots, cells]))
    index = NearestNeighbors(n_neighbors=_N_NEIGHBOURS).fit(pca.transform(cells))
    return index.kneighbors_graph(pca.transform(spots)) @ targets / _N_NEIGHBOURS


def _ridge(case: Case, targets: np.ndarray) -> np.ndarray:
    """Ridge regression on standardised genes."""
    spots, cells = _standardised(case)
    return Ridge(_PENALTY_PER_CELL * len(cells)).fit(cells, targets).predict(spots)


def _least_squares(case: Case, one_hot: np.ndarray) -> np.ndarray:
    """Each spot as a non-negative sum of the labels' mean profiles, with the weights scaled to sum to 1."""
    spots, cells = _shared_values(case)
    profiles = np.expm1(cells).T @ one_hot / one_hot.sum(axis=0)
    weights = np.array([nnls(profiles, spot)[0] for spot in np.expm1(spots)])
    totals = weights.sum(axis=1, keepdims=True)
    return weights / np.where(totals > 0, totals, 1)
