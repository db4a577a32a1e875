"""How widely each cell's samples scatter."""

from typing import Any

import numpy as np

from scgenot._checks import as_points, as_samples
from scgenot.core.costs import unit_rows


def uncertainty(samples: Any, total_variance: float) -> np.ndarray:
    """The variance of each cell's samples, as a share of the target's `total_variance`."""
    return as_samples(samples).var(axis=1, ddof=1).sum(axis=1) / (total_variance or 1.0)


def cos_var(samples: Any, *, origin: Any = None) -> np.ndarray:
    """For each cell, the variance of the cosines between its samples and their mean.

    `samples` is cells by samples by dimensions. With `origin`, the cells' own positions, displacements are compared.
    """
    samples = as_samples(samples)
    if origin is not None:
        samples = samples - as_points(origin, "origin", columns=samples.shape[2])[:, None]
    return np.einsum("ikd,id->ik", unit_rows(samples), unit_rows(samples.mean(axis=1))).var(axis=1)
