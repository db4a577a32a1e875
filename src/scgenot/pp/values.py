"""What kind of values a matrix holds, judged from the values alone."""

from typing import Literal

import numpy as np
from scipy import sparse

from scgenot.pp.normalise import scale_rows

Kind = Literal["counts", "linear", "log", "scaled"]

KIND_NAMES = {
    "counts": "counts",
    "linear": "normalised values that are not logged",
    "log": "log-normalised values",
    "scaled": "scaled values with negatives",
}
# No logarithm of a count is larger, in base 2 or above.
LARGEST_LOG = 30


def kind_of(values: sparse.csr_array) -> Kind:
    """The kind of these cells. Counts need not be whole: ambient RNA may have been subtracted, or reads shared out."""
    values = values[np.diff(values.indptr) > 0]
    if values.nnz and values.data.min() < 0:
        return "scaled"
    if np.array_equal(values.data, values.data.round()):
        return "counts"
    if logged_counts(values):
        return "log"
    if _in_steps(values):
        return "linear"
    return "counts" if _like_counts(values) else "log" if values.data.max() <= LARGEST_LOG else "linear"


def logged_counts(values: sparse.csr_array) -> bool:
    """Whether whole counts still show beneath a logarithm and each cell's size factor."""
    values = values[np.diff(values.indptr) > 0]
    if not values.nnz or values.data.min() < 0 or values.data.max() > LARGEST_LOG:
        return False
    return any(_in_steps((values * np.float32(np.log(base))).expm1()) for base in (np.e, 2, 10))


def in_least_units(values: sparse.csr_array) -> sparse.csr_array:
    """Cells that have values, each divided by its least. Normalised counts become whole numbers again."""
    return scale_rows(values, 1 / np.minimum.reduceat(values.data, values.indptr[:-1]))


def as_counts(values: sparse.csr_array, kind: str) -> sparse.csr_array | None:
    """The counts behind the values, if without a logarithm they are whole multiples of each cell's least value."""
    if kind == "counts":
        return values.rint()
    values = values[np.diff(values.indptr) > 0]
    if values.nnz == 0:
        return None
    values = in_least_units(values.expm1() if kind == "log" else values)
    return values.rint() if (np.abs(values.data - values.data.round()) < 0.02).mean() > 0.95 else None


def _in_steps(values: sparse.csr_array) -> bool:
    """Whether each cell's values are small whole multiples of its least."""
    steps = in_least_units(values).data
    above = steps[(steps > 1.02) & (steps < 20)]
    return bool((steps < 1.02).mean() > 0.02 and len(above) > 0 and (np.abs(above - above.round()) < 0.02).mean() > 0.9)


def _like_counts(values: sparse.csr_array) -> bool:
    """Whether the values gather at whole numbers, or a cell that has more features also has more of each.

    Normalising turns that round: the fewer features a cell has, the larger is each one's share.
    """
    larger, sizes = values.data[(values.data > 0.5) & (values.data < 4.5)], np.diff(values.indptr)
    # Subtracting ambient RNA leaves values just below the whole numbers.
    if (
        len(larger) > max(20, values.nnz / 4)
        and (gathered := np.exp(2j * np.pi * larger).mean()).real > 0
        and abs(gathered) > 0.6
    ):
        return True
    if (
        min(values.shape[0] / 20, values.shape[1] / 100) <= 1
        or sizes.mean() > 0.8 * values.shape[1]
        or sizes.std() == 0
    ):
        return False
    return bool(np.corrcoef(sizes, values.sum(axis=1) / sizes + 1e-9 * np.arange(len(sizes)))[0, 1] > 0.3)


def logged_cells(values: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Which cells hold whole numbers only, and which hold hardly any. Cells with few values are in neither."""
    sizes, rows = np.diff(values.indptr), np.repeat(np.arange(values.shape[0]), np.diff(values.indptr))
    broken = np.bincount(rows, values.data != values.data.round(), len(sizes))
    return (broken == 0) & (sizes >= 10), (broken > 0.9 * sizes) & (sizes >= 10)


def absent(found: np.ndarray, expected: np.ndarray) -> float:
    """The share of features that cannot have been measured, given in how many cells each is `found` and `expected`.

    Biology turns genes down by every degree, and so leaves many that are rare beside those that are gone. A join that
    fills in zeros leaves none in between.
    """
    tested = expected >= 10
    gone, rare = (tested & (found == 0)).sum(), (tested & (found > 0) & (found < expected / 4)).sum()
    return float(gone / tested.sum()) if gone >= max(5, 0.01 * tested.sum(), 3 * rare) else 0.0
