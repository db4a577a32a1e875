"""Scores against a plan whose moments are known."""

import numpy as np
from numpy.typing import ArrayLike

from scgenot._checks import as_points, as_samples


def bures_wasserstein(mean_a: ArrayLike, cov_a: ArrayLike, mean_b: ArrayLike, cov_b: ArrayLike) -> float:
    """The squared 2-Wasserstein distance between two Gaussians.

    Parameters
    ----------
    mean_a, cov_a, mean_b, cov_b
        Their means and covariances.

    Returns
    -------
    The squared distance.

    Examples
    --------
    >>> import scgenot as sg
    >>> sg.metrics.bures_wasserstein([0], [[1]], [3], [[4]])
    10.0
    """
    cov_a, cov_b = np.atleast_2d(cov_a).astype(np.float64), np.atleast_2d(cov_b).astype(np.float64)
    values, vectors = np.linalg.eigh(cov_a)
    root = vectors * np.sqrt(np.maximum(values, 0))
    overlap = np.sqrt(np.maximum(np.linalg.eigvalsh(root.T @ cov_b @ root), 0)).sum()
    shift = np.sum((np.asarray(mean_a, np.float64) - np.asarray(mean_b)) ** 2)
    return max(0.0, float(shift + np.trace(cov_a) + np.trace(cov_b) - 2 * overlap))


def bw_uvp(samples: ArrayLike, mean: ArrayLike, cov: ArrayLike) -> float:
    """BW²-UVP: the distance from a Gaussian fit of samples to the true moments.

    Parameters
    ----------
    samples
        Points by dimensions. To score a plan, give each source point and its sampled partner in one row.
    mean, cov
        The true moments.

    Returns
    -------
    The distance, in percent of the true variance.

    Examples
    --------
    >>> import scgenot as sg
    >>> float(sg.metrics.bw_uvp([0, 1, 2], [0], [[4]]))
    50.0
    """
    points = as_points(samples, "samples", columns=np.size(mean), dtype=np.float64)
    return float(
        100 * bures_wasserstein(points.mean(axis=0), np.cov(points.T), mean, cov) / np.trace(np.atleast_2d(cov))
    )


def cbw_uvp(samples: ArrayLike, means: ArrayLike, covs: ArrayLike, total_variance: float) -> float:
    """Conditional BW²-UVP. A finite sample has a floor, so score an exact sampler beside the model.

    Parameters
    ----------
    samples
        Cells by samples by dimensions.
    means, covs
        The true moments for each cell; `covs` may be one matrix for all.
    total_variance
        That of the target.

    Returns
    -------
    The mean distance, in percent of `total_variance`.

    Examples
    --------
    >>> import scgenot as sg
    >>> sg.metrics.cbw_uvp([[[0], [1], [2]]], [[0]], [[4]], 10)
    20.0
    """
    samples = as_samples(samples)
    n, _, d = samples.shape
    parts = zip(samples, np.reshape(means, (n, d)), np.broadcast_to(covs, (n, d, d)), strict=True)
    distances = [bures_wasserstein(own.mean(axis=0), np.cov(own.T), mean, cov) for own, mean, cov in parts]
    return float(100 * np.mean(distances) / total_variance)
