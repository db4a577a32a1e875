"""Intervals and expected accuracies, from the errors on simulated slides."""

import numpy as np

from scgenot._records import record
from scgenot.constants import spots as constants
from scgenot.problems.mapping.spots.signatures import shares
from scgenot.problems.mapping.spots.simulation import SimulatedSlide
from scgenot.stats.correlation import column_correlations

# True proportions are told apart to this many steps from 0 to 1.
_TRUTH_STEPS = 100


@record("spot_intervals")
class IntervalTable:
    """The range of true proportions behind an estimate.

    Attributes
    ----------
    depths
        The numbers of marker counts that the table is for, in rising order from 0.
    lower, upper
        The limits, by depth, type and the square root of the estimate.
    """

    depths: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def __call__(self, estimates: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The limits of these `estimates`, given the `depths` behind them. All are spots by types."""
        levels = np.interp(np.log1p(depths), np.log1p(self.depths), np.arange(len(self.depths)))
        points = _table_points(estimates, self.lower.shape[2])
        lower = _look_up(self.lower, levels, points)
        upper = _look_up(self.upper, levels, points)
        return np.minimum(lower, estimates), np.maximum(upper, estimates)


def fit_intervals(slides: list[SimulatedSlide], rng: np.random.Generator) -> IntervalTable:
    """Tabulate the quantiles of the true proportions, on the slides as they are and with their counts thinned."""
    truth = np.vstack([slide.truth for slide in slides])
    shape = (truth.shape[1], constants.TABLE_POINTS)
    # A spot without counts may hold anything.
    lower = [np.zeros(shape)]
    upper = [np.ones(shape)]
    for relative_depth in constants.RELATIVE_DEPTHS:
        estimates = np.vstack([_thinned_estimates(slide, relative_depth, rng) for slide in slides])
        lower_limits, upper_limits = _limits(estimates, truth)
        lower.append(lower_limits)
        upper.append(upper_limits)

    depth = np.median(np.concatenate([slide.counts.sum(axis=1) for slide in slides]))
    depths = max(depth, 1) * np.array([0, *constants.RELATIVE_DEPTHS])
    return IntervalTable(depths=depths, lower=np.array(lower, np.float32), upper=np.array(upper, np.float32))


def expected_accuracy(slides: list[SimulatedSlide]) -> tuple[np.ndarray, np.ndarray]:
    """For each type, the correlation of its estimate with the truth, and the type that gains most of what it loses."""
    estimates = [slide.mixture.proportions(slide.counts) for slide in slides]
    truths = [slide.truth for slide in slides]
    correlations = [column_correlations(*pair) for pair in zip(estimates, truths, strict=True)]

    errors = np.vstack(estimates) - np.vstack(truths)
    errors -= errors.mean(axis=0)
    covariances = errors.T @ errors
    np.fill_diagonal(covariances, np.inf)
    return np.clip(np.mean(correlations, axis=0), 0, 1), covariances.argmin(axis=1)


def _thinned_estimates(slide: SimulatedSlide, relative_depth: float, rng: np.random.Generator) -> np.ndarray:
    counts = rng.binomial(slide.counts.astype(np.int64), relative_depth)
    return slide.mixture.proportions(counts.astype(np.float32))


def _table_points(estimates: np.ndarray, n_points: int) -> np.ndarray:
    return np.asarray(np.sqrt(estimates) * (n_points - 1))


def _limits(estimates: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Types by table points: the lower and the upper limit."""
    n_types = truth.shape[1]
    points = _table_points(estimates, constants.TABLE_POINTS).round().astype(np.int64)
    steps = np.ceil(truth * _TRUTH_STEPS).astype(np.int64)
    histograms = np.zeros((n_types, constants.TABLE_POINTS, _TRUTH_STEPS + 1))
    np.add.at(histograms, (np.arange(n_types), points, steps), 1)

    tail = (1 - constants.LEVEL) / 2
    lower = _quantiles(histograms, tail)
    # Most types are absent from most spots. An upper limit that counted these would fail wherever a type is present.
    histograms[:, :, 0] = 0
    upper = _quantiles(histograms, 1 - tail)
    # A higher estimate never lowers a limit.
    return np.maximum.accumulate(lower, axis=1), np.minimum.accumulate(upper[:, ::-1], axis=1)[:, ::-1]


def _quantiles(histograms: np.ndarray, level: float) -> np.ndarray:
    """A quantile of each histogram, after adding a few spots of all types."""
    all_types = histograms.sum(axis=0)
    all_types[:, [0, -1]] += constants.EXTREME_SPOTS
    pooled = histograms + constants.POOLED_SPOTS * shares(all_types)
    return np.asarray((np.cumsum(shares(pooled), axis=2) >= level).argmax(axis=2) / _TRUTH_STEPS)


def _look_up(table: np.ndarray, levels: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Interpolate the table between depths and between estimates."""
    from scipy.ndimage import map_coordinates

    types = np.broadcast_to(np.arange(table.shape[1]), points.shape)
    return np.asarray(map_coordinates(table, [levels, types, points], order=1, mode="nearest"))
