"""Peaks beside genes: which overlap, and whether both are of one genome build."""

import numpy as np
import pandas as pd

from scgenot.pp.peaks import chromosome_key

#: The bases before a gene that count towards its activity, as in Signac.
UPSTREAM = 2000
# Longer than any position that is accepted.
_CHROMOSOME_STRIDE = 2**41
# About the width of a peak, on either side of a start.
_PROMOTER = 500
# Far enough to leave a promoter, near enough to stay in regions as rich in genes.
_SHIFTS = (-160_000, -80_000, -40_000, -20_000, 20_000, 40_000, 80_000, 160_000)


class Genome:
    """Peaks and genes on one line, with the chromosomes far apart."""

    def __init__(self, peaks: pd.DataFrame, genes: pd.DataFrame) -> None:
        spellings, names = pd.factorize(pd.concat([peaks["chrom"], genes["chrom"]]))
        codes = pd.factorize(names.map(chromosome_key))[0].astype(np.int64)[spellings]
        of_peaks, of_genes = np.split(codes * _CHROMOSOME_STRIDE, [len(peaks)])
        self.n_unplaced = int((~np.isin(of_peaks, of_genes)).sum())
        self.start, self.end = of_genes + genes["start"].to_numpy(), of_genes + genes["end"].to_numpy()
        self.minus = (genes["strand"] == "-").to_numpy()
        starts = of_peaks + peaks["start"].to_numpy()
        self.order = np.argsort(starts, kind="stable")
        self.peak_start, self.peak_end = starts[self.order], (of_peaks + peaks["end"].to_numpy())[self.order]
        self.reach = np.maximum.accumulate(self.peak_end)

    def overlaps(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the peak and of the interval, for every pair that shares a base."""
        low = np.searchsorted(self.reach, start, side="right")
        counts = np.maximum(np.searchsorted(self.peak_start, end) - low, 0)
        interval = np.repeat(np.arange(len(start)), counts)
        peak = low[interval] + np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        real = self.peak_end[peak] > start[interval]
        return self.order[peak[real]], interval[real]

    def at_promoters(self) -> tuple[int, float]:
        """How many peaks lie at the genes' starts, and how many would by chance."""
        first = np.where(self.minus, self.end, self.start)
        return self._hits(first - _PROMOTER, first + _PROMOTER)

    def fits(self) -> bool:
        """Whether peaks crowd at promoters or keep to gene bodies, or are too few to tell."""
        (at_promoters, by_chance), (in_bodies, in_moved_bodies) = self.at_promoters(), self._hits(self.start, self.end)
        too_few_to_tell = len(self.order) < 200 or by_chance < 3
        return too_few_to_tell or at_promoters > 2 * by_chance or in_bodies > 1.25 * in_moved_bodies

    def _hits(self, start: np.ndarray, end: np.ndarray) -> tuple[int, float]:
        """The peaks in these intervals, and the mean number in the same intervals moved along the genome."""
        counts = [len(np.unique(self.overlaps(start + shift, end + shift)[0])) for shift in (0, *_SHIFTS)]
        return counts[0], float(np.mean(counts[1:]))
