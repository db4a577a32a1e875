"""Recognising whether a matrix holds counts, or normalised, log-transformed or scaled values."""

from typing import Literal

import numpy as np
from scipy import sparse

from scgenot.pp.normalise import drop_empty_rows, scale_rows

Kind = Literal["counts", "linear", "log", "scaled"]

#: What messages call each kind of values.
KIND_NAMES = {
    "counts": "counts",
    "linear": "normalised values without a logarithm",
    "log": "log-normalised values",
    "scaled": "scaled values with negative entries",
}
#: No logarithm of a count is larger, in base 2 or above.
MAX_LOG_VALUE = 30

_LOG_BASES = (np.e, 2.0, 10.0)
# Another base than e is taken if the cells' totals then differ less than this much as they do in base e.
_MAX_RELATIVE_SPREAD = 0.25

# How far from a whole number a count may be after its normalisation has been undone.
_INTEGER_TOLERANCE = 0.02
# Counts are recovered if this fraction of the values is within that tolerance.
_MIN_RECOVERED_FRACTION = 0.95

# Values are normalised counts if enough of them are their cell's smallest, a count of 1, and nearly all small
# multiples of it are whole. Larger multiples are left out, since rounding errors grow with them.
_MIN_FRACTION_OF_ONES = 0.02
_MAX_TESTED_MULTIPLE = 20
_MIN_WHOLE_MULTIPLES = 0.9

# Clustering at whole numbers is tested around 1 to 4. It needs enough values there, in number and as a fraction of all,
# and this mean resultant length of their fractional parts, which is 0 if they are uniform and 1 if all are equal.
_SMALL_COUNT_RANGE = (0.5, 4.5)
_MIN_SMALL_COUNTS = 20
_MIN_SMALL_COUNT_FRACTION = 0.25
_MIN_RESULTANT_LENGTH = 0.6

# The trend of values with depth is read only from a sparse matrix with more cells and features than this.
_FEW_CELLS = 20
_FEW_FEATURES = 100
_MAX_DENSITY = 0.8
_MIN_DEPTH_CORRELATION = 0.3

# A cell needs this many values to be judged alone, and is transformed if this fraction of them is not whole.
_MIN_VALUES_PER_CELL = 10
_MIN_NON_INTEGER_FRACTION = 0.9

# A feature that is expected in this many cells is not absent by chance.
_MIN_EXPECTED_CELLS = 10
# A feature is rare if it is seen in less than this fraction of the expected cells.
_RARE_FRACTION = 0.25
# Absent features point to a join if they are this many, this fraction of those tested, and this many to a rare one.
_MIN_ABSENT_FEATURES = 5
_MIN_ABSENT_FRACTION = 0.01
_MIN_ABSENT_PER_RARE = 3


def kind_of(values: sparse.csr_array) -> Kind:
    """Recognise the kind of values in these cells.

    Counts need not be whole numbers: ambient RNA may have been subtracted, or reads divided among genes.
    """
    values = drop_empty_rows(values)
    if values.nnz and values.data.min() < 0:
        return "scaled"
    if np.array_equal(values.data, values.data.round()):
        return "counts"
    if are_log_normalised_counts(values):
        return "log"
    if _are_normalised_counts(values):
        return "linear"
    if _cluster_at_integers(values) or _grow_with_depth(values):
        return "counts"
    return "log" if values.data.max() <= MAX_LOG_VALUE else "linear"


def are_log_normalised_counts(values: sparse.csr_array) -> bool:
    """Whether undoing a logarithm, in base e, 2 or 10, and each cell's size factor gives whole counts."""
    values = drop_empty_rows(values)
    if not values.nnz or values.data.min() < 0 or values.data.max() > MAX_LOG_VALUE:
        return False
    for base in _LOG_BASES:
        to_natural_log = np.float32(np.log(base))
        if _are_normalised_counts((values * to_natural_log).expm1()):
            return True
    return False


def as_counts(values: sparse.csr_array, kind: str) -> sparse.csr_array | None:
    """Recover the counts behind values of this `kind`, or return `None` if that fails.

    Unless the values are counts already, cells without any value are dropped.
    """
    if kind == "counts":
        return values.rint()
    values = drop_empty_rows(values)
    if values.nnz == 0:
        return None
    if kind == "log":
        values = values.expm1()
    values = _divide_by_row_minimum(values)
    if _fraction_whole(values.data) > _MIN_RECOVERED_FRACTION:
        return values.rint()
    return None


def _divide_by_row_minimum(values: sparse.csr_array) -> sparse.csr_array:
    """Divide each cell by its smallest value, which turns normalised counts into counts. No row may be empty."""
    minima = np.minimum.reduceat(values.data, values.indptr[:-1])
    return scale_rows(values, 1 / minima)


