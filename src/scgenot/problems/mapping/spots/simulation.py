"""Slides of known proportions, pooled from the reference's cells and made as hard as the user's slide."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from scgenot.constants import spots as constants
from scgenot.problems.mapping.spots.mixture import Mixture, fit_mixture
from scgenot.problems.mapping.spots.signatures import TINY, Signatures, shares


@dataclass(frozen=True, kw_only=True)
class SimulatedSlide:
    """Spots, their true proportions, and the mixture that was fitted without knowing those."""

    counts: np.ndarray
    truth: np.ndarray
    mixture: Mixture


@dataclass(frozen=True, kw_only=True)
class Simulator:
    """Makes slides with the depths, the genes' means and roughly the proportions of a real one."""

    signatures: Signatures
    #: The real spots' counts of the markers.
    counts: np.ndarray
    #: Their estimated proportions.
    proportions: np.ndarray
    rng: np.random.Generator

    def slide(self, mismatch: float) -> SimulatedSlide:
        """A slide on which each gene of each type differs from the reference by a log fold change of this size."""
        templates = self.rng.integers(len(self.counts), size=constants.SIMULATED_SPOTS)
        abundances = self.rng.lognormal(0, constants.LOG_ABUNDANCE_SD, self.proportions.shape[1])
        probabilities = shares(self.proportions[templates].astype(np.float64) * abundances)
        n_cells = self.rng.integers(*constants.CELLS_PER_SPOT, size=len(templates), endpoint=True)
        cells_by_type = self.rng.multinomial(n_cells, probabilities)

        rates = shares(self._pool(cells_by_type, mismatch))
        background = constants.BACKGROUND_PER_MISMATCH * mismatch
        rates = (1 - background) * rates + background * rates.mean(axis=0)
        platform_effects = shares(self.counts).mean(axis=0) / (rates.mean(axis=0) + TINY)
        depths = self.counts[templates].sum(axis=1, keepdims=True)
        counts = self.rng.poisson(depths * shares(rates * platform_effects)).astype(np.float32)
        mixture = fit_mixture(counts, self.signatures, constants.QUICK_STEPS)
        return SimulatedSlide(counts=counts, truth=shares(cells_by_type), mixture=mixture)

    def matching_mismatch(self, mixture: Mixture) -> float:
        """The mismatch at which two halves of the genes agree as well as on the real slide, whose `mixture` this is."""
        slides = [self.slide(mismatch) for mismatch in constants.MISMATCHES]
        simulated = [_split_half_agreement(slide.mixture, slide.counts) for slide in slides]
        real = _split_half_agreement(mixture, self.counts)
        return float(np.interp(real, np.sort(simulated), constants.MISMATCHES[::-1]))

    def _pool(self, cells_by_type: np.ndarray, mismatch: float) -> np.ndarray:
        """Spots by markers: the sums of random cells of the reference, with each type's genes and size changed."""
        signatures = self.signatures
        n_spots, n_types = cells_by_type.shape
        spots, types = np.divmod(np.repeat(np.arange(cells_by_type.size), cells_by_type.ravel()), n_types)
        n_sampled = np.bincount(signatures.codes, minlength=n_types)
        first_rows = np.cumsum(n_sampled) - n_sampled
        rows = first_rows[types] + self.rng.integers(n_sampled[types])

        changes = self.rng.lognormal(0, mismatch, signatures.means.shape)
        changes /= (changes * signatures.means).sum(axis=1, keepdims=True)
        drifts = self.rng.uniform(0, constants.DRIFT_PER_MISMATCH * mismatch, (n_types, 1))
        towards = signatures.profiles[self.rng.permutation(n_types)]
        cells = signatures.cells[rows] * ((1 - drifts) * changes)[types] + (drifts * towards)[types]

        sizes = signatures.sizes * self.rng.lognormal(0, constants.LOG_SIZE_SD, n_types)
        membership = sparse.csr_array((sizes[types], (spots, np.arange(len(rows)))), (n_spots, len(rows)))
        return np.asarray(membership @ cells)


def _split_half_agreement(mixture: Mixture, counts: np.ndarray) -> float:
    """The correlation, over spots and types, of the proportions that every other marker gives with the rest's."""
    is_even = np.arange(counts.shape[1]) % 2 == 0
    first = mixture.using(is_even).proportions(counts)
    second = mixture.using(~is_even).proportions(counts)
    first -= first.mean(axis=0)
    second -= second.mean(axis=0)
    return float((first * second).sum() / (np.linalg.norm(first) * np.linalg.norm(second) + TINY))
