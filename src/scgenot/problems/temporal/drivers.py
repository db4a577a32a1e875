"""Genes whose expression foretells a fate."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtr

from scgenot.stats.discoveries import qvalues


def correlate(
    chunks: Iterable[sparse.csr_array], fate: np.ndarray, times: np.ndarray, names: np.ndarray
) -> pd.DataFrame:
    """Correlate each gene with `fate` within time points, so that a gene that only follows time does not rank.

    Cells whose `fate` is NaN are left out.
    """
    used = np.isfinite(fate)
    groups = sparse.csr_array(times[:, None] == np.unique(times[used]), dtype=np.float64) * used[:, None]
    groups, fate = sparse.csr_array(groups), np.nan_to_num(fate)
    sizes = groups.sum(axis=0)
    centred = (fate - groups @ (groups.T @ fate / sizes)) * used
    cross, squares, sums, start = np.zeros(len(names)), np.zeros(len(names)), np.zeros((len(sizes), len(names))), 0
    for chunk in chunks:
        rows, values = slice(start, start + chunk.shape[0]), chunk.astype(np.float64)
        cross += values.T @ centred[rows]
        squares += values.power(2).T @ used[rows]
        sums += (groups[rows].T @ values).toarray()
        start = rows.stop
    variance = squares - (sums**2 / sizes[:, None]).sum(axis=0)
    spread = np.sqrt(np.where(variance > 1e-9 * squares, variance, 0) * (centred @ centred))
    correlation = np.clip(cross / np.where(spread > 0, spread, np.inf), -1, 1)
    freedom = max(1, used.sum() - len(sizes) - 1)
    p = 2 * stdtr(freedom, -np.abs(correlation) * np.sqrt(freedom / np.maximum(1 - correlation**2, 1e-15)))
    table = pd.DataFrame({"correlation": correlation, "pval": p, "qval": qvalues(p)}, names.tolist())
    return table.sort_values("correlation", ascending=False, kind="stable")
