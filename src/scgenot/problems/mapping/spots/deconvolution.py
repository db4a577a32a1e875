"""The proportions of cell types in spots, with intervals."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from scgenot._records import record
from scgenot._validation import Seed, as_generator
from scgenot.constants import spots as constants
from scgenot.problems.mapping.spots.mixture import Mixture, fit_mixture
from scgenot.problems.mapping.spots.signatures import (
    TINY,
    as_counts,
    check_values,
    fit_signatures,
    sample_rows,
    shares,
)
from scgenot.problems.mapping.spots.simulation import Simulator
from scgenot.problems.mapping.spots.uncertainty import IntervalTable, expected_accuracy, fit_intervals


@dataclass(frozen=True, kw_only=True)
class Proportions:
    """Spots by types: each type's share of a spot's cells, and its 90% interval."""

    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@record("deconvolution")
class Deconvolution:
    """Gives the proportions of the reference's types in any spots of the platform that it was fitted to.

    Attributes
    ----------
    n_genes
        The number of shared genes.
    genes
        The markers, as columns of the shared genes.
    mixture
        The types' profiles on the slide.
    intervals
        The range of true proportions behind an estimate.
    mismatch
        How much the slide's types seem to differ from the reference's, as the standard deviation of a log fold change.
    expected_r
        For each type, the correlation across spots that its proportion is expected to have with the truth.
    mistaken_for
        For each type, the type that it is most often mistaken for.
    """

    n_genes: int
    genes: np.ndarray
    mixture: Mixture
    intervals: IntervalTable
    mismatch: float
    expected_r: np.ndarray
    mistaken_for: np.ndarray

    @classmethod
    def fit(
        cls,
        spots: sparse.csr_array,
        cells: sparse.csr_array,
        codes: np.ndarray,
        n_types: int,
        *,
        cell_sizes: np.ndarray | None = None,
        rng: Seed = 0,
    ) -> "Deconvolution":
        """Fit to `spots` and to `cells` of the types `codes`, both on a linear scale and in the same genes.

        `cell_sizes` is each cell's total over all its genes, if those are more than the shared ones.
        """
        generator = as_generator(rng)
        signatures = fit_signatures(spots, cells, codes, n_types, cell_sizes=cell_sizes, rng=generator)
        counts = as_counts(sample_rows(spots, signatures.genes, constants.FIT_SPOTS, generator))
        mixture = fit_mixture(counts, signatures)

        proportions = mixture.proportions(counts)
        simulator = Simulator(signatures=signatures, counts=counts, proportions=proportions, rng=generator)
        mismatch = simulator.matching_mismatch(mixture)
        slides = [simulator.slide(mismatch) for _ in range(constants.SIMULATED_SLIDES)]
        expected_r, mistaken_for = expected_accuracy(slides)
        return cls(
            n_genes=spots.shape[1],
            genes=signatures.genes,
            mixture=mixture,
            intervals=fit_intervals(slides, generator),
            mismatch=mismatch,
            expected_r=expected_r,
            mistaken_for=mistaken_for,
        )

    def __call__(self, spots: sparse.csr_array, present: np.ndarray | None = None) -> Proportions:
        """The proportions in these spots, of whose genes those that are `present` were measured.

        A spot without counts of any marker gets the slide's mean proportions, and intervals from 0 to 1.
        """
        if spots.shape[1] != self.n_genes:
            raise ValueError(f"These spots have {spots.shape[1]} genes, and the fit had {self.n_genes}. Give the same.")
        is_measured = np.ones(len(self.genes), bool) if present is None else np.asarray(present, bool)[self.genes]
        mixture = self.mixture.using(is_measured)
        relative_depths = self._relative_depths(is_measured)

        shape = (spots.shape[0], len(mixture.prior))
        values, lower, upper = np.empty((3, *shape), np.float32)
        for start in range(0, shape[0], constants.SPOTS_PER_BATCH):
            rows = slice(start, start + constants.SPOTS_PER_BATCH)
            markers = spots[rows][:, self.genes]
            check_values(markers, "slide")
            counts = as_counts(markers.toarray() * is_measured)
            values[rows] = mixture.proportions(counts)
            depths = counts.sum(axis=1, keepdims=True) * relative_depths
            lower[rows], upper[rows] = self.intervals(values[rows], depths)
        return Proportions(values=values, lower=lower, upper=upper)

    def rna_shares(self, proportions: np.ndarray) -> np.ndarray:
        """Spots by types: each type's share of a spot's RNA, given its share of the cells."""
        return shares(proportions * self.mixture.sizes)

    def expected(self, proportions: np.ndarray) -> np.ndarray:
        """Spots by markers (`genes`): each one's share of the markers' counts in spots of these proportions."""
        return np.asarray(self.rna_shares(proportions) @ self.mixture.profiles)

    def _relative_depths(self, is_measured: np.ndarray) -> np.ndarray:
        """What a count is worth to each type. It is less than 1 if the type's own markers were not measured."""
        mixture = self.mixture
        average = mixture.prior @ mixture.profiles + TINY
        information = shares(mixture.gene_weights * (mixture.profiles - average) ** 2 / average)
        return np.asarray((information @ is_measured) ** 2)
