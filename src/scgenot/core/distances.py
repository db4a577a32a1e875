"""Distances between two samples of cells."""

import numpy as np

from scgenot.core.neighbors import nearest
from scgenot.core.ot.costs import euclidean

# Entries of the distance matrix that are held at once: a few megabytes.
_TILE_ENTRIES = 2**21
_MIN_TILE_ROWS = 16
# A few neighbours vote with less noise than one, and still see fine structure.
_N_NEIGHBOURS = 5


def energy_distance(
    x: np.ndarray,
    y: np.ndarray,
    a: np.ndarray | None = None,
    b: np.ndarray | None = None,
    *,
    unbiased: bool = True,
) -> float:
    """The energy distance 2 E|x - y| - E|x - x'| - E|y - y'|, with weights `a` for `x` and `b` for `y`.

    The `unbiased` form pairs no cell with itself.
    """
    a = _normalised(a, len(x))
    b = _normalised(b, len(y))
    between = _mean_distance(x, y, a, b)
    within_x = _mean_distance_within(x, a, unbiased)
    within_y = _mean_distance_within(y, b, unbiased)
    return float(2 * between - (within_x + within_y))


def separability(x: np.ndarray, y: np.ndarray) -> float:
    """The share of each point's nearest neighbours that are of its own sample: a half for equal samples of one law."""
    points = np.vstack([x, y])
    is_x = np.arange(len(points)) < len(x)
    neighbours, _ = nearest(points, points, 1 + _N_NEIGHBOURS)
    return float(np.mean(is_x[neighbours[:, 1:]] == is_x[:, None]))


def _normalised(weights: np.ndarray | None, n_cells: int) -> np.ndarray:
    if weights is None:
        return np.full(n_cells, 1 / n_cells)
    return np.asarray(weights / weights.sum())


def _mean_distance_within(points: np.ndarray, weights: np.ndarray, unbiased: bool) -> float:
    mean = _mean_distance(points, points, weights, weights)
    if not unbiased:
        return mean
    weight_of_distinct_pairs = 1 - weights @ weights
    corrected: float = mean / max(weight_of_distinct_pairs, 1e-12)
    return corrected


def _mean_distance(x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    tile_rows = max(_MIN_TILE_ROWS, _TILE_ENTRIES // len(y))
    b = b.astype(y.dtype)
    total = 0.0
    for start in range(0, len(x), tile_rows):
        rows = slice(start, start + tile_rows)
        total += a[rows] @ (euclidean(x[rows], y) @ b)
    return float(total)
