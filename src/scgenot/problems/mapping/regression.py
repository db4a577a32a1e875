"""From a spot's panel to weights of the reference's metacells, by ridge regression and by a kernel.

Both are linear in the metacells' expression. So one set of weights gives every gene, also one that is held out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from scgenot._records import record
from scgenot.constants import mapping as constants
from scgenot.core.ot.costs import unit_rows
from scgenot.pp.normalise import Normaliser, column_moments

#: One ridge regression for each penalty, and the kernel.
N_ESTIMATORS = len(constants.RIDGE_PENALTIES) + 1


@record("standardiser")
class Standardiser:
    """Normalises one side's genes, and gives each mean 0 and variance 1, which removes most of a platform's effect."""

    normaliser: Normaliser
    mean: np.ndarray
    #: One over each gene's standard deviation, or 0 if it is constant.
    scale: np.ndarray

    @classmethod
    def fit(cls, values: sparse.csr_array, kind: str) -> "Standardiser":
        """Fit to values of this `kind`. Counts are normalised over these genes only, as those of a panel must be."""
        normaliser = Normaliser.fit(values, kind)
        mean, variance = column_moments(normaliser(values))
        deviation = np.sqrt(variance)
        varies = deviation > 1e-6 * np.abs(mean)
        scale = np.divide(1, deviation, out=np.zeros(len(mean)), where=varies)
        return cls(normaliser=normaliser, mean=mean.astype(np.float32), scale=scale.astype(np.float32))

    def __call__(self, values: sparse.csr_array, present: np.ndarray | None = None) -> np.ndarray:
        """Dense z-scores. A gene that is not `present` is average."""
        scores = self.normaliser(values, present).toarray()
        scores -= self.mean
        scores *= self.scale if present is None else self.scale * present
        return np.asarray(scores)

    def group_means(self, values: sparse.csr_array, averaging: sparse.csr_array) -> np.ndarray:
        """The mean z-scores of groups of cells."""
        means = (averaging @ self.normaliser(values)).toarray()
        return np.asarray((means - self.mean) * self.scale, np.float32)


@dataclass(frozen=True, kw_only=True)
class TrainingPanels:
    """The shared genes of some spots and of some reference cells, their kinds of values, and the cells' metacells."""

    spots: sparse.csr_array
    spot_kind: str
    cells: sparse.csr_array
    cell_kind: str
    #: Metacells by cells: the matrix that takes each metacell's mean.
    averaging: sparse.csr_array

    @property
    def shares(self) -> np.ndarray:
        """Each metacell's share of the cells."""
        sizes = np.diff(self.averaging.indptr)
        return np.asarray(sizes / sizes.sum(), np.float32)


@record("panel_regression")
class PanelRegression:
    """The singular value decomposition of the metacells' standardised panel.

    Attributes
    ----------
    genes
        The genes of the panel that are used.
    standardiser
        That of the slide.
    axes
        The principal axes, of shape (genes, components).
    variances
        The metacells' variance along each.
    metacells
        The metacells' coordinates, of shape (metacells, components).
    shares
        Each metacell's share of the reference.
    """

    genes: np.ndarray
    standardiser: Standardiser
    axes: np.ndarray
    variances: np.ndarray
    metacells: np.ndarray
    shares: np.ndarray

    @classmethod
    def fit(cls, panels: TrainingPanels, genes: np.ndarray) -> "PanelRegression":
        """Fit to these `genes` of the panel, as if the others had never been measured."""
        standardiser = Standardiser.fit(panels.spots[:, genes], panels.spot_kind)
        cells = panels.cells[:, genes]
        profiles = Standardiser.fit(cells, panels.cell_kind).group_means(cells, panels.averaging)
        profiles *= standardiser.scale > 0

        shares = panels.shares
        _, deviations, axes = np.linalg.svd(profiles * np.sqrt(shares)[:, None], full_matrices=False)
        return cls(
            genes=genes,
            standardiser=standardiser,
            axes=np.ascontiguousarray(axes.T),
            variances=deviations**2,
            metacells=profiles @ axes.T,
            shares=shares,
        )

    def coordinates(self, panel: sparse.csr_array, present: np.ndarray | None = None) -> np.ndarray:
        """The spots' coordinates on the metacells' axes, from all genes of their `panel`."""
        used = None if present is None else present[self.genes]
        return np.asarray(self.standardiser(panel[:, self.genes], used) @ self.axes)

    def weights(self, coordinates: np.ndarray) -> list[np.ndarray]:
        """For each estimator, spots by metacells: the weights of the metacells' differences from the average cell."""
        weighted_metacells = self.metacells * self.shares[:, None]
        estimates = []
        for penalty in constants.RIDGE_PENALTIES:
            estimates.append(coordinates / (self.variances + np.float32(penalty)) @ weighted_metacells.T)
        estimates.append(self._kernel_weights(coordinates))
        return estimates

    def _kernel_weights(self, coordinates: np.ndarray) -> np.ndarray:
        """Nadaraya-Watson weights with a von Mises-Fisher kernel: a smooth form of nearest neighbours."""
        leading = slice(constants.KERNEL_COMPONENTS)
        cosines = unit_rows(coordinates[:, leading]) @ unit_rows(self.metacells[:, leading]).T
        kernel = np.exp(np.float32(constants.KERNEL_CONCENTRATION) * cosines) * self.shares
        return np.asarray(kernel / kernel.sum(axis=1, keepdims=True))
