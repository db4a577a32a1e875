"""Clustering, and stratified subsamples that keep every population, rare ones too, at its true proportion."""

import numpy as np
from scipy import sparse

from scgenot.core.neighbors import closest, nearest

#: Indices of cells, and their weights, which sum to 1.
Batch = tuple[np.ndarray, np.ndarray]

# Cells on which k-means is fitted. A population of one cell in a thousand has thirty cells among these.
_SUBSAMPLE_SIZE = 30_000
# The clusters only have to be compact, not converged.
_N_LLOYD_ITERATIONS = 4
# A subset has one stratum for this many of its cells, and at most so many strata.
_SUBSET_CELLS_PER_STRATUM = 4
_MAX_SUBSET_STRATA = 32
# The same for a minibatch.
_BATCH_CELLS_PER_STRATUM = 32
_MAX_BATCH_STRATA = 64
# One place in this many of a minibatch is shared out equally among its strata, and the rest by their sizes.
_EQUAL_ALLOCATION_DIVISOR = 3


def sort_key(points: np.ndarray) -> np.ndarray:
    """A number for each point that depends on its values alone: its projection on a fixed direction."""
    direction = np.cos(1.0 + np.arange(points.shape[1]))
    return np.asarray(np.einsum("ij,j->i", points, direction))


def subsample(points: np.ndarray, most: int | None, rng: np.random.Generator) -> np.ndarray:
    """The rows of at most `most` points, in random order. Their values decide which, so row order cannot matter."""
    canonical_order = np.argsort(sort_key(points), kind="stable")
    return rng.permutation(canonical_order)[:most]


def cluster(points: np.ndarray, k: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A quick k-means: the centres of at most `k` clusters, none of them empty, and each point's label."""
    training = points[subsample(points, _SUBSAMPLE_SIZE, rng)]
    centres = training[_seeds(training, k)]
    for _ in range(_N_LLOYD_ITERATIONS):
        centres = _cluster_means(training, closest(training, centres))
    labels = closest(points, centres)
    is_occupied = np.bincount(labels, minlength=len(centres)) > 0
    return centres[is_occupied], (is_occupied.cumsum() - 1)[labels]


def _cluster_means(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The mean of each cluster that has any points."""
    sizes = np.bincount(labels)
    n_points = len(points)
    one_hot = sparse.csc_array((np.ones(n_points, points.dtype), labels, np.arange(n_points + 1)))
    return np.asarray((one_hot @ points)[sizes > 0] / sizes[sizes > 0, None], points.dtype)


def _seeds(shuffled: np.ndarray, k: int) -> list[int]:
    """The rows of the initial centres.

    Half are random. The rest come from farthest-point sampling, so that a small distinct population gets a cluster.
    """
    n_random = min((k + 1) // 2, len(shuffled))
    seeds = list(range(n_random))
    _, distances = nearest(shuffled, shuffled[seeds])
    sq_distances = distances[:, 0] ** 2
    while len(seeds) < k and sq_distances.max() > 0:
        farthest = int(sq_distances.argmax())
        seeds.append(farthest)
        offsets = shuffled - shuffled[farthest]
        sq_distances = np.minimum(sq_distances, np.einsum("ij,ij->i", offsets, offsets))
    return seeds


def stratified_subset(points: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """The rows of a systematic sample of `size` points, in which each cluster has its proportion.

    The rows are sorted by cluster, so any evenly spaced pick from them is stratified too.
    """
    order = subsample(points, None, rng)
    if size > 0:
        n_strata = int(np.clip(size // _SUBSET_CELLS_PER_STRATUM, 1, _MAX_SUBSET_STRATA))
        _, strata = cluster(points, n_strata, rng)
        order = order[np.argsort(strata[order], kind="stable")]
    if size >= len(points):
        return order
    positions = (np.arange(size) + rng.random()) * len(points) / max(size, 1)
    return np.asarray(order[positions.astype(int)])


class StratifiedBatches:
    """Successive weighted minibatches of at most `size` points, which cover all points in time.

    Each cluster carries its exact total weight in every minibatch. In plain random minibatches the proportions of two
    sides differ by chance, and a balanced plan must then move the difference between unrelated populations.
    """

    def __init__(self, points: np.ndarray, weights: np.ndarray, size: int, rng: np.random.Generator) -> None:
        self.weights = weights / weights.sum()
        if len(points) <= size:
            self.strata = [np.arange(len(points))]
            self.quotas = np.array([len(points)])
            return

        n_strata = int(np.clip(size // _BATCH_CELLS_PER_STRATUM, 1, _MAX_BATCH_STRATA))
        _, labels = cluster(points, n_strata, rng)
        counts = np.bincount(labels)
        shuffled = subsample(points, None, rng)
        by_stratum = shuffled[np.argsort(labels[shuffled], kind="stable")]
        self.strata = np.split(by_stratum, np.cumsum(counts)[:-1])
        self.quotas = _allocate(counts, size)

    def batch(self, turn: int) -> Batch:
        """Minibatch number `turn`."""
        indices = []
        weights = []
        for members, quota in zip(self.strata, self.quotas, strict=True):
            positions = (turn * quota + np.arange(quota)) % len(members)
            chosen = members[positions]
            chosen_weights = self.weights[chosen]
            stratum_weight = self.weights[members].sum()
            indices.append(chosen)
            weights.append(chosen_weights * stratum_weight / chosen_weights.sum())
        return np.concatenate(indices), np.concatenate(weights)


def _allocate(counts: np.ndarray, size: int) -> np.ndarray:
    """How many of `size` places each stratum gets: an equal minimum, and the rest in proportion to its cells."""
    equal_places = size // (_EQUAL_ALLOCATION_DIVISOR * len(counts))
    minimum = np.minimum(counts, max(1, equal_places))
    remaining_cells = counts - minimum
    remaining_places = size - minimum.sum()
    # Rounding the running total makes the places add up.
    running_total = np.cumsum(remaining_cells) / remaining_cells.sum() * remaining_places
    proportional = np.diff(np.round(running_total), prepend=0).astype(int)
    return np.asarray(np.minimum(counts, minimum + proportional))
