"""The reference's genes for the spots of a slide, each with the accuracy that held-out genes of the panel promise."""

import numpy as np
from scipy import sparse

from scgenot._records import record
from scgenot.constants import mapping as constants
from scgenot.core.subsample import cluster, subsample
from scgenot.pp.decoder import Decoder
from scgenot.pp.normalise import Normaliser, column_moments, variable_features
from scgenot.pp.positions import Slides
from scgenot.problems.mapping.cross_validation import CrossValidation, Patches, blend, cross_validate
from scgenot.problems.mapping.panel import PanelValues
from scgenot.problems.mapping.regression import PanelRegression, Standardiser
from scgenot.problems.translation.alignment import Alignment
from scgenot.problems.translation.profiles import averaging_matrix


@record("slide_imputer")
class SlideImputer:
    """A stack of regressions from the panel to every gene of the reference.

    Attributes
    ----------
    genes, standardiser
        The genes of the panel that predict, and their scale on the slide.
    regression, stacking
        The estimators, and the factor of each.
    mean, profiles
        The reference's mean expression, and each metacell's difference from it, of shape (metacells, genes).
    neighbour_weight
        How much a spot's neighbours count against the spot itself.
    accuracy
        Each gene's expected correlation with its measured value.
    panel_accuracy
        The mean correlation of the panel's genes when they were held out.
    """

    genes: np.ndarray
    standardiser: Standardiser
    regression: PanelRegression
    stacking: np.ndarray
    mean: np.ndarray
    profiles: np.ndarray
    neighbour_weight: float
    accuracy: np.ndarray
    panel_accuracy: float

    def __call__(self, slide: PanelValues, columns: np.ndarray) -> np.ndarray:
        """The genes `columns` of each spot, from its own panel alone."""
        profiles = self.profiles[:, columns]
        imputed = np.empty((slide.matrix.n_obs, len(columns)), np.float32)
        start = 0
        for chunk in slide.matrix.chunks():
            stop = start + chunk.shape[0]
            z_scores = self.standardiser(slide.normalised(chunk)[:, self.genes])
            # A gene that was not measured is average.
            z_scores *= slide.present[self.genes]
            imputed[start:stop] = _stacked_weights(self.regression, self.stacking, z_scores) @ profiles
            start = stop
        imputed += self.mean[columns]
        return imputed


def fit_imputer(
    slide: PanelValues, reference: PanelValues, alignment: Alignment, decoder: Decoder, slides: Slides
) -> SlideImputer:
    """Summarise the reference by metacells, cross-validate on the panel, and fit to all of it."""
    cell_rows, cells = reference.matrix.subsample(alignment.target.usable, constants.SUBSAMPLE_SIZE)
    _, codes = cluster(alignment.target.corrected[cell_rows], constants.N_METACELLS, np.random.default_rng(0))
    averaging = averaging_matrix(codes)
    shares = (np.bincount(codes) / len(codes)).astype(np.float32)

    expression = decoder.normaliser(cells)
    reference_scale = Standardiser.fit(expression)
    metacells = averaging @ expression
    responses = reference_scale(metacells)

    # Like the slide's, these values know nothing of the genes that only the reference has.
    shared = cells[:, reference.panel.columns]
    shared = Normaliser.fit(shared, reference.matrix.kind)(shared)
    _, spots = slide.matrix.subsample(alignment.source.usable, constants.SUBSAMPLE_SIZE)
    spots = slide.normalised(spots)
    genes = _predictor_genes(spots, shared)
    predictors = Standardiser.fit(shared[:, genes])(averaging @ shared[:, genes])

    standardiser = Standardiser.fit(spots[:, genes])
    rows, centres, neighbour_average = _draw_patches(alignment, slides)
    z_scores = standardiser(slide.normalised(slide.matrix.read(rows))[:, genes])
    patches = Patches(z_scores=z_scores, centres=centres, neighbour_average=neighbour_average)
    panel_columns = reference.panel.columns[genes]
    validation = cross_validate(patches, predictors, responses[:, panel_columns], shares)

    regression = PanelRegression.fit(predictors, shares)
    weights = _stacked_weights(regression, validation.stacking, z_scores)
    weights = blend(weights[centres], neighbour_average @ weights, validation.neighbour_weight)
    accuracy = _expected_accuracy(weights, responses, validation)
    accuracy[panel_columns] = np.maximum(validation.correlations, 0)
    return SlideImputer(
        genes=genes,
        standardiser=standardiser,
        regression=regression,
        stacking=validation.stacking,
        mean=reference_scale.mean,
        profiles=metacells.toarray().astype(np.float32) - reference_scale.mean,
        neighbour_weight=validation.neighbour_weight,
        accuracy=accuracy,
        panel_accuracy=float(validation.correlations.mean()),
    )


def _stacked_weights(regression: PanelRegression, stacking: np.ndarray, z_scores: np.ndarray) -> np.ndarray:
    return np.asarray(np.tensordot(stacking, regression.weights(z_scores), 1))


def _predictor_genes(spots: sparse.csr_array, cells: sparse.csr_array) -> np.ndarray:
    """The genes that vary most on both sides, and the reference's most overdispersed, which mark its rare types."""
    _, slide_variances = column_moments(spots)
    _, reference_variances = column_moments(cells)
    varying = np.flatnonzero(Standardiser.fit(spots).scale * Standardiser.fit(cells).scale > 0)
    by_variance = np.argsort(-(slide_variances * reference_variances)[varying])[: constants.N_PREDICTOR_GENES]
    by_dispersion = variable_features(cells[:, varying], constants.N_PREDICTOR_GENES)
    genes = varying[np.union1d(by_variance, by_dispersion)]
    if len(genes) < 2:
        raise ValueError(
            "The shared genes are 0 or constant on the slide or in the reference, as after an outer join. "
            "Give a slide and a reference that measure some of the same genes."
        )
    return np.asarray(genes)


def _draw_patches(alignment: Alignment, slides: Slides) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """The rows of random spots and their neighbours, the places of the former among them, and the average's matrix."""
    usable = alignment.source.usable
    chosen = subsample(alignment.source.points[usable], constants.VALIDATION_SPOTS, np.random.default_rng(0))
    centres = usable[chosen]
    neighbour_average = slides.neighbour_average(constants.N_NEIGHBOURS)[centres]
    rows = np.union1d(centres, neighbour_average.indices)
    return rows, np.searchsorted(rows, centres), neighbour_average[:, rows]


def _expected_accuracy(weights: np.ndarray, z_scores: np.ndarray, validation: CrossValidation) -> np.ndarray:
    """Each gene's expected correlation with its measured value, in spots with these `weights` of the metacells.

    A conditional mean correlates with the truth by the ratio of their standard deviations. The held-out genes of the
    panel say what share of that ratio is reached across the two platforms.
    """
    covariance = np.atleast_2d(np.cov(weights.T)).astype(np.float32)
    variances = (z_scores * (covariance @ z_scores)).sum(axis=0)
    explained = np.sqrt(np.maximum(variances, 0))
    reached = validation.correlations.sum() / max(validation.explained.sum(), 1e-12)
    return np.asarray(np.clip(reached * explained, 0, validation.correlations.max(initial=0)), np.float32)
