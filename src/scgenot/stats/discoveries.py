"""False discovery rates."""

import numpy as np

#: The false discovery rate at which an effect, a gene or a change of shares is reported.
FDR = 0.05


def qvalues(pvalues: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjusted p-values, over all entries. A test that did not run is NaN, and stays so."""
    from scipy.stats import false_discovery_control

    adjusted = np.full(pvalues.shape, np.nan)
    tested = np.isfinite(pvalues)
    adjusted[tested] = false_discovery_control(pvalues[tested])
    return adjusted


def any_effect(pvalues: np.ndarray) -> float:
    """Simes's p-value against no effect in any of several features."""
    return float(qvalues(pvalues).min())


def pvalues_of_evidence(log_bayes_factors: np.ndarray) -> np.ndarray:
    """Without an effect a Bayes factor has the mean 1, so its inverse is a cautious p-value (Markov's inequality)."""
    return np.asarray(np.exp(-np.maximum(log_bayes_factors, 0)))
