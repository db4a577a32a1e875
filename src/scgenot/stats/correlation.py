"""Correlations of many pairs of columns at once."""

import numpy as np


def column_correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Pearson's r of each column of `first` with the same column of `second`; 0 if either is constant."""
    first = first - first.mean(axis=0)
    second = second - second.mean(axis=0)
    lengths = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    return np.asarray((first * second).sum(axis=0) / np.maximum(lengths, 1e-12))
