"""What each type of the reference expresses, in the genes that tell the types apart."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from scgenot.constants import spots as constants

#: Added to a denominator that can be zero. It is far below any share of a gene, and safe in single precision.
TINY = 1e-12


@dataclass(frozen=True, kw_only=True)
class Signatures:
    """The reference, as far as a slide's spots are compared with it."""

    #: The marker genes, as columns of the shared genes.
    genes: np.ndarray
    #: Types by markers: the mean expression of a cell.
    means: np.ndarray
    #: Each marker's variance within types, relative to its mean.
    dispersions: np.ndarray
    #: The RNA that a cell of each type is taken to add to a spot, in any unit.
    sizes: np.ndarray
    #: The number of cells of each type.
    n_cells: np.ndarray
    #: Cells by markers: a sample of each type, in the order of the types.
    cells: np.ndarray
    #: The type of each of them.
    codes: np.ndarray

    @property
    def profiles(self) -> np.ndarray:
        """Types by markers: each marker's share of a type's RNA."""
        return shares(self.means)


def shares(values: np.ndarray) -> np.ndarray:
    """The values divided by their sum along the last axis. A row of zeros stays so."""
    return np.asarray(values / (values.sum(axis=-1, keepdims=True) + TINY))


def sample_rows(spots: sparse.csr_array, genes: np.ndarray, n_spots: int, rng: np.random.Generator) -> np.ndarray:
    """The values of these `genes` in at most `n_spots` random spots that express any of them."""
    markers = spots[:, genes]
    rows = np.flatnonzero(markers.sum(axis=1) > 0)
    chosen = np.sort(rng.permutation(rows)[:n_spots])
    return np.asarray(markers[chosen].toarray(), np.float32)


def as_counts(values: np.ndarray) -> np.ndarray:
    """Counts as they are. Rows that were scaled are divided by their smallest value, which was one count."""
    is_whole = (values == values.round()).all(axis=1, keepdims=True)
    smallest = np.where(values > 0, values, np.inf).min(axis=1, keepdims=True)
    unit = np.maximum(np.where(is_whole, 1, smallest), values.sum(axis=1, keepdims=True) / constants.MAX_DEPTH)
    return np.asarray(values / unit, np.float32)


def fit_signatures(
    spots: sparse.csr_array,
    cells: sparse.csr_array,
    codes: np.ndarray,
    n_types: int,
    *,
    cell_sizes: np.ndarray | None = None,
    rng: np.random.Generator,
) -> Signatures:
    """Choose marker genes among those that both sides express, and summarise each type in them."""
    _check_input(spots, cells, codes, n_types)
    n_cells = np.bincount(codes, minlength=n_types)
    membership = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (n_types, len(codes)))
    sums = (membership @ cells).toarray()

    slide_sums = np.asarray(spots.sum(axis=0), np.float64)
    expressed = np.flatnonzero((slide_sums > 0) & (sums.sum(axis=0) > 0))
    if len(expressed) < 2:
        raise ValueError(
            f"Only {len(expressed)} of the shared genes are expressed both on the slide and in the reference. "
            "Check that both hold counts or log-normalised values, and that their genes match."
        )
    sums = sums[:, expressed]
    profiles = _shrunk_profiles(sums, n_cells)
    markers = _choose_markers(profiles, shares(slide_sums[expressed]))
    genes = expressed[markers]

    totals = _mean_by_type(sums.sum(axis=1), n_cells)
    means = profiles[:, markers] * totals[:, None]
    sizes = means.sum(axis=1)
    if cell_sizes is not None:
        # The markers' total depends on the panel, and the total of all genes misses what the panel favours.
        sizes = np.sqrt(sizes * _mean_by_type(membership @ cell_sizes, n_cells))

    rows = _sample_types(codes, n_types, rng)
    sample = np.asarray(cells[rows][:, genes].toarray(), np.float32)
    return Signatures(
        genes=genes,
        means=means.astype(np.float32),
        dispersions=_dispersions(sample, shares(means)[codes[rows]]),
        sizes=(sizes / sizes.mean()) ** constants.SIZE_POWER,
        n_cells=n_cells,
        cells=sample,
        codes=codes[rows],
    )


def _check_input(spots: sparse.csr_array, cells: sparse.csr_array, codes: np.ndarray, n_types: int) -> None:
    if spots.shape[1] != cells.shape[1]:
        raise ValueError(f"The slide has {spots.shape[1]} genes and the reference {cells.shape[1]}. Give the same.")
    if len(codes) != cells.shape[0] or codes.min() < 0 or codes.max() >= n_types:
        raise ValueError(f"Each cell of the reference needs a type from 0 to {n_types - 1}. Remove unlabelled cells.")
    if len(np.unique(codes)) < 2:
        raise ValueError("The reference has cells of one type only. Proportions need at least two.")
    check_values(spots, "slide")
    check_values(cells, "reference")


def check_values(values: sparse.csr_array, side: str) -> None:
    """Refuse values that cannot be amounts of RNA."""
    if not (np.isfinite(values.data).all() and (values.data >= 0).all()):
        raise ValueError(
            f"The {side} has negative or missing values, which cannot be added up to mixtures. "
            "Give counts or log-normalised values, not scaled ones."
        )


def _mean_by_type(sums: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """Each type's mean, with one average cell added so that none is zero."""
    return np.asarray((sums + sums.sum() / n_cells.sum()) / (n_cells + 1))


def _shrunk_profiles(sums: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    profiles = shares(sums)
    average = shares(profiles.sum(axis=0))
    return shares(n_cells[:, None] * profiles + constants.PRIOR_CELLS * average)


def _choose_markers(profiles: np.ndarray, slide_profile: np.ndarray) -> np.ndarray:
    """Each type's best genes in turn, by their Poisson deviance from the average type. The best come first."""
    average = profiles.mean(axis=0)
    ratios = profiles / average
    deviances = ratios * np.log(ratios) - ratios + 1
    scores = deviances * np.sqrt(np.minimum(average, slide_profile))
    ranks = np.argsort(np.argsort(-scores, axis=1), axis=1)
    return np.argsort(ranks.min(axis=0), kind="stable")[: constants.MARKER_GENES]


def _sample_types(codes: np.ndarray, n_types: int, rng: np.random.Generator) -> np.ndarray:
    rows = [rng.permutation(np.flatnonzero(codes == code))[: constants.CELLS_PER_TYPE] for code in range(n_types)]
    return np.concatenate(rows)


def _dispersions(cells: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Each gene's variance about the `profiles` of the cells' types, relative to its mean and to the median gene's."""
    expected = cells.sum(axis=1, keepdims=True) * profiles
    dispersions = ((cells - expected) ** 2).sum(axis=0) / (expected.sum(axis=0) + TINY) + TINY
    # A gene that the sample hardly expresses seems not to vary, and must not outweigh the others for that.
    return np.asarray(np.maximum(dispersions, np.quantile(dispersions, 0.1)) / np.median(dispersions))
