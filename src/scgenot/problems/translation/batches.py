"""Batches within one side of a translation. An offset between them is removed, and no difference of cell types."""

import numpy as np
import pandas as pd

from scgenot._messages import examples, warn
from scgenot.core.neighbors import closest
from scgenot.core.subsample import cluster

# An offset below this share of the variance does no harm, whatever it is.
_HARMLESS = 0.05
# The cosine between two batches' structures. Batches of one tissue are near 1 at any shares, and sorted ones near 0.
_LEAST_ALIKE = 0.6
# A batch's halves need this many cells for a covariance.
_LEAST_CELLS = 20


def comparable(points: np.ndarray, batches: pd.Categorical, side: str) -> pd.Categorical:
    """The batches that vary as the others do. The rest become missing, with a warning, and are left where they are."""
    means = pd.DataFrame(points).groupby(batches.codes).transform("mean").to_numpy()
    within, shifted, odd = points - means, ((means - points.mean(axis=0)) ** 2).sum(axis=1), []
    for code, name in enumerate(batches.categories):
        own = batches.codes == code
        large = min(own.sum(), (~own).sum()) >= _LEAST_CELLS
        if large and shifted[own][0] > _HARMLESS * points.var(axis=0).sum():
            ours, theirs = _structure(within[own]), _structure(within[~own])
            # Products between independent halves leave out the noise of each.
            sizes = max(ours[0] @ ours[1], 0) * max(theirs[0] @ theirs[1], 0)
            odd += [name] * bool(ours.mean(axis=0) @ theirs.mean(axis=0) <= _LEAST_ALIKE * np.sqrt(sizes))
    if odd:
        warn(
            f"The {side}'s batches {examples(odd)} seem to hold other cell types than the rest, as sorted samples do. "
            "Removing their offset would erase that difference, so they are left as they are."
        )
    return batches.remove_categories(odd)


def _structure(centred: np.ndarray) -> np.ndarray:
    """The covariances of two halves of the cells, each less the noise that all directions share."""
    halves = [np.atleast_2d(np.cov(centred[half::2].T)) for half in (0, 1)]
    floor = np.linalg.eigvalsh(sum(halves) / 2)[(centred.shape[1] - 1) // 2] * (centred.shape[1] > 2)
    return np.array([(own - floor * np.eye(len(own))).ravel() for own in halves])


def corrected(points: np.ndarray, batches: pd.Categorical) -> np.ndarray:
    """The points, with each batch moved so that its cells lie on the same clusters as the others'.

    The first guess is the common mean. It is wrong as far as the batches' shares differ, and the clusters undo that.
    """
    rows = np.flatnonzero(batches.codes >= 0)
    if len(rows) == 0:
        return points
    own, codes = points[rows], batches.codes[rows]
    clusters = np.zeros(len(rows), int)
    for step in range(5):
        if step:
            # Clusters of all cells would each keep to one batch, so they are those of the largest.
            largest = own[codes == np.bincount(codes).argmax()]
            clusters = closest(
                own, cluster(largest, int(np.clip(len(largest) // 50, 1, 12)), np.random.default_rng(0))[0]
            )
        for _ in range(3):
            residuals = own - pd.DataFrame(own).groupby(clusters).transform("mean").to_numpy()
            own = own - pd.DataFrame(residuals).groupby(codes).transform("mean").to_numpy()
    moved = points.copy()
    moved[rows] = own
    return moved
