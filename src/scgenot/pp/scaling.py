"""Whether scaled values were scaled together. Cells that were scaled apart have lost what they differ in."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtri

from scgenot.pp.matrix import Matrix

# With fewer, cells that were scaled together would now and then seem not to be.
_LEAST_FEATURES, _LEAST_CELLS = 8, 20
# Features that say enough of a large matrix.
_MOST_FEATURES = 200
# Most features must be among this share of the closest means that chance gives. Of many, the share can be larger,
# which also finds residuals, whose means are only nearly 0.
_BY_CHANCE, _BY_CHANCE_OF_MANY, _MANY_FEATURES = 0.02, 0.15, 50


def floors(values: sparse.csr_array) -> np.ndarray:
    """The value that scaling gave each feature's zeros: its least, if several cells have it, and else NaN.

    All cells that were scaled together have the same floors, whatever their types.
    """
    dense = values.toarray()
    least = dense.min(axis=0)
    return np.where(((dense == least).sum(axis=0) >= 3) & (least < 0), least, np.nan).astype(np.float32)


def floors_differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of cells have other :func:`floors` for nearly all features."""
    both = np.isfinite(first) & np.isfinite(second)
    return bool(both.sum() >= _LEAST_FEATURES and np.isclose(first[both], second[both], rtol=1e-3).mean() < 0.2)


def _unclipped(values: sparse.csr_array) -> np.ndarray:
    """The columns of the features with the shortest tails, whose means no clipping has moved."""
    dense = values.toarray()
    varying = np.flatnonzero(dense.std(axis=0) > 0)
    tails = np.abs(dense[:, varying]).max(axis=0) / dense[:, varying].std(axis=0)
    return np.asarray(varying[np.argsort(tails, kind="stable")[:_MOST_FEATURES]])


def centred_within(matrix: Matrix, codes: np.ndarray) -> bool:
    """Whether the samples `codes` have means far more alike than random cells would, or for one sample nearer to 0.

    It reads all cells, since a subset of a centred sample is not centred.
    """
    columns = _unclipped(matrix.glimpse)
    sums, squares, start = [], 0.0, 0
    for chunk in matrix.chunks(dense=True):
        values = pd.DataFrame(chunk[:, columns], dtype=np.float64)
        sums.append(values.groupby(codes[start : start + len(chunk)]).sum())
        squares += (values**2).sum().to_numpy()
        start += len(chunk)
    totals = pd.concat(sums).groupby(level=0).sum()
    sizes = np.bincount(codes)[totals.index][:, None]
    if totals.shape[1] < _LEAST_FEATURES or len(codes) < _LEAST_CELLS:
        return False
    means = totals.to_numpy() / sizes
    variances = (squares - (sizes * means**2).sum(axis=0)) / len(codes)
    centre = np.average(means, axis=0, weights=sizes[:, 0]) if len(means) > 1 else 0
    chi_squared = (sizes * (means - centre) ** 2).sum(axis=0)
    by_chance = _BY_CHANCE if len(variances) < _MANY_FEATURES else _BY_CHANCE_OF_MANY
    too_close = chi_squared < variances * chdtri(max(1, len(means) - 1), 1 - by_chance)
    return bool(too_close.mean() > 0.5)
