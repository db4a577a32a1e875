"""Scores that need the true partner of each cell."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scgenot._checks import as_points

_TILE = 2**21


def foscttm(predicted: ArrayLike, true: ArrayLike, *, per_cell: bool = False) -> Any:
    """The fraction of samples closer than the true match: 0 is perfect, 0.5 is chance.

    For each cell, this is the share of other cells that lie closer to its prediction than its true partner does,
    averaged with the same share in the other direction. A tie counts as a half. Memory is linear in the cells.

    Parameters
    ----------
    predicted, true
        Row i of `true` is the partner of row i of `predicted`.
    per_cell
        Return each cell's score, and not their mean.

    Returns
    -------
    The mean score, or each cell's.

    Examples
    --------
    >>> foscttm([[0.0], [1.0], [5.0]], [[0.1], [1.2], [4.0]])
    0.0
    """
    predicted, true = as_points(predicted, "predicted", dtype=np.float64), as_points(true, "true", dtype=np.float64)
    n = len(true)
    if predicted.shape != true.shape or n < 2:
        raise ValueError(
            f"predicted and true must hold the same two or more cells in the same space, but their shapes are "
            f"{predicted.shape} and {true.shape}."
        )
    centre = true.mean(axis=0)
    predicted, true = predicted - centre, true - centre
    p_square, t_square = (predicted**2).sum(axis=1), (true**2).sum(axis=1)
    to_partner = ((predicted - true) ** 2).sum(axis=1)
    # Distances that differ only by rounding are a tie.
    margin = 1e-12 * (p_square + t_square + t_square.mean()) + 1e-300
    left, right = np.column_stack([-2 * predicted, p_square, np.ones(n)]), np.vstack([true.T, np.ones(n), t_square])
    # A closer cell is counted under both limits, and a tie under one.
    halves, step = np.zeros(n), max(16, _TILE // n)
    for start in range(0, n, step):
        rows = slice(start, start + step)
        distances = left[rows] @ right
        np.fill_diagonal(distances[:, rows], np.inf)
        for limit in (to_partner - margin, to_partner + margin):
            halves[rows] += np.count_nonzero(distances < limit[rows, None], axis=1)
            halves += np.count_nonzero(distances < limit, axis=0)
    scores = halves / (4 * (n - 1))
    return scores if per_cell else float(scores.mean())
