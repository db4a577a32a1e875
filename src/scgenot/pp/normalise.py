"""Normalisations that keep a matrix sparse."""

import numpy as np
from scipy import sparse

from scgenot._records import record


def scale_rows(values: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    """A copy with each row multiplied by its factor."""
    data = values.data * np.repeat(factors.astype(values.dtype), np.diff(values.indptr))
    return sparse.csr_array((data, values.indices, values.indptr), shape=values.shape)


def depths(values: sparse.csr_array) -> np.ndarray:
    """Each cell's total; 1 for a cell without counts, so that dividing by it is safe."""
    totals = values.sum(axis=1, dtype=np.float64)
    return np.where(totals > 0, totals, 1)


def column_moments(values: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's mean and variance."""
    data, (n, width) = values.data.astype(np.float64), values.shape
    mean, square = (np.bincount(values.indices, part, width) / n for part in (data, data * data))
    return mean, np.maximum(square - mean**2, 0)


@record("normaliser")
class Normaliser:
    """``"log"``: counts at a common `depth`, then log1p. ``"clr"``: centred log ratios. ``"none"``: as they are.

    `shares` holds each feature's share of the counts, so that a cell that lacks features is not scaled up for it.
    """

    method: str
    depth: float
    shares: np.ndarray

    @classmethod
    def fit(cls, values: sparse.csr_array, kind: str, modality: str = "genes") -> "Normaliser":
        """Choose by the kind of values: what is logged or scaled already is never logged again."""
        if kind not in ("counts", "linear"):
            return cls("none", 1.0, np.zeros(0, np.float32))
        totals = values.sum(axis=1, dtype=np.float64)
        depth = float(np.median(totals[totals > 0])) if totals.any() else 1.0
        shares = (values.sum(axis=0, dtype=np.float64) / (totals.sum() or 1.0)).astype(np.float32)
        return cls("clr" if modality == "proteins" else "log", depth, shares)

    def __call__(self, values: sparse.csr_array, present: np.ndarray | None = None) -> sparse.csr_array:
        """Normalise cells that have the features `present`, by default all."""
        if self.method == "none":
            return values
        present = np.ones(values.shape[1], bool) if present is None else present
        if self.method == "clr":
            # A panel has few proteins, so it may be dense.
            logged = values.log1p().toarray()
            return sparse.csr_array((logged - logged[:, present].mean(axis=1, keepdims=True)) * present)
        return scale_rows(values, self.depth * (1 - self.shares[~present].sum()) / depths(values)).log1p()

    def describe(self) -> str:
        """The values that come out, in words."""
        words = {"log": f"log counts at depth {self.depth:,.0f}", "clr": "centred log ratios"}
        return words.get(self.method, "the values as given")


def variable_features(values: sparse.csr_array, n: int) -> np.ndarray:
    """Sorted columns of the `n` features of log values that vary most, against others of a similar mean."""
    mean, variance = column_moments(values)
    varying = np.flatnonzero(variance > 1e-12 * np.maximum(mean**2, 1))
    if len(varying) <= n or values.data.min() < 0:
        return np.sort(varying[np.argsort(-variance[varying], kind="stable")[:n]])
    # Ties are broken by variance, so that the order of the columns does not matter.
    by_mean = varying[np.lexsort((variance[varying], mean[varying]))]
    excess = np.zeros(len(mean))
    for members in np.array_split(by_mean, max(1, min(50, len(by_mean) // 40))):
        dispersion = variance[members] / mean[members]
        excess[members] = (dispersion - np.median(dispersion)) * mean[members] ** 0.5
    return np.sort(varying[np.argsort(-excess[varying], kind="stable")[:n]])
