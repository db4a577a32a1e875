"""From a spot's panel to weights of the reference's metacells, by ridge regression and by a kernel.

Both are linear in the metacells' expression. So one set of weights gives every gene, also one that is held out.
"""

import numpy as np
from scipy import sparse

from scgenot._records import record
from scgenot.constants import mapping as constants
from scgenot.core.ot.costs import unit_rows
from scgenot.pp.normalise import column_moments

#: One ridge regression for each penalty, and the kernel.
N_ESTIMATORS = len(constants.RIDGE_PENALTIES) + 1


@record("standardiser")
class Standardiser:
    """Gives each of one side's genes mean 0 and variance 1, which removes most of a platform's effect."""

    mean: np.ndarray
    #: One over each gene's standard deviation, or 0 if it is constant.
    scale: np.ndarray

    @classmethod
    def fit(cls, values: sparse.csr_array) -> "Standardiser":
        """Fit to normalised values."""
        mean, variance = column_moments(values)
        deviation = np.sqrt(variance)
        varies = deviation > 1e-6 * np.abs(mean)
        scale = np.divide(1, deviation, out=np.zeros(len(mean)), where=varies)
        return cls(mean=mean.astype(np.float32), scale=scale.astype(np.float32))

    def __call__(self, values: sparse.csr_array) -> np.ndarray:
        """Dense z-scores."""
        scores = values.toarray().astype(np.float32, copy=False)
        scores -= self.mean
        scores *= self.scale
        return np.asarray(scores)


@record("panel_regression")
class PanelRegression:
    """The singular value decomposition of the metacells' standardised panel.

    Attributes
    ----------
    axes
        The principal axes, of shape (genes, components).
    variances
        The metacells' variance along each.
    metacells
        The metacells' coordinates, of shape (metacells, components).
    shares
        Each metacell's share of the reference.
    """

    axes: np.ndarray
    variances: np.ndarray
    metacells: np.ndarray
    shares: np.ndarray

    @classmethod
    def fit(cls, profiles: np.ndarray, shares: np.ndarray) -> "PanelRegression":
        """Fit to the metacells' mean z-scores, of shape (metacells, genes)."""
        _, deviations, axes = np.linalg.svd(profiles * np.sqrt(shares)[:, None], full_matrices=False)
        return cls(
            axes=np.ascontiguousarray(axes.T),
            variances=deviations**2,
            metacells=profiles @ axes.T,
            shares=shares,
        )

    def weights(self, z_scores: np.ndarray) -> list[np.ndarray]:
        """For each estimator, spots by metacells: the weights of the metacells' differences from the average cell."""
        coordinates = z_scores @ self.axes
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
