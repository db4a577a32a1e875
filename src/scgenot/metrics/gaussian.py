"""Scores against a plan whose moments are known."""

from typing import Any

import numpy as np

from scgenot._checks import as_points, as_samples


def bures_wasserstein(mean_a: Any, cov_a: Any, mean_b: Any, cov_b: Any) -> float:
    """The squared 2-Wasserstein distance between two Gaussians."""
    cov_a, cov_b = np.atleast_2d(cov_a).astype(np.float64), np.atleast_2d(cov_b).astype(np.float64)
    values, vectors = np.linalg.eigh(cov_a)
    root = vectors * np.sqrt(np.maximum(values, 0))
    overlap = np.sqrt(np.maximum(np.linalg.eigvalsh(root.T @ cov_b @ root), 0)).sum()
    shift = np.sum((np.asarray(mean_a, np.float64) - mean_b) ** 2)
    return max(0.0, float(shift + np.trace(cov_a) + np.trace(cov_b) - 2 * overlap))


def bw_uvp(samples: Any, mean: Any, cov: Any) -> float:
    """BW²-UVP: the distance from a Gaussian fit of `samples` to the true moments, in percent of the true variance.

    To score a plan, give each source point and its sampled partner side by side in one row.
    """
    points = as_points(samples, "samples", columns=np.size(mean), dtype=np.float64)
    return 100 * bures_wasserstein(points.mean(axis=0), np.cov(points.T), mean, cov) / np.trace(np.atleast_2d(cov))


def cbw_uvp(samples: Any, means: Any, covs: Any, total_variance: float) -> float:
    """Conditional BW²-UVP, averaged over inputs, in percent of the target's `total_variance`.

    `samples` is inputs by samples by dimensions; `means` and `covs` are the true moments of each input, or `covs` is
    one matrix for all. A finite sample has a floor, so score an exact sampler beside the model.
    """
    samples = as_samples(samples)
    n, _, d = samples.shape
    parts = zip(samples, np.reshape(means, (n, d)), np.broadcast_to(covs, (n, d, d)), strict=True)
    distances = [bures_wasserstein(own.mean(axis=0), np.cov(own.T), mean, cov) for own, mean, cov in parts]
    return float(100 * np.mean(distances) / total_variance)
