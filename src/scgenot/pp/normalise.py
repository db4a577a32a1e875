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


def level(values: sparse.csr_array) -> float:
    """For log values, a typical cell's total before the logarithm."""
    return float(np.median(values.astype(np.float64).expm1().sum(axis=1)))


def column_moments(values: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's mean and variance."""
    data, (n, width) = values.data.astype(np.float64), values.shape
    mean, square = (np.bincount(values.indices, part, width) / n for part in (data, data * data))
    return mean, np.maximum(square - mean**2, 0)


@record("normaliser")
class Normaliser:
    """``"log"``: counts at a common `depth`, then log1p. ``"clr"``: centred log ratios. ``"none"``: as they are.

    `shares` holds each feature's share of the counts, so that a cell that lacks features is not scaled up for it.
    ``"standard"`` gives measurements mean 0 and variance 1, skewed ones after an arcsinh. Its `units` are three rows:
    the arcsinh's cofactors, 0 where there is none; the means; and the standard deviations.
    """

    method: str
    depth: float
    shares: np.ndarray
    units: np.ndarray | None = None

    @classmethod
    def fit(cls, values: sparse.csr_array, kind: str, modality: str = "genes") -> "Normaliser":
        """Choose by the kind of values: what is logged or scaled already is never logged again."""
        if modality == "measurements":
            return cls("standard", 1.0, np.zeros(0, np.float32), _units(values.toarray().astype(np.float64)))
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
        if self.units is not None:
            standard = (_arcsinh(values.toarray(), self.units[0]) - self.units[1]) / self.units[2]
            return sparse.csr_array(standard * present, dtype=np.float32)
        if self.method == "clr":
            # A panel has few proteins, so it may be dense.
            logged = values.log1p().toarray()
            return sparse.csr_array((logged - logged[:, present].mean(axis=1, keepdims=True)) * present)
        return scale_rows(values, self.depth * (1 - self.shares[~present].sum()) / depths(values)).log1p()

    def in_units(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Normalised values of these features as the user reads them: measurements in their own units again."""
        if self.units is None:
            return values
        cofactors, means, spreads = self.units[:, columns]
        values = values * spreads + means
        return np.asarray(np.where(cofactors > 0, cofactors * np.sinh(values * (cofactors > 0)), values), np.float32)

    def describe(self) -> str:
        """The values that come out, in words."""
        words = {
            "log": f"log counts at depth {self.depth:,.0f}",
            "clr": "centred log ratios",
            "standard": "standardised measurements",
        }
        return words.get(self.method, "the values as given")


def _units(values: np.ndarray) -> np.ndarray:
    """Everything here scales with a feature's unit, so the result does not depend on it."""
    centred = values - values.mean(axis=0)
    skew = (centred**3).mean(axis=0) / np.maximum(centred.std(axis=0) ** 3, 1e-300)
    # Above the skew of 1, a few cells would decide the variance. The typical size is that of the background.
    cofactors = np.array(
        [np.median(np.abs(own[own != 0])) if long else 0 for own, long in zip(values.T, skew > 1, strict=True)]
    )
    values = _arcsinh(values, cofactors)
    varies = values.std(axis=0) > 1e-6 * np.abs(values).max(axis=0)
    return np.array(
        [
            cofactors,
            values.mean(axis=0),
            np.where(varies, values.std(axis=0), np.abs(values).max(axis=0) + (values == 0).all(axis=0)),
        ]
    )


def _arcsinh(values: np.ndarray, cofactors: np.ndarray) -> np.ndarray:
    return np.where(cofactors > 0, np.arcsinh(values / np.where(cofactors > 0, cofactors, 1)), values)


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
