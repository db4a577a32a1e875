"""Multiple testing: false discovery rates, and one p-value for several tests."""

import numpy as np

#: The false discovery rate at which an effect, a gene or a change of proportions is reported.
FDR = 0.05


def benjamini_hochberg(pvalues: np.ndarray) -> np.ndarray:
    """Benjamini-Hochberg adjusted p-values, over all entries of an array of any shape.

    A test that did not run is NaN. It stays NaN, and does not count towards the number of tests.
    """
    # SciPy has this too, but its module takes half a second to import.
    adjusted = np.full(pvalues.size, np.nan)
    tested = np.flatnonzero(np.isfinite(pvalues))
    largest_first = tested[np.argsort(-pvalues.ravel()[tested])]
    ranks = np.arange(len(tested), 0, -1)
    adjusted[largest_first] = np.minimum.accumulate(pvalues.ravel()[largest_first] * len(tested) / ranks)
    return adjusted.reshape(pvalues.shape)


def simes_pvalue(pvalues: np.ndarray) -> float:
    """Simes's test of the global null hypothesis that none of several features has an effect.

    Its p-value equals the smallest Benjamini-Hochberg adjusted p-value.
    """
    return float(benjamini_hochberg(pvalues).min())


def pvalues_from_bayes_factors(log_bayes_factors: np.ndarray) -> np.ndarray:
    """Conservative p-values from Bayes factors, by Markov's inequality.

    Under the null hypothesis a Bayes factor has the mean 1 (it is an e-value), so its inverse is a valid p-value.
    """
    evidence = np.maximum(log_bayes_factors, 0)
    return np.asarray(np.exp(-evidence))