def _fraction_whole(numbers: np.ndarray) -> float:
    distances = np.abs(numbers - numbers.round())
    return float((distances < _INTEGER_TOLERANCE).mean())


def _are_normalised_counts(values: sparse.csr_array) -> bool:
    """Whether each cell's values are small whole multiples of its smallest."""
    multiples = _divide_by_row_minimum(values).data
    just_above_one = 1 + _INTEGER_TOLERANCE
    if (multiples < just_above_one).mean() <= _MIN_FRACTION_OF_ONES:
        return False
    tested = multiples[(multiples > just_above_one) & (multiples < _MAX_TESTED_MULTIPLE)]
    return len(tested) > 0 and _fraction_whole(tested) > _MIN_WHOLE_MULTIPLES


def _cluster_at_integers(values: sparse.csr_array) -> bool:
    """Whether the values lie near whole numbers, judged by the circular mean of their fractional parts."""
    low, high = _SMALL_COUNT_RANGE
    small_counts = values.data[(values.data > low) & (values.data < high)]
    if len(small_counts) <= max(_MIN_SMALL_COUNTS, _MIN_SMALL_COUNT_FRACTION * values.nnz):
        return False
    resultant = np.exp(2j * np.pi * small_counts).mean()
    # Subtracting ambient RNA leaves values just below the whole numbers, so they may be off by up to a quarter.
    return bool(resultant.real > 0 and abs(resultant) > _MIN_RESULTANT_LENGTH)


def _grow_with_depth(values: sparse.csr_array) -> bool:
    """Whether cells with more detected features also have larger values, as they do in counts.

    Normalising reverses that: the fewer features a cell has, the larger is each one's part of the total.
    """
    n_cells, n_features = values.shape
    if n_cells <= _FEW_CELLS or n_features <= _FEW_FEATURES:
        return False
    n_detected = np.diff(values.indptr)
    if n_detected.mean() > _MAX_DENSITY * n_features or n_detected.std() == 0:
        return False
    mean_values = values.sum(axis=1) / n_detected
    # This keeps the correlation defined if all means are equal.
    jitter = 1e-9 * np.arange(n_cells)
    correlation = np.corrcoef(n_detected, mean_values + jitter)[0, 1]
    return bool(correlation > _MIN_DEPTH_CORRELATION)


def split_by_integer_values(values: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the cells that hold only whole numbers, and of those that hold hardly any.

    Cells with few values are in neither.
    """
    n_cells = values.shape[0]
    n_values = np.diff(values.indptr)
    cell_of_value = np.repeat(np.arange(n_cells), n_values)
    is_non_integer = values.data != values.data.round()
    n_non_integer = np.bincount(cell_of_value, weights=is_non_integer, minlength=n_cells)

    has_enough = n_values >= _MIN_VALUES_PER_CELL
    holds_counts = has_enough & (n_non_integer == 0)
    is_transformed = has_enough & (n_non_integer > _MIN_NON_INTEGER_FRACTION * n_values)
    return holds_counts, is_transformed


def zero_filled_fraction(observed: np.ndarray, expected: np.ndarray) -> float:
    """The fraction of features that cannot have been measured, or 0 if biology can explain the zeros.

    The arguments give, for each feature, the number of cells that have it and the number that should. Biology turns
    genes down by every degree, and so leaves many rare genes beside the absent ones. An outer join that fills in zeros
    leaves none in between.
    """
    is_tested = expected >= _MIN_EXPECTED_CELLS
    is_rare = (observed > 0) & (observed < _RARE_FRACTION * expected)
    n_tested = is_tested.sum()
    n_absent = (is_tested & (observed == 0)).sum()
    n_rare = (is_tested & is_rare).sum()
    threshold = max(
        _MIN_ABSENT_FEATURES,
        _MIN_ABSENT_FRACTION * n_tested,
        _MIN_ABSENT_PER_RARE * n_rare,
    )
    if n_absent < threshold:
        return 0.0
    return float(n_absent / n_tested)


def log_base(values: sparse.csr_array) -> float:
    """The base of log-normalised values: of e, 2 and 10, the one that leaves the cells' totals most alike."""
    values = drop_empty_rows(values).astype(np.float64)
    spreads = [np.log((values * np.log(base)).expm1().sum(axis=1)).std() for base in _LOG_BASES]
    best = int(np.argmin(spreads))
    # Of a part of the genes the totals differ in every base, and least in the smallest.
    if spreads[best] < _MAX_RELATIVE_SPREAD * spreads[0]:
        return _LOG_BASES[best]
    return _LOG_BASES[0]
