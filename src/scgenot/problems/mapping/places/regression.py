"""From a cell's coordinates to a distribution over sites: kernel regression in a learnt metric."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize, sparse

from scgenot._records import record
from scgenot.constants import places as constants
from scgenot.problems.mapping.places.tissue import floored_exp, mixture_weights

# No scale of the metric, and no exponent, moves further than this from its start, in logarithms.
_MAX_LOG_CHANGE = 4


@dataclass(frozen=True, kw_only=True)
class Examples:
    """Slide cells with known `sites`, twice: as the `anchors` to compare with, and as new `queries`."""

    anchors: np.ndarray
    queries: np.ndarray
    sites: np.ndarray

    def take(self, rows: slice) -> "Examples":
        """Only these cells."""
        return Examples(anchors=self.anchors[rows], queries=self.queries[rows], sites=self.sites[rows])


@record("site_regression")
class SiteRegression:
    """A cell gets the smoothed sites of the anchors that it resembles.

    Attributes
    ----------
    centre, metric
        The affine map from a cell's coordinates into the space of the `anchors`.
    power
        An anchor at the distance d weighs (1 + d²) to minus this power. The tails are heavy, so that a cell that is
        far from all anchors gets many.
    smoothing
        The weight of each of the tissue's kernels.
    sharpness
        The power that the smoothed density is raised to. It takes back the part of the smoothing that only blurs.
    """

    centre: np.ndarray
    metric: np.ndarray
    anchors: np.ndarray
    sites: np.ndarray
    power: float
    smoothing: np.ndarray
    sharpness: float

    @classmethod
    def fit(cls, examples: Examples, kernels: np.ndarray) -> "SiteRegression":
        """Fit the metric on some examples, and the sharpness and smoothing on the others. They come shuffled."""
        centre = examples.anchors.mean(axis=0)
        examples = replace(examples, anchors=examples.anchors - centre, queries=examples.queries - centre)
        n_held_out = int(constants.HELD_OUT_SHARE * len(examples.sites))
        metric, sharpest = _fit_metric(examples.take(slice(n_held_out, None)), kernels)

        anchors = examples.anchors @ metric
        held_out = examples.take(slice(n_held_out))
        log_distances = np.log(_one_plus_squared_distances(held_out.queries @ metric, anchors))
        candidates = []
        scores = []
        for fraction in constants.POWER_FRACTIONS:
            weights = _weights(log_distances, fraction * sharpest, leave_out=True)
            by_site = _sum_by_site(weights, examples.sites, kernels.shape[1])
            likelihoods = np.einsum("cs,ksc->ck", by_site, kernels[:, :, held_out.sites])
            smoothing = mixture_weights(likelihoods, np.ones(n_held_out))
            smoothed = by_site @ np.tensordot(smoothing, kernels, 1)
            for sharpness in constants.SHARPNESSES:
                probabilities = _sharpened(smoothed, sharpness, kernels)
                scores.append(np.log(probabilities[np.arange(n_held_out), held_out.sites]).mean())
                candidates.append((fraction * sharpest, smoothing, sharpness))
        power, smoothing, sharpness = candidates[np.argmax(scores)]
        return cls(
            centre=centre,
            metric=metric,
            anchors=anchors,
            sites=examples.sites,
            power=power,
            smoothing=smoothing,
            sharpness=sharpness,
        )

    def after(self, origin: np.ndarray, matrix: np.ndarray) -> "SiteRegression":
        """The same regression for cells that ``(cells - origin) @ matrix`` maps to the coordinates of the examples."""
        anchors = self.anchors + self.centre @ self.metric
        return replace(self, centre=origin, metric=matrix @ self.metric, anchors=anchors)

    def __call__(self, points: np.ndarray, kernels: np.ndarray) -> np.ndarray:
        """Cells by sites: their probabilities."""
        queries = (points - self.centre) @ self.metric
        weights = _weights(np.log(_one_plus_squared_distances(queries, self.anchors)), self.power)
        by_site = _sum_by_site(weights, self.sites, kernels.shape[1])
        return _sharpened(by_site @ np.tensordot(self.smoothing, kernels, 1), self.sharpness, kernels)


def _sharpened(probabilities: np.ndarray, sharpness: float, kernels: np.ndarray) -> np.ndarray:
    """The distributions whose densities, relative to the tissue, are raised to the power `sharpness`."""
    anywhere = kernels[-1, 0]
    raised = np.exp(sharpness * np.log(probabilities / anywhere)) * anywhere
    return np.asarray(raised / raised.sum(axis=1, keepdims=True))


def ridge(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """The slopes of a lightly penalised linear regression."""
    inputs = inputs - inputs.mean(axis=0)
    slopes = np.linalg.solve(_covariance(inputs), inputs.T @ outputs / len(inputs))
    return slopes.astype(np.float32)


def _covariance(centred: np.ndarray) -> np.ndarray:
    covariance = (centred.T @ centred).astype(np.float64) / len(centred)
    penalty = constants.RIDGE * covariance.diagonal().mean() or 1.0
    return np.asarray(covariance + penalty * np.eye(len(covariance)))


def _fit_metric(examples: Examples, kernels: np.ndarray) -> tuple[np.ndarray, float]:
    """The metric and the power under which the other cells best predict each query's site.

    This is neighbourhood component analysis (Goldberger et al. 2004), with one scale for each of some fixed axes.
    """
    sites = examples.sites
    axes = _spatial_axes(examples, kernels)
    anchors = examples.anchors @ axes
    queries = examples.queries[: constants.MAX_QUERIES] @ axes
    to_true_site = kernels.mean(axis=0).T[sites[: len(queries)]][:, sites]

    def loss(log_changes: np.ndarray) -> tuple[float, np.ndarray]:
        scales = np.exp(log_changes[:-1]).astype(np.float32)
        power = constants.INITIAL_POWER * float(np.exp(log_changes[-1]))
        return _loss_and_gradient(queries * scales, anchors * scales, power, to_true_site)

    start = np.zeros(axes.shape[1] + 1)
    fitted = optimize.minimize(
        loss,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(-_MAX_LOG_CHANGE, _MAX_LOG_CHANGE)] * len(start),
        options={"maxfun": constants.METRIC_STEPS},
    )
    changes = np.exp(fitted.x)
    return (axes * changes[:-1]).astype(np.float32), constants.INITIAL_POWER * float(changes[-1])


def _spatial_axes(examples: Examples, kernels: np.ndarray) -> np.ndarray:
    """Uncorrelated directions of the coordinates, each scaled by how well it predicts a cell's neighbours."""
    sites = examples.sites
    neighbours = kernels[1][sites][:, sites]
    np.fill_diagonal(neighbours, 0)
    neighbour_means = neighbours @ examples.anchors / (neighbours.sum(axis=1, keepdims=True) + 1e-20)

    covariance = _covariance(examples.queries)
    slopes = ridge(examples.queries, neighbour_means).astype(np.float64)
    predictive = slopes @ slopes.T
    metric = predictive / (np.trace(predictive @ covariance) or 1.0)
    metric += constants.EUCLIDEAN_SHARE * np.eye(len(covariance)) / covariance.trace()
    variances, axes = linalg.eigh(covariance @ metric @ covariance, covariance)
    return np.asarray(axes * np.sqrt(2 * np.abs(variances) / variances.sum()), np.float32)


