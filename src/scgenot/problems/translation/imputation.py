"""The target's genes for source cells: a linear reading of the coordinates, and what that misses in each population."""

import numpy as np
import pandas as pd
from scipy import sparse

from scgenot._records import record
from scgenot.core.mixture import Mixture
from scgenot.core.subproblem import outliers
from scgenot.core.subsample import cluster_within
from scgenot.pp.expression import Decoder
from scgenot.pp.matrix import Matrix
from scgenot.pp.normalise import column_moments

# Enough for the states within a tissue's types, in a table of a few megabytes.
_POPULATIONS, _CELLS_A_POPULATION = 48, 30
_SURVEYED = 20_000


@record("imputer")
class Imputer:
    """The target's `populations`, each within one label of `owners` (or -1), with their mean coordinates `centres`.

    `residuals` is populations by genes: their mean, less what the decoder reads from their centre. A marker of a rare
    type is mostly here, since no component holds it. `spread` is each gene's standard deviation in the target.
    """

    populations: Mixture
    owners: np.ndarray
    centres: np.ndarray
    residuals: np.ndarray
    spread: np.ndarray

    @classmethod
    def fit(cls, matrix: Matrix, decoder: Decoder, y: np.ndarray, labels: pd.Categorical | None) -> "Imputer":
        """Fit to the target's cells at `y`."""
        rng = np.random.default_rng(0)
        rows, values = matrix.survey(np.flatnonzero(~outliers(y)), _SURVEYED)
        values = decoder.normaliser(values)
        points = y[rows]
        own_labels = np.full(len(rows), -1) if labels is None else np.asarray(labels.codes)[rows]
        codes, owners = cluster_within(points, own_labels, _POPULATIONS, _CELLS_A_POPULATION, rng)

        sizes = np.bincount(codes)
        averaging = sparse.csr_array((1 / sizes[codes], (codes, np.arange(len(codes)))))
        centres = (averaging @ points).astype(np.float32)
        means = (averaging @ values).toarray()
        residuals = means - decoder(centres, decoder.columns(None))
        # Each is shrunk by the share of it that the sampling of cells explains.
        variances = column_moments(values)[1]
        within_variances = np.maximum((averaging @ values.power(2)).toarray() - means**2, 0)
        noise = (within_variances + variances / sizes[:, None]) / sizes[:, None]
        residuals *= np.maximum(0, 1 - noise / np.maximum(residuals**2, 1e-12))
        populations = Mixture.of(points, np.eye(len(sizes), dtype=np.float32)[codes])
        return cls(populations, owners, centres, residuals.astype(np.float32), np.sqrt(variances))

    def place(
        self, means: np.ndarray, samples: np.ndarray, probabilities: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates to read genes from, and the memberships, of cells with these `means` and `samples`.

        With label `probabilities`, which know more than the samples, memberships are moved to agree with them.
        """
        memberships = self.populations(samples).mean(axis=1)
        if probabilities is None or (self.owners < 0).any():
            return means, memberships
        same_label = self.owners[:, None] == self.owners
        within = (memberships + 1e-6) / ((memberships + 1e-6) @ same_label)
        moved = probabilities[:, self.owners] * within
        moved = (moved / np.maximum(moved.sum(axis=1, keepdims=True), 1e-12)).astype(np.float32)
        return means + (moved - memberships) @ self.centres, moved

    def accuracy(self, decoder: Decoder, points: np.ndarray, memberships: np.ndarray) -> np.ndarray:
        """Each gene's expected correlation with its measured value, in cells that are placed like these.

        A conditional mean correlates with the truth by the ratio of their standard deviations.
        """
        slopes = np.eye(points.shape[1]) if decoder.slopes.size == 0 else decoder.slopes
        weights = np.vstack([slopes, self.residuals])
        variances = (weights * (np.cov(np.hstack([points, memberships]).T) @ weights)).sum(axis=0)
        return np.asarray(np.minimum(np.sqrt(np.maximum(variances, 0)) / np.maximum(self.spread, 1e-12), 1), np.float32)
