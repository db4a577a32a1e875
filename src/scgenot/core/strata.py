"""Subsamples that keep every population, rare ones too, at its true mass."""

import numpy as np

from scgenot.core.neighbors import closest, nearest

_SURVEYED = 30_000


def cluster(points: np.ndarray, k: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Centres and labels of a quick k-means with at most `k` clusters.

    Half of the seeds are farthest points, so that a small population of its own gets a cluster.
    """
    survey = points[rng.permutation(len(points))[:_SURVEYED]]
    seeds = list(range(min((k + 1) // 2, len(survey))))
    gap = nearest(survey, survey[seeds])[1][:, 0] ** 2
    while len(seeds) < k and gap.max() > 0:
        seeds.append(int(gap.argmax()))
        difference = survey - survey[seeds[-1]]
        gap = np.minimum(gap, np.einsum("ij,ij->i", difference, difference))
    centres = survey[seeds]
    for _ in range(4):
        labels = closest(survey, centres)
        centres = np.stack([survey[labels == label].mean(axis=0) for label in np.unique(labels)])
    used, labels = np.unique(closest(points, centres), return_inverse=True)
    return centres[used], labels


def spread_subset(points: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Sorted indices of `size` points, with each cluster in proportion."""
    if size >= len(points) or size == 0:
        return np.arange(min(size, len(points)))
    labels = cluster(points, int(np.clip(size // 4, 1, 32)), rng)[1]
    order = np.lexsort((rng.random(len(points)), labels))
    return np.sort(order[((np.arange(size) + rng.random()) * len(points) / size).astype(int)])


class Strata:
    """Deals successive weighted subsets of at most `size` points, which cover all points in time.

    Each cluster carries its exact mass in every subset. In a plain random subset the shares of two sides differ by
    chance, and a balanced plan must then move the difference between unrelated populations.
    """

    def __init__(self, points: np.ndarray, weights: np.ndarray, size: int, rng: np.random.Generator) -> None:
        self.weights = weights / weights.sum()
        if len(points) <= size:
            self.members, self.quotas = [np.arange(len(points))], np.array([len(points)])
            return
        labels = cluster(points, int(np.clip(size // 32, 1, 64)), rng)[1]
        counts = np.bincount(labels)
        self.members = [rng.permutation(np.flatnonzero(labels == label)) for label in range(len(counts))]
        floor = np.minimum(counts, max(1, size // (3 * len(counts))))
        shares = np.cumsum(counts - floor) / (counts - floor).sum() * (size - floor.sum())
        self.quotas = np.minimum(counts, floor + np.diff(np.round(shares), prepend=0).astype(int))

    def deal(self, turn: int) -> tuple[np.ndarray, np.ndarray]:
        """Indices of subset number `turn`, and weights that sum to 1."""
        indices, weights = [], []
        for members, quota in zip(self.members, self.quotas, strict=True):
            chosen = members[(turn * quota + np.arange(quota)) % len(members)]
            indices.append(chosen)
            weights.append(self.weights[chosen] * self.weights[members].sum() / self.weights[chosen].sum())
        return np.concatenate(indices), np.concatenate(weights)
