"""The test between two arms, with the replicate as its unit: a linear mixed model on each sample's mean.

The mean of a sample of n cells varies by σ²(ρ + 1/n), where σ² is the variance between cells and ρσ² that between
replicates. A few replicates say little about ρ, so every feature is tested under each of a grid of values, which are
weighted by their restricted likelihood and by what similar features show.
"""

from dataclasses import dataclass

import numpy as np

from scgenot.stats.errors import Estimate, posterior

# The grid ends at replicates that differ by ten times the spread of their cells.
_LARGEST_RATIO = 100
_GRID_POINTS = 20


@dataclass(frozen=True)
class Samples:
    """Samples by features: the `means` of their cells, and the `squares` of the cells' deviations from those, summed.

    A sample has so many cells as `sizes` says, is `treated` or not, and is compared within its block.
    """

    means: np.ndarray
    squares: np.ndarray
    sizes: np.ndarray
    treated: np.ndarray
    blocks: np.ndarray

    def take(self, rows: np.ndarray) -> "Samples":
        """Some of the samples."""
        return Samples(self.means[rows], self.squares[rows], self.sizes[rows], self.treated[rows], self.blocks[rows])


@dataclass(frozen=True)
class Difference:
    """Treated less control. It is the sum of the samples' means times their `coefficients`, samples by features."""

    estimate: Estimate
    coefficients: np.ndarray


def difference(samples: Samples, *, replicates: bool) -> Difference:
    """Compare the arms within blocks. Unless the samples are `replicates`, all their cells count as independent."""
    in_block = samples.blocks[:, None] == np.unique(samples.blocks)
    design = np.column_stack([samples.treated, in_block]).astype(np.float64)
    return _fit(samples, design, _ratios(samples, replicates), _unequal_variances(samples))


def mean(samples: Samples, *, replicates: bool) -> Estimate:
    """The mean of the population that the samples come from."""
    design = np.ones((len(samples.sizes), 1))
    return _fit(samples, design, _ratios(samples, replicates), 1.0).estimate


def _ratios(samples: Samples, replicates: bool) -> np.ndarray:
    """Values of ρ that are evenly spaced in the logarithm of a typical sample's variance, as a t test assumes."""
    if not replicates:
        return np.zeros(1)
    sampling = 1 / np.median(samples.sizes)
    return np.asarray(np.geomspace(sampling, _LARGEST_RATIO, _GRID_POINTS) - sampling)


def _fit(samples: Samples, design: np.ndarray, ratios: np.ndarray, inflation: np.ndarray | float) -> Difference:
    """Estimate the first column of `design` under each of the `ratios`, and average over them."""
    means = samples.means.astype(np.float64)
    within = samples.squares.sum(axis=0, dtype=np.float64)
    freedom = max(1.0, samples.sizes.sum() - design.shape[1])
    scales = ratios[:, None] + 1 / samples.sizes
    coefficients = np.empty(scales.shape)
    variances = np.empty((len(ratios), means.shape[1]))
    log_likelihood = np.empty(variances.shape)
    for k, scale in enumerate(scales):
        information = design.T @ (design / scale[:, None])
        solver = np.linalg.solve(information, design.T / scale)
        residuals = means - design @ (solver @ means)
        coefficients[k] = solver[0]
        between = (1 / scale) @ residuals**2
        variances[k] = (within + between) / freedom
        determinants = np.log(scale).sum() + np.linalg.slogdet(information)[1]
        log_likelihood[k] = -(determinants + freedom * np.log(variances[k] + 1e-300)) / 2
    if len(ratios) > 1:
        # The last ratio stands for all larger ones, as where the cells of each sample are all alike.
        variances[-1] = np.maximum(variances[-1], between / max(1, len(design) - design.shape[1]))

    weights = posterior(log_likelihood, np.argsort(within, kind="stable"))
    averaged = coefficients.T @ weights
    value = (averaged * means).sum(axis=0)
    # Rounding must not make a finding of a feature that does not vary.
    value[np.abs(value) <= 1e-6 * np.abs(means).max(axis=0)] = 0
    errors = np.sqrt(inflation * variances * (scales @ averaged**2))
    return Difference(Estimate(value, errors, weights, freedom), averaged)


def _unequal_variances(samples: Samples) -> np.ndarray:
    """The factor by which Welch's variance of the difference exceeds the pooled one, where it does.

    For sparse counts in arms of unequal size each fails on one side: the pooled variance where the small arm has a
    count by chance, and Welch's where it has none.
    """
    arms = (samples.treated, ~samples.treated)
    sizes = np.array([samples.sizes[arm].sum() for arm in arms])
    freedom = np.maximum(sizes - [arm.sum() for arm in arms], 1)
    squares = np.array([samples.squares[arm].sum(axis=0, dtype=np.float64) for arm in arms])
    pooled = squares.sum(axis=0) / freedom.sum() * (1 / sizes).sum()
    welch = (1 / (sizes * freedom)) @ squares
    return np.asarray(np.maximum(1, welch / np.maximum(pooled, 1e-300)))
