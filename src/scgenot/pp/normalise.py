"""Normalisation of counts and measurements, and the selection of variable features, on sparse matrices."""

import numpy as np
from scipy import sparse

from scgenot._records import record

# Above this skewness, a few cells would decide a measurement's variance, so it gets an arcsinh first.
_MAX_SKEWNESS = 1
# A standard deviation below this fraction of a feature's size is rounding error, and so is the matching variance.
_CONSTANT_DEVIATION = 1e-6
_CONSTANT_VARIANCE = 1e-12

# Dispersions are compared within bins of features of a similar mean.
_MAX_MEAN_BINS = 50
_MIN_FEATURES_PER_BIN = 40


def scale_rows(values: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    """A copy with each row multiplied by its factor."""
    factors = factors.astype(values.dtype)
    data = values.data * np.repeat(factors, np.diff(values.indptr))
    return sparse.csr_array((data, values.indices, values.indptr), shape=values.shape)


def drop_empty_rows(values: sparse.csr_array) -> sparse.csr_array:
    """A copy without the cells that have no stored value."""
    return values[np.diff(values.indptr) > 0]


def depths(values: sparse.csr_array) -> np.ndarray:
    """Each cell's total; 1 for a cell without counts, so that dividing by it is safe."""
    totals = values.sum(axis=1, dtype=np.float64)
    return np.where(totals > 0, totals, 1)


def estimate_target_sum(values: sparse.csr_array) -> float:
    """The target sum of log-normalised values: the median of the cells' totals before the logarithm."""
    totals = values.astype(np.float64).expm1().sum(axis=1)
    return float(np.median(totals))


def column_moments(values: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's mean and variance, in double precision."""
    n_cells, n_features = values.shape
    data = values.data.astype(np.float64)
    mean = np.bincount(values.indices, weights=data, minlength=n_features) / n_cells
    mean_square = np.bincount(values.indices, weights=data * data, minlength=n_features) / n_cells
    return mean, np.maximum(mean_square - mean**2, 0)


def column_means(values: sparse.csr_array) -> np.ndarray:
    """Each feature's mean, in double precision."""
    n_cells, n_features = values.shape
    return np.asarray(np.bincount(values.indices, weights=values.data, minlength=n_features) / n_cells)


@record("normaliser", saved_as={"count_fractions": "shares", "standardisation": "units"})
class Normaliser:
    """A normalisation that is fitted on the training cells, and then applied to any cells.

    Attributes
    ----------
    method
        ``"log"`` scales each cell's counts to the total `depth` and takes log1p. ``"clr"`` gives centred log ratios.
        ``"standard"`` gives measurements mean 0 and variance 1, skewed ones after an arcsinh. ``"none"`` does nothing.
    depth
        The median total of the training cells.
    count_fractions
        Each feature's fraction of all counts, so that a cell that lacks features is not scaled up to make up for them.
    standardisation
        For ``"standard"``, an array of shape ``(3, n_features)``: the cofactors of the arcsinh (0 for none), the means,
        and the standard deviations.
    """

    method: str
    depth: float
    count_fractions: np.ndarray
    standardisation: np.ndarray | None = None

    @classmethod
    def identity(cls) -> "Normaliser":
        """The normaliser that leaves values as they are."""
        return cls(method="none", depth=1.0, count_fractions=np.zeros(0, np.float32))

    @classmethod
    def fit(cls, values: sparse.csr_array, kind: str, modality: str = "genes") -> "Normaliser":
        """Choose and fit the method. Values that are already log-transformed or scaled are left as they are."""
        if modality == "measurements":
            return cls(
                method="standard",
                depth=1.0,
                count_fractions=np.zeros(0, np.float32),
                standardisation=_fit_standardisation(values.toarray().astype(np.float64)),
            )
        if kind not in ("counts", "linear"):
            return cls.identity()

        cell_totals = values.sum(axis=1, dtype=np.float64)
        depth = 1.0
        if cell_totals.any():
            depth = float(np.median(cell_totals[cell_totals > 0]))
        feature_totals = values.sum(axis=0, dtype=np.float64)
        fractions = feature_totals / (cell_totals.sum() or 1.0)
        return cls(
            method="clr" if modality == "proteins" else "log",
            depth=depth,
            count_fractions=fractions.astype(np.float32),
        )

    def __call__(self, values: sparse.csr_array, present: np.ndarray | None = None) -> sparse.csr_array:
        """Normalise cells. The mask `present` marks the features that were measured in them; by default all."""
        if self.method == "none":
            return values
        if present is None:
            present = np.ones(values.shape[1], bool)

        if self.standardisation is not None:
            cofactors, means, deviations = self.standardisation
            standardised = (_arcsinh(values.toarray(), cofactors) - means) / deviations
            return sparse.csr_array(standardised * present, dtype=np.float32)

        if self.method == "clr":
            # A panel has few proteins, so a dense copy is small.
            logged = values.log1p().toarray()
            cell_means = logged[:, present].mean(axis=1, keepdims=True)
            return sparse.csr_array((logged - cell_means) * present)

        missing_fraction = self.count_fractions[~present].sum()
        target_sum = self.depth * (1 - missing_fraction)
        return scale_rows(values, target_sum / depths(values)).log1p()

    def in_units(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Convert standardised measurements of the features `columns` back to their units; leave other values."""
        if self.standardisation is None:
            return values
        cofactors, means, deviations = self.standardisation[:, columns]
        values = values * deviations + means
        has_arcsinh = cofactors > 0
        # The other features are set to 0 inside the sinh, where they could overflow.
        unskewed = cofactors * np.sinh(values * has_arcsinh)
        return np.asarray(np.where(has_arcsinh, unskewed, values), np.float32)

    def describe(self) -> str:
        """What the normalised values are, for a summary."""
        descriptions = {
            "log": f"log-normalised counts (target sum {self.depth:,.0f})",
            "clr": "centred log ratios (CLR)",
            "standard": "standardised measurements",
        }
        return descriptions.get(self.method, "values on the scale of the input")


def _fit_standardisation(values: np.ndarray) -> np.ndarray:
    """The cofactors, means and standard deviations of dense measurements, as three rows.

    Every step scales with a feature's unit, so the standardised values do not depend on it.
    """
    cofactors = _arcsinh_cofactors(values)
    values = _arcsinh(values, cofactors)
    deviations = values.std(axis=0)
    sizes = np.abs(values).max(axis=0)
    varies = deviations > _CONSTANT_DEVIATION * sizes
    # A constant feature is divided by its size, or by 1 if it is 0.
    fallback = np.where(sizes > 0, sizes, 1)
    return np.array([cofactors, values.mean(axis=0), np.where(varies, deviations, fallback)])


def _arcsinh_cofactors(values: np.ndarray) -> np.ndarray:
    """For each skewed feature its median size apart from zeros, which is that of the background; 0 for the others."""
    centred = values - values.mean(axis=0)
    third_moment = (centred**3).mean(axis=0)
    skewness = third_moment / np.maximum(centred.std(axis=0) ** 3, 1e-300)

    cofactors = np.zeros(values.shape[1])
    for feature in np.flatnonzero(skewness > _MAX_SKEWNESS):
        sizes = np.abs(values[:, feature])
        cofactors[feature] = np.median(sizes[sizes != 0])
    return cofactors


def _arcsinh(values: np.ndarray, cofactors: np.ndarray) -> np.ndarray:
    """``arcsinh(values / cofactor)`` for the features that have a cofactor, and the values of the others."""
    has_cofactor = cofactors > 0
    divisors = np.where(has_cofactor, cofactors, 1)
    return np.where(has_cofactor, np.arcsinh(values / divisors), values)


def variable_features(values: sparse.csr_array, n: int) -> np.ndarray:
    """The sorted columns of the `n` most variable features of normalised values. Constant ones are never chosen.

    Features are ranked by their excess dispersion, or by their variance if any value is negative.
    """
    mean, variance = column_moments(values)
    varying = np.flatnonzero(variance > _CONSTANT_VARIANCE * np.maximum(mean**2, 1))
    if len(varying) <= n:
        return varying
    if values.data.min() < 0:
        scores = variance[varying]
    else:
        scores = _excess_dispersion(mean[varying], variance[varying])
    best = np.argsort(-scores, kind="stable")[:n]
    return np.sort(varying[best])


def _excess_dispersion(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each feature's dispersion above the median of features with a similar mean, times the root of its mean."""
    # Ties are broken by variance, so that the order of the columns does not matter.
    by_mean = np.lexsort((variance, mean))
    n_bins = max(1, min(_MAX_MEAN_BINS, len(mean) // _MIN_FEATURES_PER_BIN))
    excess = np.zeros(len(mean))
    for members in np.array_split(by_mean, n_bins):
        dispersion = variance[members] / mean[members]
        excess[members] = (dispersion - np.median(dispersion)) * mean[members] ** 0.5
    return excess
