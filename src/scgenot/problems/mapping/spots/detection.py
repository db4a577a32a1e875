"""Whether a slide holds single cells or spots that mix several."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from scgenot._validation import Seed, as_generator
from scgenot.constants import spots as constants
from scgenot.pp.positions import Slides
from scgenot.problems.mapping.spots.mixture import Mixture, fit_mixture
from scgenot.problems.mapping.spots.signatures import TINY, Signatures, as_counts, fit_signatures, sample_rows, shares

# A grid shows in this many positions of the largest slide.
_GRID_SPOTS = 20_000


class Detection(NamedTuple):
    """Whether the spots are mixtures, and why, as a clause."""

    is_mixture: bool
    reason: str


def detect_mixtures(
    spots: sparse.csr_array,
    cells: sparse.csr_array,
    codes: np.ndarray,
    n_types: int,
    slides: Slides,
    *,
    rng: Seed = 0,
) -> Detection:
    """Tell mixtures from single cells by their expression, and by their positions where that cannot tell.

    `spots` may be a subsample, but `slides` must have all positions, since a subsample of a grid is no grid.
    """
    generator = as_generator(rng)
    signatures = fit_signatures(spots, cells, codes, n_types, rng=generator)
    counts = as_counts(sample_rows(spots, signatures.genes, constants.CHECK_SPOTS, generator))
    mixture = fit_mixture(counts, signatures, constants.QUICK_STEPS, adapt=False, background=constants.LOW_BACKGROUND)

    single_type_share = _single_type_share(mixture, counts)
    spread = _relative_spread(mixture, signatures, counts, generator)
    purity = single_type_share * spread
    if single_type_share >= constants.SINGLE_TYPE_SHARE or purity >= constants.MIN_PURITY:
        return Detection(False, "one cell type explains each nearly as well as a mixture of types does")

    reason = "a mixture of cell types explains each much better than one type does"
    if is_grid(slides):
        return Detection(True, f"{reason}, and they lie on a regular grid")
    if spread >= constants.MIN_SPREAD and single_type_share >= constants.MIN_SINGLE_TYPE_SHARE:
        return Detection(False, "they lie on no regular grid, and differ from each other more than mixtures would")
    return Detection(True, reason)


def is_grid(slides: Slides) -> bool:
    """Whether nearly all spots of the largest slide are equally far from their nearest neighbour."""
    positions = slides.positions[slides.codes == np.bincount(slides.codes).argmax()]
    if len(positions) < 2:
        return False
    if len(positions) > _GRID_SPOTS:
        from_centre = np.linalg.norm(positions - np.median(positions, axis=0), axis=1)
        positions = positions[np.argpartition(from_centre, _GRID_SPOTS)[:_GRID_SPOTS]]
    distances, _ = KDTree(positions).query(positions, [2])
    spacing = np.median(distances)
    is_regular = np.abs(distances - spacing) < constants.GRID_TOLERANCE * spacing
    return bool(is_regular.mean() >= constants.GRID_SHARE)


def _single_type_share(mixture: Mixture, counts: np.ndarray) -> float:
    """The log-likelihood that each spot's best type gains over the slide's average, as a share of a mixture's gain."""
    observed = shares(counts * mixture.gene_weights)
    average = observed.mean(axis=0) + TINY
    profiles = mixture.profiles * mixture.gene_weights
    single_gains = observed @ np.log(shares(profiles) / average + TINY).T
    mixed = shares(mixture.rna_shares(counts) @ profiles)
    mixed_gains = (observed * np.log(mixed / average + TINY)).sum(axis=1)
    return float(single_gains.max(axis=1).mean() / max(mixed_gains.mean(), TINY))


def _relative_spread(mixture: Mixture, signatures: Signatures, counts: np.ndarray, rng: np.random.Generator) -> float:
    """How much the spots differ from each other, relative to the reference's cells at the same depths."""
    abundances = mixture.proportions(counts).mean(axis=0, dtype=np.float64)
    chances = (abundances / np.bincount(signatures.codes, minlength=len(abundances)).clip(1))[signatures.codes]
    rows = rng.choice(len(chances), len(counts), p=chances / chances.sum())
    rates = shares(signatures.cells[rows])
    rates = (1 - constants.LOW_BACKGROUND) * rates + constants.LOW_BACKGROUND * rates.mean(axis=0)
    platform_effects = shares(counts).mean(axis=0) / (rates.mean(axis=0) + TINY)
    cells = rng.poisson(counts.sum(axis=1, keepdims=True) * shares(rates * platform_effects))
    return _spread(counts * mixture.gene_weights) / max(_spread(cells * mixture.gene_weights), TINY)


def _spread(values: np.ndarray) -> float:
    """The mean Kullback-Leibler divergence of the rows from their average."""
    observed = shares(values)
    average = observed.mean(axis=0) + TINY
    return float((observed * np.log(observed / average + TINY)).sum(axis=1).mean())
