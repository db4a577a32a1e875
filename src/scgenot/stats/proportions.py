"""Intervals and tests for shares of cells."""

import numpy as np
from scipy.special import bdtr, ndtri

from scgenot.stats.errors import Estimate, check_level


def wilson(shares: np.ndarray, n_cells: np.ndarray | float, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's interval for shares among so many independent cells."""
    pull = ndtri((1 + check_level(level)) / 2) ** 2 / n_cells
    centre = (shares + pull / 2) / (1 + pull)
    margin = np.sqrt(pull * shares * (1 - shares) + pull**2 / 4) / (1 + pull)
    return np.clip(centre - margin, 0, shares), np.clip(centre + margin, shares, 1)


def interval(estimate: Estimate, n_cells: np.ndarray | float, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's interval, for the number of independent cells that would be as precise (Korn and Graubard 1998)."""
    shares = np.clip(estimate.value, 0, 1)
    variance = (estimate.margin(level) / ndtri((1 + level) / 2)) ** 2
    between_cells = shares * (1 - shares)
    varies = (variance > 0) & (between_cells > 0)
    effective = np.divide(between_cells, variance, out=np.full(len(shares), n_cells, float), where=varies)
    return wilson(shares, np.minimum(effective, n_cells), level)


def fewer_than(counts: np.ndarray, n_cells: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Binomial p-values against `counts` among `n_cells` being at least these `shares`."""
    return np.asarray(bdtr(counts, n_cells, shares))
