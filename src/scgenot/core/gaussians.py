"""Gaussian mixtures in which each component has its own full covariance."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

# A point with less of a membership than this adds nothing to a component's moments but time.
_MIN_MEMBERSHIP = 1e-4
# More components than this would need more cells than the fit takes.
_MAX_COMPONENTS = 16
# k-means runs on this many points, from this many starts, which finds any component that is large enough to use.
_N_CLUSTERED_POINTS = 4000
_N_STARTS = 3
# A component more must raise the held-out log likelihood by this many nats. The search ends after two that do not.
_MIN_GAIN = 0.01
_PATIENCE = 2


class Gaussian(NamedTuple):
    """One component, with its share of the `mass`."""

    mass: float
    mean: np.ndarray
    covariance: np.ndarray


def weighted_gaussians(points: np.ndarray, memberships: np.ndarray) -> list[Gaussian]:
    """The moments of each column of `memberships`. Raises ``LinAlgError`` if one has too few points for them."""
    gaussians = []
    for membership in memberships.T:
        rows = np.flatnonzero(membership > _MIN_MEMBERSHIP)
        if len(rows) <= points.shape[1]:
            raise np.linalg.LinAlgError("A component has too few points for a covariance.")
        members = points[rows]
        weights = (membership[rows] / membership[rows].sum()).astype(np.float32)
        mean = weights @ members
        deviations = (members - mean) * np.sqrt(weights)[:, None]
        covariance = deviations.T @ deviations
        gaussians.append(Gaussian(float(membership.mean()), mean.astype(np.float64), covariance.astype(np.float64)))
    return gaussians


def log_density(points: np.ndarray, mean: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Up to a constant of the dimension, under a Gaussian whose covariance has the Cholesky factor `root`."""
    whitening = np.linalg.inv(root).T.astype(np.float32)
    whitened = (points - mean.astype(np.float32)) @ whitening
    log_determinant = np.log(np.diag(root)).sum(dtype=np.float64)
    return np.asarray(-np.einsum("ij,ij->i", whitened, whitened) / 2 - log_determinant)


def fit_mixture(points: np.ndarray, held_out: np.ndarray, rng: np.random.Generator) -> list[Gaussian]:
    """The Gaussians of the k-means partition that explains the `held_out` points best."""
    from sklearn.cluster import KMeans

    best = weighted_gaussians(points, np.ones((len(points), 1)))
    best_score = _log_likelihood(best, held_out)
    for n_components in range(2, _MAX_COMPONENTS + 1):
        if n_components > len(best) + _PATIENCE:
            break
        kmeans = KMeans(n_components, n_init=_N_STARTS, random_state=int(rng.integers(2**31)))
        labels = kmeans.fit(points[:_N_CLUSTERED_POINTS]).predict(points)
        try:
            mixture = weighted_gaussians(points, np.eye(n_components)[labels])
            score = _log_likelihood(mixture, held_out)
        except np.linalg.LinAlgError:
            break
        if score > best_score + _MIN_GAIN:
            best = mixture
            best_score = score
    return best


def sample_mixture(mixture: list[Gaussian], n_points: int, rng: np.random.Generator) -> np.ndarray:
    """About `n_points` draws, of which each component has its share."""
    parts = []
    for mass, mean, covariance in mixture:
        parts.append(rng.multivariate_normal(mean, covariance, round(n_points * mass), method="cholesky"))
    return np.vstack(parts, dtype=np.float32)


def _log_likelihood(mixture: list[Gaussian], points: np.ndarray) -> float:
    terms = []
    for mass, mean, covariance in mixture:
        terms.append(np.log(mass) + log_density(points, mean, np.linalg.cholesky(covariance)))
    return float(logsumexp(terms, axis=0).mean())
