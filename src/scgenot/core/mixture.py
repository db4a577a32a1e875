"""Mixtures of Gaussians with one covariance: soft populations that extend to any cells."""

import numpy as np
from scipy.special import softmax

from scgenot._records import record
from scgenot.core.subsample import cluster


@record("mixture")
class Mixture:
    """With one covariance, the log odds of the components are linear in a cell's offset from `centre`."""

    centre: np.ndarray
    slopes: np.ndarray
    intercept: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, memberships: np.ndarray, shares: np.ndarray | None = None) -> "Mixture":
        """The mixture that these memberships imply, with its own weights or else with `shares`."""
        centre = points.mean(axis=0)
        means, covariance = moments(points - centre, memberships)
        return cls.at(centre, means, covariance, memberships.sum(axis=0) if shares is None else shares)

    @classmethod
    def at(cls, centre: np.ndarray, means: np.ndarray, covariance: np.ndarray, shares: np.ndarray) -> "Mixture":
        """The mixture whose components lie at `centre` plus `means`."""
        slopes = np.linalg.solve(covariance, means.T)
        intercept = np.log(shares / shares.sum() + 1e-9) - (means.T * slopes).sum(axis=0) / 2
        return cls(centre.astype(np.float32), slopes.astype(np.float32), intercept.astype(np.float32))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Each point's probabilities of the components."""
        return np.asarray(softmax((points - self.centre) @ self.slopes + self.intercept, axis=-1))


def moments(centred: np.ndarray, memberships: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The components' means, and their common covariance, drawn towards its diagonal where cells are few."""
    centred, (n, d) = centred.astype(np.float64), centred.shape
    sizes = memberships.sum(axis=0, dtype=np.float64) + 1e-6
    means, second = memberships.T @ centred / sizes[:, None], centred.T @ centred
    within, blend = (second - (means.T * sizes) @ means) / n, d / (n + d)
    # The floor keeps constant features, and components of identical cells, from making it singular.
    floor = 1e-4 * second.diagonal() / n + (1e-9 * second.trace() / n or 1.0)
    return means, (1 - blend) * within + np.diag(blend * np.maximum(within.diagonal(), 0) + floor)


def refine(points: np.ndarray, memberships: np.ndarray, steps: int = 10) -> Mixture:
    """Take a few EM steps from these memberships. Run to the end, components would forget where they began."""
    for _ in range(steps - 1):
        memberships = Mixture.of(points, memberships)(points)
    return Mixture.of(points, memberships)


def partition(points: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Memberships, in zeros and ones, of at most `k` clusters."""
    labels = cluster(points, k, rng)[1]
    return np.asarray(np.eye(labels.max() + 1, dtype=np.float32)[labels])
