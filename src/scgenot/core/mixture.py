"""Gaussian mixtures with a tied covariance: soft clusters that extend to any new cells."""

import numpy as np
from scipy.special import softmax

from scgenot._records import record

# These keep the weight of an empty component, and its number of cells, above zero.
_MIN_WEIGHT = 1e-9
_MIN_SIZE = 1e-6
# Fractions of each feature's variance, and of the total variance, that are added to the covariance's diagonal. They
# keep components of identical cells, and constant features, from making it singular.
_FEATURE_VARIANCE_FLOOR = 1e-4
_TOTAL_VARIANCE_FLOOR = 1e-9


@record("mixture")
class Mixture:
    """The posterior of a Gaussian mixture with a tied covariance, as in linear discriminant analysis.

    The log odds of the components are ``(points - centre) @ slopes + intercept``.
    """

    centre: np.ndarray
    slopes: np.ndarray
    intercept: np.ndarray

    @classmethod
    def from_memberships(
        cls, points: np.ndarray, memberships: np.ndarray, shares: np.ndarray | None = None
    ) -> "Mixture":
        """The M step: the mixture that `memberships`, shaped cells by components, imply.

        `shares` replaces the components' weights.
        """
        centre = points.mean(axis=0)
        means, covariance = moments(points - centre, memberships)
        if shares is None:
            shares = memberships.sum(axis=0)
        return cls.from_parameters(centre, means, covariance, shares)

    @classmethod
    def from_parameters(
        cls, centre: np.ndarray, means: np.ndarray, covariance: np.ndarray, shares: np.ndarray
    ) -> "Mixture":
        """The mixture whose components lie at `centre` plus `means`, with weights in proportion to `shares`."""
        slopes = np.linalg.solve(covariance, means.T)
        log_weights = np.log(shares / shares.sum() + _MIN_WEIGHT)
        intercept = log_weights - (means.T * slopes).sum(axis=0) / 2
        return cls(
            centre=centre.astype(np.float32),
            slopes=slopes.astype(np.float32),
            intercept=intercept.astype(np.float32),
        )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The E step: each point's posterior probabilities of the components."""
        log_odds = (points - self.centre) @ self.slopes + self.intercept
        return np.asarray(softmax(log_odds, axis=-1))


def moments(centred: np.ndarray, memberships: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The components' means, and their tied covariance, which is shrunk towards its diagonal where cells are few."""
    centred = centred.astype(np.float64)
    return _moments(centred, memberships, centred.T @ centred)


def _moments(centred: np.ndarray, memberships: np.ndarray, total_scatter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n_cells, n_features = centred.shape
    sizes = memberships.sum(axis=0, dtype=np.float64) + _MIN_SIZE
    means = memberships.T @ centred / sizes[:, None]

    between_scatter = (means.T * sizes) @ means
    within = (total_scatter - between_scatter) / n_cells

    feature_floor = _FEATURE_VARIANCE_FLOOR * total_scatter.diagonal() / n_cells
    total_floor = _TOTAL_VARIANCE_FLOOR * total_scatter.trace() / n_cells
    floor = feature_floor + (total_floor or 1.0)
    shrinkage = n_features / (n_cells + n_features)
    diagonal = shrinkage * np.maximum(within.diagonal(), 0) + floor
    return means, (1 - shrinkage) * within + np.diag(diagonal)


def refine(points: np.ndarray, memberships: np.ndarray, steps: int = 10) -> Mixture:
    """Take a few EM steps from these memberships. Run to convergence, components would forget where they began."""
    centre = points.mean(axis=0)
    centred = points - centre
    precise = centred.astype(np.float64)
    total_scatter = precise.T @ precise

    def maximise(weights: np.ndarray) -> Mixture:
        means, covariance = _moments(precise, weights, total_scatter)
        return Mixture.from_parameters(centre, means, covariance, weights.sum(axis=0))

    mixture = maximise(memberships)
    for _ in range(steps - 1):
        # With a row for each component, NumPy's sums over the components are several times as fast.
        log_odds = mixture.slopes.T @ centred.T + mixture.intercept[:, None]
        mixture = maximise(softmax(log_odds, axis=0).T)
    return mixture
