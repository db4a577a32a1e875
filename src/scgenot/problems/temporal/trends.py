"""The expression of genes among the ancestors of each fate, over time."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from scgenot.problems.temporal.transitions import Transitions


def gene_trends(
    moves: Transitions, span: tuple[int, int], fates: pd.DataFrame, expression: pd.DataFrame, level: float
) -> pd.DataFrame:
    """`fates` is the cells at the end of `span` by their labels, and `expression` all cells by genes."""
    course = moves.course
    parts = []
    for time, ancestors in enumerate(moves.pull(fates.to_numpy(), *span), span[0]):
        rows = moves.cells(time)
        for fate, mass in zip(fates.columns, ancestors.T, strict=True):
            if not mass.any():
                continue
            values, weights = expression.to_numpy()[rows], mass / mass.sum()
            mean = weights @ values
            margin = _margin(values - mean, weights, np.arange(len(rows)), level)
            if course.replicates is not None:
                margin = np.maximum(margin, _margin(values - mean, weights, course.replicates[rows], level))
            names = {"gene": expression.columns, "fate": fate, "time": course.timeline.values[time]}
            parts.append(pd.DataFrame(names | {"mean": mean, "lower": mean - margin, "upper": mean + margin}))
    return pd.concat(parts, ignore_index=True)


def _margin(deviations: np.ndarray, weights: np.ndarray, units: np.ndarray, level: float) -> np.ndarray:
    """Half the interval of a weighted mean of independent units, by Bell and McCaffrey's (2002) sandwich."""
    unit_weights = pd.Series(weights).groupby(units).sum().to_numpy()
    unit_deviations = pd.DataFrame(weights[:, None] * deviations).groupby(units).sum().to_numpy()
    variance = (1 / np.maximum(1 - unit_weights, 1e-9)) @ unit_deviations**2
    freedom = max(1.0, 1 / (unit_weights**2).sum() - 1)
    return np.asarray(stdtrit(freedom, (1 + level) / 2) * np.sqrt(variance))
