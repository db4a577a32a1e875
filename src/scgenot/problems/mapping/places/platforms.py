"""Slide cells as the reference's assay would have measured them: examples of dissociated cells with known places."""

import numpy as np

from scgenot.constants import places as constants
from scgenot.core.model import GENOT
from scgenot.pp.normalise import variable_features
from scgenot.pp.shared_features import SharedFeatures
from scgenot.problems.mapping.places.regression import Examples, SiteRegression, ridge
from scgenot.problems.translation.alignment import Alignment


def by_translation(
    model: GENOT, points: np.ndarray, sites: np.ndarray, kernels: np.ndarray, rng: np.random.Generator
) -> SiteRegression:
    """Compare reference cells with the translations of the slide's cells at `points`."""
    examples = Examples(anchors=model.mean(points), queries=model.sample(points, 1, rng)[:, 0], sites=sites)
    return SiteRegression.fit(examples, kernels)


def by_shared_genes(
    alignment: Alignment, rows: np.ndarray, sites: np.ndarray, kernels: np.ndarray, rng: np.random.Generator
) -> SiteRegression:
    """Compare reference cells with the slide's cells `rows`, by genes that are standardised within each assay.

    The examples get as much noise as the reference has beyond the slide's, which widens the distributions.
    """
    link = alignment.shared
    assert isinstance(link, SharedFeatures)
    genes = variable_features(link.source.values, constants.MAX_GENES)
    slide_genes = link.source.values[np.searchsorted(link.source.rows, rows)][:, genes].toarray()
    drawn = _reference_like_slide(alignment, link.target.rows, rng)
    reference_genes = link.target.values[drawn][:, genes].toarray()
    reference_points = alignment.target.points[link.target.rows[drawn]]

    deviations = slide_genes.std(axis=0)
    slide_genes = _standardised(slide_genes)
    reference_genes = _standardised(reference_genes)
    points = alignment.source.points[rows]
    to_slide = deviations[:, None] * ridge(slide_genes * deviations, points)

    kept_signal = np.minimum(1, _signal_shares(reference_genes) / _signal_shares(slide_genes))
    noise = rng.standard_normal(slide_genes.shape, np.float32)
    noisy_genes = np.sqrt(kept_signal) * slide_genes + np.sqrt(1 - kept_signal) * noise
    corrected = alignment.source.corrected[rows]
    anchors = corrected - corrected.mean(axis=0)
    examples = Examples(anchors=anchors, queries=anchors + (noisy_genes - slide_genes) @ to_slide, sites=sites)
    to_genes = ridge(reference_points, reference_genes)
    return SiteRegression.fit(examples, kernels).after(reference_points.mean(axis=0), to_genes @ to_slide)


def _reference_like_slide(alignment: Alignment, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Indices into the reference's `rows`, with repeats, in which each population is as common as on the slide."""
    weights = np.zeros(len(alignment.target.points))
    weights[alignment.target.usable] = 1
    if alignment.populations is not None and alignment.estimable:
        weights[alignment.target.usable] = alignment.populations.weights()
    cumulative = np.cumsum(weights[rows])
    steps = (np.arange(constants.MAX_ANCHORS) + rng.random()) / constants.MAX_ANCHORS
    return np.asarray(np.searchsorted(cumulative, steps * cumulative[-1]))


def _standardised(genes: np.ndarray) -> np.ndarray:
    deviations = genes.std(axis=0)
    return np.asarray((genes - genes.mean(axis=0)) / np.where(deviations > 0, deviations, 1))


def _signal_shares(standardised: np.ndarray) -> np.ndarray:
    """The share of each gene's variance that the other genes predict. The rest counts as the assay's noise."""
    correlations = standardised.T @ standardised / len(standardised)
    variances, axes = np.linalg.eigh(correlations)
    axes = axes[:, -constants.NOISE_COMPONENTS :]
    shrinkage = 1 - 1 / np.maximum(variances[-constants.NOISE_COMPONENTS :], 1)
    predictors = (axes * shrinkage) @ axes.T
    np.fill_diagonal(predictors, 0)
    covariances = (predictors * correlations).sum(axis=0)
    predicted_variances = (predictors * (correlations @ predictors)).sum(axis=0)
    # A share of 1 / n is what chance gives.
    shares = covariances**2 / (predicted_variances + 1e-12) + 1 / len(standardised)
    return np.asarray(shares, np.float32)