def _loss_and_gradient(
    queries: np.ndarray, anchors: np.ndarray, power: float, to_true_site: np.ndarray
) -> tuple[float, np.ndarray]:
    """The leave-one-out log loss, and its derivatives by the logarithms of each axis's scale and of the power."""
    distances = _one_plus_squared_distances(queries, anchors)
    log_distances = np.log(distances)
    weights = _weights(log_distances, power, leave_out=True)
    joint = weights * to_true_site
    likelihoods = joint.sum(axis=1, keepdims=True)

    by_log_distance = (joint / likelihoods - weights) * (power / len(queries))
    by_power = np.vdot(by_log_distance, log_distances)
    by_distance = by_log_distance / distances
    squares = by_distance.sum(axis=1) @ queries**2 + by_distance.sum(axis=0) @ anchors**2
    products = (queries * (by_distance @ anchors)).sum(axis=0)
    gradient = np.append(2 * (squares - 2 * products), by_power)
    return -float(np.log(likelihoods).mean(dtype=np.float64)), gradient.astype(np.float64)


def _one_plus_squared_distances(queries: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    distances = queries @ (-2 * anchors.T)
    distances += 1 + (queries**2).sum(axis=1, keepdims=True)
    distances += (anchors**2).sum(axis=1)
    return np.asarray(np.maximum(distances, 1))


def _weights(log_distances: np.ndarray, power: float, *, leave_out: bool = False) -> np.ndarray:
    """Each query's weights of the anchors. With `leave_out`, query i is anchor i, and may not use it."""
    exponents = log_distances * -power
    if leave_out:
        np.fill_diagonal(exponents, -np.inf)
    exponents -= exponents.max(axis=1, keepdims=True)
    weights = floored_exp(exponents)
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _sum_by_site(weights: np.ndarray, sites: np.ndarray, n_sites: int) -> np.ndarray:
    n_anchors = len(sites)
    one_hot = sparse.csr_array((np.ones(n_anchors, np.float32), (np.arange(n_anchors), sites)), (n_anchors, n_sites))
    return np.asarray(weights @ one_hot)
