"""Estimates with errors whose size is itself uncertain, and the p-values and intervals that follow."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax, stdtr, stdtrit

# Enough features to show the distribution of their variances, and few enough to follow its trend with expression.
_FEATURES_A_BIN = 200
# Features are correlated, so fewer than these say less than a flat prior, and many more leave it next to no weight.
_FEW_FEATURES = 30
_EM_STEPS = 50
# The errors that a prediction may have, relative to its own size.
_SCALES = np.geomspace(0.03, 30, 20)


def check_level(level: float) -> float:
    """Refuse a level that no interval can have."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level!r}.")
    return level


@dataclass(frozen=True)
class Estimate:
    """A value for each feature, whose error is a mixture of t distributions.

    `errors` is candidates by features: the standard errors that the data leave possible, and `weights` their
    probabilities. `freedom` is the degrees of freedom of each candidate.
    """

    value: np.ndarray
    errors: np.ndarray
    weights: np.ndarray
    freedom: float

    def take(self, columns: np.ndarray) -> "Estimate":
        """The estimate of some features."""
        return Estimate(self.value[columns], self.errors[:, columns], self.weights[:, columns], self.freedom)

    def widened(self, error: np.ndarray) -> "Estimate":
        """The same with a further, independent error."""
        return Estimate(self.value, np.hypot(self.errors, error), self.weights, self.freedom)

    def pvalues(self) -> np.ndarray:
        """Two-sided p-values against a true value of 0."""
        return np.asarray(np.minimum(self._beyond(np.abs(self.value), np.arange(len(self.value))), 1))

    def margin(self, level: float) -> np.ndarray:
        """Half the width of the interval that holds the true value with the probability `level`."""
        margins = stdtrit(self.freedom, (1 + check_level(level)) / 2) * self.errors
        narrowest = margins.min(axis=0)
        widest = margins.max(axis=0)
        mixed = np.flatnonzero(widest > narrowest)
        if len(mixed):
            from scipy.optimize.elementwise import find_root

            def excess(distance: np.ndarray, columns: np.ndarray) -> np.ndarray:
                return np.asarray(self._beyond(distance, columns.astype(int)) - (1 - level))

            bracket = (narrowest[mixed] / 2, 2 * widest[mixed])
            widest[mixed] = find_root(excess, bracket, args=(mixed,), tolerances={"xrtol": 1e-6}).x
        return np.asarray(widest)

    def _beyond(self, distance: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The chance of an error larger than `distance`, for these features."""
        scores = distance / np.maximum(self.errors[:, columns], 1e-30)
        return np.asarray((self.weights[:, columns] * 2 * stdtr(self.freedom, -scores)).sum(axis=0))


def from_left_out(predicted: np.ndarray, mean_squares: np.ndarray, n_cases: int, noise: np.ndarray) -> Estimate:
    """A prediction whose errors had these `mean_squares` when `n_cases` known cases were left out and predicted.

    `noise` is the size of an error that sampling alone makes.
    """
    scale = np.hypot(predicted, noise) + 1e-30
    candidates = _SCALES[:, None] * scale
    log_likelihood = -n_cases * (np.log(candidates) + mean_squares / candidates**2 / 2)
    weights = posterior(log_likelihood, np.argsort(np.abs(predicted), kind="stable"))
    # Features err together, so the size of the next case's errors is known from the cases and not from the features.
    # Below three degrees of freedom an error would have no variance.
    return Estimate(predicted, candidates, weights, max(n_cases, 3))


def posterior(log_likelihood: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Each feature's probabilities of some candidates, under a prior that is learnt from similar features.

    `log_likelihood` is candidates by features, and features that are neighbours in `order` are similar. The prior is
    the nonparametric one of empirical Bayes (Kiefer and Wolfowitz 1956), so it keeps a tail where some features are
    far more variable than the rest. A feature does not count towards its own prior, and a lone one gets a flat prior.
    """
    likelihood = softmax(log_likelihood, axis=0)
    if len(likelihood) == 1:
        return np.asarray(likelihood)
    weights = np.empty(likelihood.shape)
    for similar in np.array_split(order, max(1, len(order) // _FEATURES_A_BIN)):
        part = likelihood[:, similar]
        flat = (_FEW_FEATURES / len(similar)) ** 2 / len(part)
        counts = np.ones(len(part))
        for _ in range(_EM_STEPS):
            shares = counts[:, None] * part / (counts @ part)
            counts = shares.sum(axis=1) + flat
        joint = np.maximum(counts[:, None] - shares, flat) * part
        weights[:, similar] = joint / joint.sum(axis=0)
    return weights
