"""The bootstrap and permutations, with cells or with whole replicates as the unit."""

from collections.abc import Iterator

import numpy as np


def bootstrap(units: np.ndarray, n_draws: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Weights of the rows, for each of `n_draws` resamples of the `units` that they belong to.

    Of n units n - 1 are drawn, which gives a mean its right variance also where units are few (Rao and Wu 1988).
    """
    _, unit_of_row = np.unique(units, return_inverse=True)
    n_units = unit_of_row.max() + 1
    n_drawn = max(1, n_units - 1)
    for _ in range(n_draws):
        counts = np.bincount(rng.integers(n_units, size=n_drawn), minlength=n_units)
        yield counts[unit_of_row] * n_units / n_drawn


def permutation_pvalue(observed: float, null: np.ndarray) -> float:
    """The chance of a value as large as `observed`, which counts as a permutation too (Phipson and Smyth 2010)."""
    return float((1 + np.count_nonzero(null >= observed)) / (1 + len(null)))
